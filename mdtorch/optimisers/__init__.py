"""The ways to fit a network: Gauss-Newton and Adam on residuals, and SOAP on any loss."""

from mdtorch.optimisers.adam import Adam
from mdtorch.optimisers.gauss_newton import Damping, GaussNewton, require_fit
from mdtorch.optimisers.residuals import Fittable, Residual
from mdtorch.optimisers.soap import Soap

Fitter = GaussNewton | Adam
