"""The gallery: ready-made problems, each a function of its parameters."""

from mdtorch.problems.disc import disc, disc_finite
from mdtorch.problems.linear_quadratic import linear_quadratic
from mdtorch.problems.manufactured import manufactured
from mdtorch.problems.vortex import vortex

__all__ = ["disc", "disc_finite", "linear_quadratic", "manufactured", "vortex"]
