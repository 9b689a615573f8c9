"""Residuals on the boundary, where the equation alone says too little."""

from torch import Tensor

from mdtorch.critics.residual.boundary.artificial import artificial_residual
from mdtorch.critics.residual.boundary.dirichlet import dirichlet_residual
from mdtorch.critics.residual.boundary.kinks import kink_residual
from mdtorch.critics.residual.boundary.neumann import neumann_residual
from mdtorch.critics.residual.sampling import Sampler
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual
from mdtorch.preparation.guess import Guess


def residuals(
    network: Ansatz, sampler: Sampler, guess: Guess | None, t: Tensor, x: Tensor, weights: Tensor
) -> list[Residual]:
    """Those of the conditions that the network does not meet by its form.

    Their points and their weights are derived from those of a batch.
    """
    domain = network.problem.domain
    conditions = []
    if network.fits_the_data:
        conditions.append(dirichlet_residual(network, sampler, t, x, weights))
    if domain.reflects:
        conditions.append(neumann_residual(network, t, x, weights))
    if guess and domain.artificial_sides(domain.chart).any():
        conditions.append(artificial_residual(network, guess, t, x, weights))
    conditions += [kink_residual(network, stop, t, x, weights) for stop in network.kinked_stops]
    return conditions
