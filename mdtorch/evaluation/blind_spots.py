"""Errors of V that leave no residual along the policy's paths, each with its own test."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.equation.options.impulse import Impulse
from mdtorch.evaluation.defect import Defect
from mdtorch.problem import Problem
from mdtorch.problem.jumps import CheckedJump
from mdtorch.support import ValueFunction, seeded

LEVEL_POINTS = 2**14
BEYOND = 1.05  # States are drawn so far out and then clipped, since a peak may be on the boundary.
IMPULSE_STATES = 32
SIZES = 2048  # Of each impulse. That is ten times as many as the policy's own search begins with.
CLAIM_STATES = 512


class BlindSpot(NamedTuple):
    error: float = 0.0  # relative to the size of V
    advice: str = ""


@seeded(0)
def worst_blind_spot(defect: Defect) -> BlindSpot:
    """The one that hides the largest error."""
    tests = _loose_level, _missed_impulse, _missed_on_a_date, _dodged_claim
    return max(test(defect) for test in tests)


def _loose_level(defect: Defect) -> BlindSpot:
    """How far V is from every cost that could end the paths, if only stopping ends them.

    V less a constant then solves the equation too. The true V meets the stopping cost somewhere,
    or is 0 where the paths rest for ever.
    """
    problem = defect.problem
    if not problem.ends_by_stopping_alone or any(step.halts.any() for step in defect.trial.steps):
        return BlindSpot()
    chart = problem.domain.chart
    beyond = chart.from_unit(BEYOND * chart.to_unit(problem.domain.sample(LEVEL_POINTS)))
    x = problem.domain.clip(beyond.clamp(chart.low, chart.high))
    t = torch.zeros_like(x[:, 0])
    value = defect.value(t, x)
    least = (problem.stop_cost(t, x) - value).minimum(value.abs()).min().clamp(min=0)
    advice = f"No path stops, and V is better than any stop_{problem.stakes}; give a discount."
    return BlindSpot(float(least) / defect.size_at_start, advice)


def _missed_impulse(defect: Defect) -> BlindSpot:
    """What the best of many more sizes would save beyond those that the policy finds."""
    impulses = defect.equation.options.impulses
    if not any(map(_is_searched, impulses)):
        return BlindSpot()
    t, x = defect.visited(IMPULSE_STATES, finely=False)
    return _saved_by_other_sizes(defect, impulses, t, x, defect.value)


def _missed_on_a_date(defect: Defect) -> BlindSpot:
    """The same for each impulse that has dates."""
    dates = defect.equation.options.dates
    after = partial(dates.value_once_decided, value=defect.value)
    found = [BlindSpot()]
    for option in filter(_is_searched, dates.impulses):
        t, x = defect.visited(IMPULSE_STATES, finely=False)
        t = defect.problem.events.times_of(option.impulse.name, t)
        found.append(_saved_by_other_sizes(defect, [option], t, x, after))
    return max(found)


def _is_searched(option: Impulse) -> bool:
    return not isinstance(option.impulse.sizes, Finite)


def _saved_by_other_sizes(
    defect: Defect, impulses: list[Impulse], t: Tensor, x: Tensor, value: ValueFunction
) -> BlindSpot:
    own_gaps = [one.transitions(t, x, value).gaps(value, t, x) for one in impulses]
    found = torch.cat(own_gaps).amin(0).clamp(max=0)
    other_gaps = [_gaps_of_many_sizes(one, t, x, value) for one in filter(_is_searched, impulses)]
    best = found.minimum(torch.cat(other_gaps).amin(0))
    advice = "An impulse has a narrow best size that the policy misses; narrow its sizes around it."
    return BlindSpot(float((found - best).mean()) / defect.size_at_start, advice)


def _gaps_of_many_sizes(option: Impulse, t: Tensor, x: Tensor, value: ValueFunction) -> Tensor:
    low, high = option.impulse.useful_sizes(t, x, option.chart)
    shares = torch.quasirandom.SobolEngine(len(low), scramble=True).draw(SIZES).double()
    sizes = option.impulse.sizes.confine(low + (high - low) * shares)[:, None]
    return option.at_sizes(t, x, sizes).gaps(value, t, x)


def _dodged_claim(defect: Defect) -> BlindSpot:
    """What the policy gains by steering jumps across a constraint, where they do not happen."""
    problem = defect.problem
    steered = [jump for jump in problem.jumps if jump.steered]
    if not (steered and (problem.domain.constrains or len(problem.pushed_faces.axes))):
        return BlindSpot()
    t, x = defect.visited(CLAIM_STATES, finely=False)
    a = problem.actions.action(defect.solution.choice_at(t, x).primal).to(x)
    rate = torch.stack([_spared(defect, jump, t, x, a) for jump in steered]).sum(0).mean()
    advice = (
        "The policy steers a jump across a constraining side, where it is free; make that side "
        "'exit', or bound the action so that no jump crosses."
    )
    return BlindSpot(defect.duration * float(rate) / defect.size_at_start, advice)


def _spared(defect: Defect, jump: CheckedJump, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
    """The rate at which a blocked jump would have cost something, had it ended on the side."""
    problem = defect.problem
    chart = problem.domain.chart
    z = jump.draw(len(x))
    target = jump.to(t, x, a, z)
    on_the_side = problem.domain.clip(target).clamp(chart.low, chart.high)
    loss = jump.cost(t, x, a, z) / problem.unit + defect.value(t, on_the_side) - defect.value(t, x)
    return jump.rate(t, x, a) * torch.where(_is_blocked(problem, target), loss.clamp(min=0), 0)


def _is_blocked(problem: Problem, target: Tensor) -> Tensor:
    sides = problem.domain.constraints, problem.pushed_faces
    return (torch.cat([faces.depths(target) for faces in sides], 1) < 0).any(1)
