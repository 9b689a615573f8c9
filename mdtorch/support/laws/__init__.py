"""Means over a `torch.distributions` object, and draws from it."""

from mdtorch.support.laws.quadrature import Quadrature
