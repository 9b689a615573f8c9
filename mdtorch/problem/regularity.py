"""Where a problem is not smooth or not convex, as found by trying its functions."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.support.calculus import ValueFunction
from mdtorch.support.randomness import seeded, uniform
from mdtorch.support.roughness import is_rough

if TYPE_CHECKING:
    from mdtorch.problem.definition import Problem

LINES = 512


class Roughness(NamedTuple):
    """Which of a problem's functions have a kink or a jump in time or state."""

    data: bool  # the terminal or the exit cost
    walls: list[bool]
    rates: bool  # the running cost or the drift; jumps alone count


@torch.no_grad()
@seeded(0)
def find_roughness(problem: "Problem") -> Roughness:
    domain, span = problem.domain, 0.0 if problem.stationary else problem.horizon
    states = torch.cat([domain.sample_all_depths(LINES), problem.sample_start(LINES)])
    points = torch.cat([problem.sample_times(2 * LINES)[:, None], states], 1)
    lengths = torch.cat([torch.tensor([span / 2]), domain.radii])
    action, mix = problem.actions.sample(1), torch.randn(domain.dim).double()

    def inside(point: Tensor) -> Tensor:
        return domain.contains(point[:, 1:]) & (point[:, 0] >= 0) & (point[:, 0] <= span)

    def rough(function: ValueFunction, fall: float = 100) -> bool:
        return is_rough(
            lambda point: function(point[:, 0], point[:, 1:]), points, lengths, inside, fall
        )

    def rough_wall(k: int) -> bool:
        return rough(lambda t, x: domain.walls(x)[:, k])

    count = domain.walls(states).shape[1]
    any_wall = rough(lambda t, x: domain.walls(x) @ torch.linspace(1, 2, count).to(x))
    return Roughness(
        data=rough(lambda t, x: problem.terminal_cost(x)) or rough(problem.exit_cost),
        walls=[any_wall and rough_wall(k) for k in range(count)],
        # V has two more derivatives than these, so only a jump in them does harm.
        rates=rough(lambda t, x: problem.running_cost(t, x, action.repeat(len(x), 1)), 3)
        or rough(lambda t, x: problem.drift(t, x, action.repeat(len(x), 1)) @ mix, 3),
    )


@torch.no_grad()
@seeded(0)
def is_smooth_and_convex_in_the_action(problem: "Problem") -> bool:
    """Whether H is so for every ∇V: the drift is affine, and the running cost convex and smooth."""
    actions, (t, x, a) = problem.actions, problem.examples()
    if isinstance(actions, Finite):
        return True
    other, share = actions.sample(len(a)), uniform(len(a), 1)

    def above_chord(values: list[Tensor]) -> Tensor:
        first, between, last = (value.reshape(len(a), -1) for value in values)
        tolerance = 1e-4 * (last - first).abs().amax(0) + 1e-6 * first.abs().amax(0) + 1e-30
        return (between - torch.lerp(first, last, share)) / tolerance

    segment = a, torch.lerp(a, other, share), other
    if (above_chord([problem.drift(t, x, end) for end in segment]).abs() > 1).any():
        return False
    if (above_chord([problem.running_cost(t, x, end) for end in segment]) > 1).any():
        return False

    def cost(a: Tensor) -> Tensor:
        return problem.running_cost(t[:1].repeat(len(a)), x[:1].repeat(len(a), 1), a)

    # A line must be able to leave the plane of a simplex, so the box stands in for the set.
    low, high = actions.bounding_box()
    return not is_rough(cost, segment[1], actions.radii, lambda a: ((low < a) & (a < high)).all(1))
