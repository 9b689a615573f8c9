"""Problems of the kinds that people bring, with the true and the claimed error of each solve."""

import time
import warnings

import mdtorch as md
from benchmarks.field import (
    applied,
    dates,
    draws,
    games,
    jumps,
    models,
    replicated,
    rough,
    space,
    stopping,
    terms,
    traps,
)
from benchmarks.field.case import score

CASES = rough.CASES | space.CASES | models.CASES | applied.CASES | traps.CASES
CASES |= terms.CASES | jumps.CASES | stopping.CASES | replicated.CASES | dates.CASES | games.CASES


def measure(name, **settings):
    case, began = CASES[name]() if name in CASES else draws.draw(name), time.perf_counter()
    with warnings.catch_warnings(category=md.AccuracyWarning, action="ignore"):
        solution = md.solve(case.problem, **settings)
    seconds, verdict = round(time.perf_counter() - began), solution.verdict
    row = {"case": name, **settings, "seconds": seconds, **score(case, solution)}
    return row | {"claimed": verdict.value, "ok": verdict.ok}


def defaults():
    yield from map(measure, CASES)


def drawn():
    for row in map(measure, range(20)):
        within = all(row.get(key, 0) <= bound for key, bound in draws.BOUNDS.items())
        yield row | {"solved": within and row["ok"]}


def grids():
    for name in CASES:
        if CASES[name]().problem.domain.dim <= 2:
            yield measure(name, solver="fdm")


def early():
    """Solutions that are cut short, of which the verdict must not pass a wrong one."""
    for name in CASES:
        for iterations in (2, 8, 25):
            yield measure(name, iterations=iterations)
