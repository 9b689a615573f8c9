"""On a kink of a stopping cost, V either meets that cost or has no kink of its own."""

import torch
from torch import Tensor

from mdtorch.critics.residual.boundary.points import SLOPE_LENGTH, some_rows
from mdtorch.equation.options.kinks import kink_along
from mdtorch.equation.options.stop import Stop
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual
from mdtorch.support import parallel

WEIGHT = 10.0
# In the noise of a typical time: how far to search, and how far beside a kink its slopes are taken.
REACH = 1.0
BESIDE = 1e-3


def kink_residual(network: Ansatz, stop: Stop, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """min(the jump in V's slope, the gap), where noise carries some of the points to a kink."""
    t, x, weights = some_rows(t, x, weights)
    sigma = network.equation.typical_sigma(t, x)
    noise = torch.randn(len(x), sigma.shape[2], 1).sign().to(x)
    spread = (sigma @ noise)[..., 0] * network.scales.time**0.5
    t, x, spread, weights = map(parallel.shard, (t, x, spread, weights))

    place, bend = kink_along(stop, t, x, REACH * spread)
    on_the_kink = x + REACH * (place * bend.abs()).to(x)[:, None] * spread
    ahead, behind = (
        network.deferred_slope(t, network.problem.domain.clip(on_the_kink + side * spread), spread)
        for side in (BESIDE, -BESIDE)
    )
    value = network.deferred_value(t, on_the_kink)
    cost = stop.cost(t, on_the_kink)
    weights = WEIGHT * bend.abs().to(x) * weights / network.scales.time

    def residual() -> Tensor:
        jump = SLOPE_LENGTH * (ahead().generator - behind().generator)
        return weights * stop.best_of(jump, cost - value())

    return residual
