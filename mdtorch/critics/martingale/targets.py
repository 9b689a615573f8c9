"""What V and ∇V should be along the policy's paths.

V's target is the remaining cost less ∫∇V·σ dW. By Itô's formula that is V plus the Bellman
residuals to come, and in that form it has neither noise nor a time step's error once V is right.
The residuals' gradients make a target for ∇V in the same way, which is d more numbers a point.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.critics.martingale.rollouts import Rollouts
from mdtorch.equation import Equation, Expansion, advantage
from mdtorch.networks import PathNetwork
from mdtorch.preparation.short_time import terminal_gradient
from mdtorch.simulation import exit_chance
from mdtorch.support import differentiate, dot, in_chunks, parallel, value_and_gradient

# The miss, in mean misses, at which a point begins to count for less. Misses are skewed, so to
# discount the large ones biases V. ∇V needs it against their noise.
VALUE_KNEE = 20.0
GRADIENT_KNEE = 1.0
OUTLIER = 100.0  # In medians. One path that has run away would otherwise shift every target.
TRANSIENT = 6  # Paths take one part in so many of their length to forget their start.
LEAST_END_SHARE = 1e-4  # Of a path's weight: a smaller end is not worth evaluating V for.

# The miss in ∇V at a step that comes of one after it: (rollouts, step, ∇V, the miss after).
Carry = Callable[[Rollouts, int, Tensor, Tensor], Tensor]


class Field(NamedTuple):
    """A function on the table of paths, (steps + 1, paths), and its gradient in the state."""

    value: Tensor
    gradient: Tensor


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
    rollouts: Rollouts, network: PathNetwork, equation: Equation, carried: Carry
) -> tuple[Targets, Tensor]:
    """The targets, and under a long-run average the rate at which the misses add up."""
    v, residual = _values_and_residuals(rollouts, network, equation)
    at_ends = _misses_at_ends(rollouts, network, v, residual)
    reflected = _misses_of_reflections(rollouts, network)
    sudden = Field(at_ends.value + reflected.value, at_ends.gradient + reflected.gradient)

    excess_rate = residual.value.new_zeros(())
    if network.problem.average:
        excess_rate = _excess_rate(rollouts, residual.value * rollouts.dt + reflected.value)
        residual = residual._replace(value=residual.value - excess_rate)

    stops, gap = _stops(rollouts, network, v, residual.value)
    miss = _summed_backwards(rollouts, network, sudden, residual, stops, gap, v, carried)
    weight, gradient_weight = _weights(rollouts, network, miss.gradient)
    targets = Targets(
        t=rollouts.t,
        x=rollouts.x,
        weight=weight,
        gradient_weight=gradient_weight,
        value=v.value + miss.value,
        gradient=v.gradient + miss.gradient,
        value_miss=miss.value,
        gradient_miss=miss.gradient,
    )
    return Targets(*(table.flatten(0, 1) for table in targets)), excess_rate


def _summed_backwards(
    rollouts: Rollouts,
    network: PathNetwork,
    sudden: Field,
    residual: Field,
    stops: Tensor,
    gap: Field,
    v: Field,
    carried: Carry,
) -> Field:
    """The misses to come from each point: the `sudden` ones, plus the integral of the residual.

    Where one `stops`, that is the gap instead.
    """
    value, gradient = (table.clone() for table in sudden)
    domain = network.problem.domain
    alive = rollouts.weight.clamp(min=1e-30)
    for k in reversed(range(len(alive) - 1)):
        survival = rollouts.weight[k + 1] / alive[k]
        duration = rollouts.duration[k] / alive[k]
        value[k] += duration * residual.value[k].lerp(residual.value[k + 1], survival / 2)
        value[k] += survival * value[k + 1]
        value[k] = torch.where(stops[k], gap.value[k], value[k])

        midway = residual.gradient[k].lerp(residual.gradient[k + 1], survival[:, None] / 2)
        onward = domain.reflected(gradient[k + 1], rollouts.reflection[k])
        gradient[k] += duration[:, None] * midway
        gradient[k] += survival[:, None] * carried(rollouts, k, v.gradient[k], onward)
        gradient[k] = torch.where(stops[k, :, None], gap.gradient[k], gradient[k])
    return Field(value, gradient)


def _values_and_residuals(
    rollouts: Rollouts, network: PathNetwork, equation: Equation
) -> tuple[Field, Field]:
    """V, and its Bellman residual, whose gradient is taken with the action held."""

    @torch.enable_grad()
    def of_chunk(t: Tensor, x: Tensor, *choice: Tensor) -> list[Tensor]:
        x = x.detach().requires_grad_()
        linear = equation.linearise(t, x, Choice(*choice))
        value, gradient, generator = network.expand(t, x, linear.drift, linear.sigma)
        after = linear.transitions.values_after(network, t, x)
        residual = linear.residual(Expansion(value, generator, network.ergodic_cost(), after))
        return [value.detach(), gradient.detach(), residual.detach(), differentiate(residual, x)]

    columns = (table.flatten(0, 1) for table in (rollouts.t, rollouts.x, *rollouts.choice))
    tables = [
        column.unflatten(0, rollouts.t.shape).nan_to_num(0, 0, 0)
        for column in in_chunks(of_chunk, *columns)
    ]
    return Field(*tables[:2]), Field(*tables[2:])


def _misses_at_ends(rollouts: Rollouts, network: PathNetwork, v: Field, residual: Field) -> Field:
    """What is due beyond V where a step ends the path, times the chance of that."""
    problem = network.problem
    ends = rollouts.end_weight > LEAST_END_SHARE * rollouts.weight
    excess = torch.zeros_like(rollouts.t)
    claimed = network(rollouts.end_time[ends], rollouts.end_state[ends])
    excess[ends] = rollouts.end_cost[ends] - claimed
    value = excess * rollouts.end_weight / rollouts.weight.clamp(min=1e-30)

    gradient = torch.zeros_like(rollouts.x)
    if (exits := ends & (rollouts.dt > 0)).any():
        gradient[exits] = excess[exits][:, None] * _exit_chance_gradient(rollouts, network, exits)

    if not problem.stationary:
        gradient[-1] = terminal_gradient(problem, rollouts.x[-1]) - v.gradient[-1]
    elif discount := network.equation.traits.discount:  # Later residuals would be much the same.
        limit = OUTLIER * residual.value[-1].abs().median()
        last = residual.value[-1].clamp(-limit, limit)
        value[-1] = parallel.mean(last, rollouts.weight[-1]) / discount
    return Field(value, gradient)


def _exit_chance_gradient(rollouts: Rollouts, network: PathNetwork, exits: Tensor) -> Tensor:
    """How the chance of an exit changes as both ends of a step are moved."""
    x = rollouts.x[exits]
    dt = rollouts.dt[exits]
    move = rollouts.drift[exits] * dt[:, None] + rollouts.shock[exits]
    sigma = network.equation.local_part(rollouts.t[exits], x, rollouts.choice.rows(exits)).sigma
    edge = rollouts.end_state[exits]
    chance = partial(exit_chance, network.problem.domain, edge=edge, sigma=sigma, dt=dt)
    _, gradient = value_and_gradient(lambda x: chance(x, x + move), x)
    return gradient.nan_to_num(0, 0, 0)


def _misses_of_reflections(rollouts: Rollouts, network: PathNetwork) -> Field:
    """What V gains from each step's reflection, which is free."""
    gradient = torch.zeros_like(rollouts.x)
    if (reflects := rollouts.reflection.any(2)).any():
        gradient[reflects] = network._gradient_at(rollouts.t[reflects], rollouts.contact[reflects])
    mirrored = network.problem.domain.reflected(gradient, rollouts.reflection)
    return Field(dot(gradient, rollouts.reflection), mirrored - gradient)


