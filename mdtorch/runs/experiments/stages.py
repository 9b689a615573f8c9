"""Measurements of a solution while it is being solved."""

from collections.abc import Callable
from typing import Any, TypeVar

from mdtorch import api
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.solvers import registry
from mdtorch.solvers.interface import Context, Monitor, Snapshot

Result = TypeVar("Result")


def watch(
    problem: Problem,
    solver: str,
    settings: dict[str, Any],
    measure: Callable[[Solution], Result],
    seed: int = 0,
    each_octave: int = 1,
) -> list[tuple[int, Result]]:
    """Solve, and measure so many times in each doubling of the iterations, and after the last."""
    stages, found = {round(2 ** (k / each_octave)) for k in range(40 * each_octave)}, []

    class Watcher(Monitor):
        def report(
            self, step: int, total: int, metrics: dict[str, float], snapshot: Snapshot | None = None
        ) -> None:
            if snapshot and (step in stages or step == total):
                found.append((step, measure(api.from_record(snapshot(), problem))))

    context = Context(seed, monitor=Watcher())
    registry.prepare(problem, solver, settings, context).solve(context)
    return found
