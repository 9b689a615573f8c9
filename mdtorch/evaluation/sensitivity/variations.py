"""A solved problem's equation, with one parameter changed a little."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.errors import InputError
from mdtorch.problem import Problem, fingerprint
from mdtorch.solution import Solution
from mdtorch.solution.snapshot import snapshot
from mdtorch.support import checks

STEP = 1e-3  # Of a parameter, or of 1 if it is 0.
LONG_STEP = 2e-2  # It may move a jump in the data, and enough paths have to lie in between.
# The parts of a fingerprint that paths cannot vary, since they say where and when V is defined.
FRAME = "dimension", "domain", "extent", "outline", "curved sides", "values", "horizon", "dates"
STOPS = "stopping", "adversary.stop"

Make = Callable[..., Problem]


class Variation(NamedTuple):
    """The equation after a parameter has changed by a `step`."""

    equation: Equation
    step: float


def variations(solution: Solution, make: Make, parameters: Any) -> dict[str, Variation]:
    """One for each parameter, by its name."""
    if not callable(make):
        raise InputError(f"make: expected a function that returns the Problem; got {make!r}")
    if not (isinstance(parameters, Mapping) and parameters):
        raise InputError(f"parameters: expected a dict of numbers by name; got {parameters!r}")
    given = {name: checks.number(f"parameters[{name!r}]", one) for name, one in parameters.items()}
    unchanged = _made(make, given)
    if different := fingerprint.differences(unchanged, solution.fingerprint):
        raise InputError(
            f"make(**parameters): it differs from the problem that was solved in its "
            f"{different[0]}. Give the parameters with which that was built"
        )
    return {name: _variation(solution, unchanged, make, given, name) for name in given}


def _variation(
    solution: Solution, unchanged: Problem, make: Make, given: dict[str, float], name: str
) -> Variation:
    """The variation of one parameter. It refuses one that paths cannot follow."""
    equation = solution.equation
    has_a_jump = equation.traits.discontinuous or equation.traits.discontinuous_coefficients
    size = (LONG_STEP if has_a_jump else STEP) * (abs(given[name]) or 1.0)
    step, problem = _moved(make, given, name, size)

    different = fingerprint.differences(problem, solution.fingerprint)
    # A fingerprint allows for rounding, which a step may be smaller than.
    before, after = _frame(unchanged), _frame(problem)
    moved = [part for part in before if not torch.equal(before[part], after[part])]
    if moved := moved or [part for part in different if part.startswith(FRAME)]:
        raise InputError(
            f"parameters: {name} changes the problem's {moved[0]}, which has no derivative along "
            "paths. Shift or scale the state or the time so that it enters the functions alone, "
            "or solve again with initial="
        )
    if equation.options.kinked_stops and any(part.startswith(STOPS) for part in different):
        raise InputError(
            f"parameters: {name} changes a stopping cost that is paid on its kink, where V has no "
            "gradient. Solve again with initial="
        )
    varied = replace(equation, problem=problem.around(equation.problem.truncation))
    if equation.strategy:  # It acts where it did, but with the new prices and targets.
        varied = replace(varied, strategy=replace(equation.strategy, options=varied.options))
    return Variation(varied, step)


def _moved(make: Make, given: dict[str, float], name: str, size: float) -> tuple[float, Problem]:
    """A step and the problem after it. It goes down if the parameter is at the top of its range."""
    with suppress(ValueError, TypeError):
        return size, _made(make, given | {name: given[name] + size})
    try:
        return -size, _made(make, given | {name: given[name] - size})
    except (ValueError, TypeError) as error:
        raise InputError(
            f"parameters: make fails if {name} changes a little either way ({error}). Give only "
            "parameters that vary continuously, and bind the others with functools.partial"
        ) from error


def _frame(problem: Problem) -> dict[str, Tensor]:
    """The numbers that say where and when V is defined."""
    return {
        "horizon": torch.tensor(problem.horizon, dtype=torch.float64),
        "domain": torch.stack(problem.domain.limits()),
        "dates": problem.calendar.dates,
    }


def _made(make: Make, parameters: dict[str, float]) -> Problem:
    try:
        inspect.signature(make).bind(**parameters)
    except TypeError as error:
        raise InputError(f"make: it cannot be called with {list(parameters)}: {error}") from None
    problem = make(**parameters)
    if not isinstance(problem, Problem):
        raise InputError(f"make: expected it to return a Problem; got {type(problem).__name__}")
    return snapshot(problem)
