"""The minimum of an H whose structure is known, by a formula or a small quadratic programme.

Two values of ∂H/∂aᵢ fix a slope that is affine in aᵢ, or in a power of it. So one call of the
problem's functions, at a few probes for each point, gives all of H as a function of the action.
"""

from mdtorch.equation.exact.minimum import ExactMinimum
from mdtorch.equation.exact.slopes import slopes_of
from mdtorch.equation.exact.structure import Power, Structure
