"""What V and ∇V should be along the policy's paths.

V's target is the remaining cost less ∫∇V·σ dW. By Itô's formula that is V plus the Bellman
residuals to come, and in that form it has neither noise nor a time step's error once V is right.
The residuals' gradients make a target for ∇V in the same way, which is d more numbers a point.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.critics.martingale.rollouts import Rollouts
from mdtorch.equation import Equation, Expansion
from mdtorch.networks.ridges import RidgeNetwork
from mdtorch.preparation.short_time import terminal_gradient
from mdtorch.simulation import exit_chance
from mdtorch.support import differentiate, in_chunks, parallel, value_and_gradient

# The gradients leave out how neighbouring paths converge, so they hold for a few steps alone.
CARRY = 0.6
KNEES = 20.0, 1.0  # in mean misses: where a point begins to count for less


class Targets(NamedTuple):
    """One row for each point, with how far each target is from the network."""

    t: Tensor
    x: Tensor
    weight: Tensor
    gradient_weight: Tensor
    value: Tensor
    gradient: Tensor
    value_miss: Tensor
    gradient_miss: Tensor

    def rows(self, index: Tensor) -> "Targets":
        return Targets(*(column[index] for column in self))

    def mean(self, values: Tensor) -> Tensor:
        return parallel.mean(values, self.weight) + 1e-30


def targets_along(
    rollouts: Rollouts, network: RidgeNetwork, equation: Equation
) -> tuple[Targets, Tensor]:
    """With them comes the rate at which the misses add up in the long run."""
    problem, shape = network.problem, rollouts.t.shape
    points = (part.flatten(0, 1) for part in (rollouts.t, rollouts.x, *rollouts.choice))
    found = in_chunks(lambda *chunk: _residuals(network, equation, *chunk), *points)
    found = [part.unflatten(0, shape).nan_to_num(0, 0, 0) for part in found]
    value, gradient, residual, residual_gradient = found
    value_miss, gradient_miss = _shortfalls(rollouts, network)
    if not problem.stationary:
        gradient_miss[-1] = terminal_gradient(problem, rollouts.x[-1]) - gradient[-1]
    elif discount := network.equation.traits.discount:  # later residuals would be much the same
        value_miss[-1] = parallel.mean(residual[-1], rollouts.weight[-1]) / discount

    pushed, tilt = _reflections(rollouts, network)
    value_miss, gradient_miss = value_miss + pushed, gradient_miss + tilt
    excess = residual.new_zeros(())
    if problem.average:
        late = rollouts.weight * (rollouts.dt.cumsum(0) > rollouts.dt.sum(0) / 6)
        gained = (late * (residual * rollouts.dt + pushed)).sum()
        sums = parallel.total(torch.stack([gained, (late * rollouts.dt).sum() + 1e-30]))
        excess = sums[0] / sums[1]
        residual = residual - excess

    stops, gap, gap_gradient = _stops(rollouts, network, value, gradient, residual)
    alive = rollouts.weight.clamp(min=1e-30)
    for k in reversed(range(len(alive) - 1)):
        staying, spent = rollouts.weight[k + 1] / alive[k], rollouts.duration[k] / alive[k]
        value_miss[k] += spent * residual[k].lerp(residual[k + 1], staying / 2)
        value_miss[k] += staying * value_miss[k + 1]
        staying, spent = staying[:, None], spent[:, None]
        gradient_miss[k] += spent * residual_gradient[k].lerp(residual_gradient[k + 1], staying / 2)
        onward = problem.domain.reflected(gradient_miss[k + 1], rollouts.push[k])
        gradient_miss[k] += CARRY * staying * onward
        value_miss[k] = torch.where(stops[k], gap[k], value_miss[k])
        gradient_miss[k] = torch.where(stops[k, :, None], gap_gradient[k], gradient_miss[k])

    sizes = (gradient_miss * network.lengths.to(gradient)).norm(dim=2)
    sizes = sizes / (sizes[rollouts.weight > 0].mean() + 1e-30)
    # Misses are skewed, so to discount the large ones biases V. ∇V needs it against their noise.
    weight, gradient_weight = (rollouts.weight * (1 + (sizes / k).square()).rsqrt() for k in KNEES)
    weight[0] *= len(weight) / 4  # the start is where the answer is wanted
    wanted = value + value_miss, gradient + gradient_miss
    columns = rollouts.t, rollouts.x, weight, gradient_weight, *wanted, value_miss, gradient_miss
    return Targets(*(part.flatten(0, 1) for part in columns)), excess


@torch.enable_grad()
def _residuals(
    network: RidgeNetwork, equation: Equation, t: Tensor, x: Tensor, *choice: Tensor
) -> tuple[Tensor, ...]:
    """V and ∇V, and the Bellman residual with its gradient under a held action."""
    x = x.detach().requires_grad_()
    under = equation.coefficients(t, x, Choice(*choice))
    value, gradient, generator = network.expand(t, x, under.drift, under.sigma)
    residual = equation.residual(Expansion(value, generator, network.ergodic_cost()), under)
    residual = residual + equation.jump_term(t, x, Choice(*choice), network, value)
    return value.detach(), gradient.detach(), residual.detach(), differentiate(residual, x)


def _stops(
    rollouts: Rollouts, network: RidgeNetwork, value: Tensor, gradient: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Where one stops, and the gap with its gradient. Paths go on, so that V is fitted there."""
    problem, t = network.problem, rollouts.t.flatten()
    if not problem.stoppable:
        return rollouts.t < 0, value, gradient
    cost, slope = value_and_gradient(partial(problem.stop_cost, t), rollouts.x.flatten(0, 1))
    gap, slope = cost.view_as(value) - value, slope.view_as(gradient).nan_to_num(0, 0, 0)
    return network.equation.interventions.rate * gap < residual, gap, slope - gradient


def _reflections(rollouts: Rollouts, network: RidgeNetwork) -> tuple[Tensor, Tensor]:
    """What V gains from each step's push, and the gradient of that."""
    gradient = torch.zeros_like(rollouts.x)
    if (pushed := rollouts.push.any(2)).any():
        gradient[pushed] = network._gradient_at(rollouts.t[pushed], rollouts.contact[pushed])
    turn = network.problem.domain.reflected(gradient, rollouts.push) - gradient
    return network.equation.neumann_residual(gradient, rollouts.push), turn


def _shortfalls(rollouts: Rollouts, network: RidgeNetwork) -> tuple[Tensor, Tensor]:
    """What each step's stop charges beyond V, times its chance; and the gradient of that."""
    problem, ends = network.problem, rollouts.stopping > 1e-4 * rollouts.weight
    extra, turn = torch.zeros_like(rollouts.t), torch.zeros_like(rollouts.x)
    held = network(rollouts.stop_time[ends], rollouts.stop_state[ends])
    extra[ends] = rollouts.stop_cost[ends] - held
    if (exits := ends & (rollouts.dt > 0)).any():
        x, dt, edge = rollouts.x[exits], rollouts.dt[exits], rollouts.stop_state[exits]
        move = rollouts.drift[exits] * dt[:, None] + rollouts.shock[exits]
        t, choice = rollouts.t[exits], rollouts.choice.rows(exits)
        sigma = network.equation.coefficients(t, x, choice).sigma
        chance = partial(exit_chance, problem.domain, edge=edge, sigma=sigma, dt=dt)
        steepness = value_and_gradient(lambda x: chance(x, x + move), x)[1]
        turn[exits] = extra[exits][:, None] * steepness.nan_to_num(0, 0, 0)
    return extra * rollouts.stopping / rollouts.weight.clamp(min=1e-30), turn
