"""The HJB equation term by term, its Hamiltonian, and the mirror step."""

from mdtorch.equation.action_terms import TABLE_ROWS
from mdtorch.equation.complementarity import Policy, acting_on, with_gradient
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.hjb import Equation
from mdtorch.equation.jumps import Transitions
from mdtorch.equation.mirror_step import LONGEST_STEP, explicit_step, implicit_step, minimise
from mdtorch.equation.strategy import Decision, Strategy
from mdtorch.equation.traits import Traits
from mdtorch.equation.value import ClosedForm, Coefficients, Derivatives, Expansion, ValueModel
