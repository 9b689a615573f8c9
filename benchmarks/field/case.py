"""A problem with a known answer, and the distance of a solution from it."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import mdtorch as md
from mdtorch.equation.value import Derivatives
from mdtorch.evaluation.points import relative
from mdtorch.preparation.traits import equation_of
from mdtorch.simulation.paths import walk
from mdtorch.support.calculus import value_and_gradient
from mdtorch.support.randomness import seeded


class Case(NamedTuple):
    """`value(t, x)` is the optimum, and `drift(slope)` the best drift where that has this slope.

    With no `drift`, autograd gives the slope, and the case is judged along its optimal paths.
    """

    problem: md.Problem
    value: Callable
    drift: Callable | None = torch.neg


class AtTheStart(Case):
    """A case whose value is known, and judged, at the start alone."""


class Textbook(NamedTuple):
    """A case with a known `action(t, x)`, `average` or decision, judged on the start's region."""

    problem: md.Problem
    value: Callable
    action: Callable | None = None
    average: float | None = None
    timed: bool = True  # or else at t = 0 alone
    stops: Callable | None = None
    moves_to: Callable | None = None

    def errors(self, solution, t, x):
        t, figures = t * self.timed, {}
        found, true = solution.value(t, x), self.value(t, x)
        if self.average is not None:
            figures["average"] = abs(solution.average / self.average - 1)
            found, true = found - found.mean(), true - true.mean()
        if self.stops is not None:
            figures["stops"] = float((solution.stops(t, x) != self.stops(t, x)).double().mean())
        if self.moves_to is not None:
            misses = solution.moves_to(t, x) - self.moves_to(t, x)
            figures["moves"] = float(misses.norm(dim=1).sum() / (x - x.mean(0)).norm(dim=1).sum())
        if self.action is None:
            return figures | {"value": relative(found - true, true)}
        return figures | _errors(found, true, solution.action(t, x), self.action(t, x))


@seeded(1)
def score(case, solution, n=4000):
    """The value's relative L² error, and the relative L¹ error of the action or of its drift."""
    problem = case.problem
    t, x = problem.sample_times(n), problem.sample_start(n)
    if isinstance(case, Textbook):
        return case.errors(solution, t, x)
    if isinstance(case, AtTheStart):
        return {
            "value": relative(solution.value(0, x) - case.value(0 * t, x), case.value(0 * t, x))
        }
    if case.drift is None:
        return _along_paths(case, solution, x[: n // 20])
    value, shifts = case.value(t, x), 1e-5 * torch.eye(x.shape[1], dtype=x.dtype)
    gradient = torch.stack([case.value(t, x + h) - case.value(t, x - h) for h in shifts], 1) / 2e-5
    best, drift = case.drift(gradient), problem.drift(t, x, solution.action(t, x))
    return _errors(solution.value(t, x), value, drift, best)


def _along_paths(case, solution, starts):
    problem, equation = case.problem, equation_of(case.problem)

    def optimal(t, x):
        gradient = value_and_gradient(lambda x: problem.as_costs(case.value(t, x)), x)[1]
        return equation.greedy(t, x, Derivatives(gradient), length=1e12)

    times = torch.linspace(0, min(problem.horizon, 1), 101).double()[:, None]
    steps = list(walk(equation, optimal, starts, times))[:-1:10]
    found = [(step.t, step.x, step.choice.primal) for step in steps]
    t, x, best = map(torch.cat, zip(*found, strict=True))
    return _errors(solution.value(t, x), case.value(t, x), solution.action(t, x), best)


def _errors(value, true_value, action, best):
    return {
        "value": relative(value - true_value, true_value),
        "action": float((action - best).norm(dim=1).mean() / best.norm(dim=1).mean()),
    }
