"""What V and ∇V should be along the policy's paths.

V's target is the remaining cost less ∫∇V·σ dW. By Itô's formula that is V plus the Bellman
residuals to come, and in that form it has neither noise nor a time step's error once V is right.
The residuals' gradients make a target for ∇V in the same way, which is d more numbers a point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.outlook import terminal_slope
from mdtorch.control.paths import exit_chance
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.martingale.tracks import Tracks
from mdtorch.solvers.neural import parallel
from mdtorch.support.calculus import differentiate, dot, value_and_gradient
from mdtorch.support.loops import in_chunks

# The gradients leave out how neighbouring paths converge, so they hold for a few steps alone.
CARRY = 0.6
KNEES = 20.0, 1.0  # in mean misses: where a point begins to count for less


class Targets(NamedTuple):
    """One row for each point, with how far each target is from the network."""

    t: Tensor
    x: Tensor
    weight: Tensor
    slope_weight: Tensor
    value: Tensor
    slope: Tensor
    value_miss: Tensor
    slope_miss: Tensor

    def rows(self, index: Tensor) -> "Targets":
        return Targets(*(column[index] for column in self))

    def mean(self, values: Tensor) -> Tensor:
        return parallel.mean(values, self.weight) + 1e-30


def targets_along(tracks: Tracks, network: WideNetwork) -> tuple[Targets, Tensor]:
    """With them comes the rate at which the misses add up in the long run."""
    problem, shape = network.problem, tracks.t.shape
    points = (part.flatten(0, 1) for part in (tracks.t, tracks.x, *tracks.choice))
    value, slope, residual, gradient = (
        part.unflatten(0, shape).nan_to_num(0, 0, 0)
        for part in in_chunks(lambda *chunk: _residuals(network, *chunk), *points)
    )
    value_miss, slope_miss = _shortfalls(tracks, network)
    if not problem.stationary:
        slope_miss[-1] = terminal_slope(problem, tracks.x[-1]) - slope[-1]
    elif problem.discount:  # paths that run on would meet more of the same residuals
        value_miss[-1] = parallel.mean(residual[-1], tracks.weight[-1]) / problem.discount

    pushed, tilt = _reflections(tracks, network)
    value_miss, slope_miss, excess = value_miss + pushed, slope_miss + tilt, residual.new_zeros(())
    if problem.average:
        late = tracks.weight * (tracks.dt.cumsum(0) > tracks.dt.sum(0) / 6)
        gained = (late * (residual * tracks.dt + pushed)).sum()
        excess = torch.div(*parallel.total(torch.stack([gained, (late * tracks.dt).sum() + 1e-30])))
        residual = residual - excess

    alive = tracks.weight.clamp(min=1e-30)
    for k in reversed(range(len(alive) - 1)):
        staying, spent = tracks.weight[k + 1] / alive[k], tracks.duration[k] / alive[k]
        value_miss[k] += spent * residual[k].lerp(residual[k + 1], staying / 2)
        value_miss[k] += staying * value_miss[k + 1]
        staying, spent = staying[:, None], spent[:, None]
        slope_miss[k] += spent * gradient[k].lerp(gradient[k + 1], staying / 2)
        slope_miss[k] += (
            CARRY * staying * problem.domain.mirrored(slope_miss[k + 1], tracks.push[k])
        )

    sizes = (slope_miss * network.spread.to(slope)).norm(dim=2)
    sizes = sizes / (sizes[tracks.weight > 0].mean() + 1e-30)
    # Misses are skewed, so to discount the large ones biases V. ∇V needs it against their noise.
    weight, slope_weight = (tracks.weight * (1 + (sizes / knee).square()).rsqrt() for knee in KNEES)
    weight[0] *= len(weight) / 4  # the start is where the answer is wanted
    columns = tracks.t, tracks.x, weight, slope_weight, value + value_miss, slope + slope_miss
    return Targets(*(part.flatten(0, 1) for part in (*columns, value_miss, slope_miss))), excess


@torch.enable_grad()
def _residuals(network: WideNetwork, t: Tensor, x: Tensor, *choice: Tensor) -> tuple[Tensor, ...]:
    """V and ∇V, and the Bellman residual with its gradient under a held action."""
    problem, x = network.problem, x.detach().requires_grad_()
    drift, cost = problem.coefficients(t, x, Choice(*choice))
    value, slope, rate = network.expand(t, x, drift, problem.noise(t, x, Choice(*choice)))
    residual = rate + cost - problem.discount * value - network.average(x)
    return value.detach(), slope.detach(), residual.detach(), differentiate(residual, x)


def _reflections(tracks: Tracks, network: WideNetwork) -> tuple[Tensor, Tensor]:
    """What V gains from each step's push, and the gradient of that."""
    slope = torch.zeros_like(tracks.x)
    if (pushed := tracks.push.any(2)).any():
        slope[pushed] = network.slope(tracks.t[pushed], tracks.contact[pushed])
    return dot(slope, tracks.push), network.problem.domain.mirrored(slope, tracks.push) - slope


def _shortfalls(tracks: Tracks, network: WideNetwork) -> tuple[Tensor, Tensor]:
    """What each step's stop charges beyond V, times its chance; and the gradient of that."""
    problem, ends = network.problem, tracks.stopping > 1e-4 * tracks.weight
    extra, turn = torch.zeros_like(tracks.t), torch.zeros_like(tracks.x)
    extra[ends] = tracks.stop_cost[ends] - network(tracks.stop_time[ends], tracks.stop_state[ends])
    if (exits := ends & (tracks.dt > 0)).any():
        x, dt, edge = tracks.x[exits], tracks.dt[exits], tracks.stop_state[exits]
        move = tracks.drift[exits] * dt[:, None] + tracks.shock[exits]
        sigma = problem.diffusion(tracks.t[exits], x)
        _, steepness = value_and_gradient(
            lambda x: exit_chance(problem.domain, x, x + move, edge, sigma, dt), x
        )
        turn[exits] = extra[exits][:, None] * steepness.nan_to_num(0, 0, 0)
    return extra * tracks.stopping / tracks.weight.clamp(min=1e-30), turn
