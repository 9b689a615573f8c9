"""The residual inside the domain, as a function of the network's weights."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.critics.residual.obstacles import Obstacle
from mdtorch.equation import LinearEquation, Strategy, Transitions
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual


def interior_residuals(
    network: Ansatz,
    t: Tensor,
    x: Tensor,
    linear: LinearEquation,
    weights: Tensor,
    gap_rates: Tensor,
    strategy: Strategy | None,
) -> list[Residual]:
    """weight · min(the Bellman residual, κ · gap) in chunks of points, where κ is the `gap_rates`.

    A `strategy` says where to act, in place of that minimum.
    """
    # An infinite cost says that the policy is wrong there, and nothing about V.
    is_infinite = linear.source.isinf()
    weights = weights.masked_fill(is_infinite, 0)
    linear = replace(linear, source=linear.source.masked_fill(is_infinite, 0))

    def of_chunk(rows: slice) -> Residual:
        own = linear.rows(rows)
        expansion = network.deferred_expansion(t[rows], x[rows], own.drift, own.sigma)
        values_after = _deferred_values_after(network, t[rows], x[rows], own.transitions)
        obstacle = Obstacle.of(network, t[rows], x[rows], strategy)

        def residual() -> Tensor:
            v = expansion()._replace(after=values_after())
            waiting = own.residual(v)
            bounded = obstacle.bound(waiting, v.value, gap_rates[rows]) if obstacle else waiting
            return weights[rows] * bounded

        return residual

    return [of_chunk(rows) for rows in network.chunks(len(x), linear.sigma)]


def _deferred_values_after(
    network: Ansatz, t: Tensor, x: Tensor, transitions: Transitions
) -> Callable[[], Tensor | None]:
    """V at the targets. Beyond the truncated domain nothing checks it, so there it is fixed."""
    if not transitions:
        return lambda: None
    times, targets = transitions.landing(t, x)
    domain = network.problem.domain
    is_beyond = domain.beside_artificial(domain.chart, targets, 1.0)
    values = network.deferred_value(times, targets)
    held = values()
    return lambda: torch.where(is_beyond, held, values())
