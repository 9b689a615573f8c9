"""The HJB equation term by term, its Hamiltonian, and the mirror step."""

from mdtorch.equation.coefficients import Coefficients
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.hjb import Equation
from mdtorch.equation.mirror_step import explicit_step, implicit_step, minimise
from mdtorch.equation.traits import Traits
from mdtorch.equation.value import ClosedForm, Derivatives, Expansion, ValueModel