def _stops(
    rollouts: Rollouts, network: PathNetwork, v: Field, residual: Tensor
) -> tuple[Tensor, Field]:
    """Where anybody stops, and the gap there. The paths go on, so that V is fitted there too."""
    options = network.equation.options
    stops = torch.zeros_like(residual, dtype=torch.bool)
    gap = v
    for stop in options.stops:
        cost_at = partial(stop.cost, rollouts.t.flatten())
        cost, slope = value_and_gradient(cost_at, rollouts.x.flatten(0, 1))
        slope = slope.view_as(v.gradient).nan_to_num(0, 0, 0)
        own = Field(cost.view_as(v.value) - v.value, slope - v.gradient)
        pays = stop.sign * advantage(residual, own.value, options.rate) > 0
        gap = Field(
            own.value.where(pays, gap.value), own.gradient.where(pays[..., None], gap.gradient)
        )
        stops |= pays
    return stops, gap


def _excess_rate(rollouts: Rollouts, misses: Tensor) -> Tensor:
    """The misses of a unit of time, once the paths have forgotten their start."""
    is_late = rollouts.dt.cumsum(0) > rollouts.dt.sum(0) / TRANSIENT
    weight = rollouts.weight * is_late
    sums = torch.stack([(weight * misses).sum(), (weight * rollouts.dt).sum() + 1e-30])
    missed, time = parallel.total(sums)
    return missed / time


def _weights(
    rollouts: Rollouts, network: PathNetwork, gradient_misses: Tensor
) -> tuple[Tensor, Tensor]:
    """Those of the targets for V and for ∇V, which fall where ∇V misses by far more than usual."""
    sizes = (gradient_misses * network.lengths.to(gradient_misses)).norm(dim=2)
    sizes = sizes / (sizes[rollouts.weight > 0].mean() + 1e-30)
    of_value = rollouts.weight * (1 + (sizes / VALUE_KNEE).square()).rsqrt()
    of_gradient = rollouts.weight * (1 + (sizes / GRADIENT_KNEE).square()).rsqrt()
    of_value[0] *= len(of_value) / 4  # The start is where the answer is wanted.
    return of_value, of_gradient
