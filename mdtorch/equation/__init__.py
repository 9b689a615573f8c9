"""The HJB equation as a sum of terms with options to act, its Hamiltonian, and the mirror step.

Start with `linear.py`, which is all that a critic or a grid sees, and then `hjb.py`.
"""

from mdtorch.equation.complementarity import Policy, acting_on, with_gradient
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.heights import TABLE_ROWS
from mdtorch.equation.hjb import Equation
from mdtorch.equation.linear import LinearEquation, Transitions
from mdtorch.equation.mirror_step import LONGEST_STEP, explicit_step, implicit_step, minimise
from mdtorch.equation.options import Options, advantage
from mdtorch.equation.strategy import Decision, Strategy
from mdtorch.equation.terms import DRAWN, FIXED, Quadrature
from mdtorch.equation.traits import Traits
from mdtorch.equation.value import ClosedForm, Derivatives, Expansion, ValueModel
