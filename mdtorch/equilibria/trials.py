"""A trial of some unknowns: solve the model that they give, and average the condition."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mdtorch.equilibria.averages import Function, averages
from mdtorch.equilibria.unknowns import Unknowns, from_guess
from mdtorch.errors import InputError
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Problem, fingerprint
from mdtorch.solution import Solution
from mdtorch.solution.equilibrium import Curve, as_argument, described, named
from mdtorch.solvers import registry
from mdtorch.solvers.fdm.settings import Settings as GridSettings
from mdtorch.solvers.interface import Solver
from mdtorch.solving import solve_until_ok
from mdtorch.support import CheckedFunction, checks
from mdtorch.training import Context, Metrics, Monitor

ROUGH, HALF, FULL = 0.25, 0.5, 1.0  # Efforts, as shares of a solver's resolution or iterations.
GRID_DIM = 2  # In up to so many dimensions a grid makes the rough trials of either solver.
# By effort: the relative change in the unknowns up to which a solver's initial guess is kept.
CLOSE = {ROUGH: 0.5, HALF: 0.1}
CLOSEST = 0.05
NUDGE = 1e-3  # Of an unknown, relative to its size, for the condition's derivative in it.


Model = Callable[[Any], Problem]


class System(NamedTuple):
    """The three arguments of `md.equilibrium` that say what is sought."""

    model: Model
    condition: Callable[..., Tensor]
    guess: Any

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "System":
        """From the dictionary that a run's `_target_` returns."""
        if set(given) != set(cls._fields):
            raise InputError(
                "problem: expected a Problem, or a dict of an equilibrium's model, condition and "
                f"guess; got a dict with the keys {list(given)}"
            )
        return cls(**given)


def problem_at(model: Model, unknowns: np.ndarray | Curve) -> Problem:
    """The problem that a user's model makes of some unknowns."""
    if not callable(model):
        got = type(model).__name__
        raise InputError(f"model: expected a function from p to a Problem; got {got}")
    try:
        problem = model(as_argument(unknowns))
    except IndexError as error:
        raise InputError(
            f"model(p): it raised IndexError ({error}) at p = {described(unknowns)}. The guess "
            "needs an entry for each unknown that the model reads"
        ) from error
    if not isinstance(problem, Problem):
        raise InputError(f"model(p): expected a Problem; got {type(problem).__name__}")
    return problem


@dataclass(frozen=True)
class Trial:
    """What came of trying some unknowns.

    Attributes:
        point: their coefficients, (m, k).
        means: independent estimates of the condition's mean, (groups, times, k).
        spread: the root mean square of the condition over the law, (times, k).
        direct: the derivative of its mean in the unknowns while the law stays, (times, k, k).
        refusal: why the model could not be solved there, in which case there is nothing else.
    """

    point: np.ndarray
    effort: float
    means: np.ndarray = field(default_factory=lambda: np.empty(0))
    spread: np.ndarray = field(default_factory=lambda: np.empty(0))
    direct: np.ndarray = field(default_factory=lambda: np.empty(0))
    refusal: str = ""
    solution: Solution | None = None

    @property
    def mean(self) -> np.ndarray:
        return self.means.mean(0)

    def record(self) -> dict[str, Any]:
        """All but its solution, as a checkpoint can hold it."""
        arrays = {name: torch.tensor(getattr(self, name)) for name in ARRAYS}
        return arrays | {"effort": self.effort, "refusal": self.refusal}

    @classmethod
    def restored(cls, record: dict[str, Any]) -> "Trial":
        return cls(**record | {name: record[name].numpy() for name in ARRAYS})


ARRAYS = "point", "means", "spread", "direct"


class LastSolve(NamedTuple):
    """A solver, the values of the unknowns at which it last began afresh, and its solution."""

    solver: Solver[Any]
    values: np.ndarray
    solution: Solution


class Trials:
    """It makes trials, each from the last one's solution, and keeps a log of them.

    The search depends on nothing but their outcomes. So it resumes from a checkpoint by beginning
    again, and being told the outcomes that are in it.
    """

    def __init__(
        self, system: System, solver: str, settings: Mapping[str, Any], context: Context
    ) -> None:
        self.system = system
        self.solver = checks.option("solver of an equilibrium", solver, ("galerkin", "fdm"))
        self.settings = settings
        registry.settings_for(solver, settings)  # A bad one should not wait for its first solve.
        self.first_unknowns, self.guess = from_guess(
            system.guess, partial(problem_at, system.model)
        )
        at_the_guess = self.first_unknowns.of(self.guess)
        self.problem_at_the_guess = problem = problem_at(system.model, at_the_guess)
        _checked(system.condition, problem, as_argument(at_the_guess), self.guess.shape[1])
        wants_a_grid = solver != "fdm" and settings.get("coarse_grid", True)
        self.rough_solver = "fdm" if wants_a_grid and _fits_a_grid(problem) else solver

        self.monitor = context.monitor
        self.context = replace(context, monitor=Monitor(), checkpoint=None)
        self.log: list[Trial] = []
        self.history: list[Metrics] = []
        saved = context.checkpoint["trials"] if context.checkpoint else []
        self._saved = [Trial.restored(record) for record in saved]
        self._last_solves: dict[str, LastSolve] = {}

    def __call__(
        self, unknowns: Unknowns, point: np.ndarray, effort: float, *, is_needed: bool = False
    ) -> Trial:
        """The trial of a point. Any error is a refusal, unless the search `is_needed` there."""
        trial = self._recalled(point, effort)
        if trial is None:
            try:
                trial = self.made(unknowns, point, effort)
            except Exception as error:  # A model may fail in any way at a p that makes no sense.
                if is_needed:
                    raise
                trial = Trial(point, effort, refusal=f"{type(error).__name__}: {error}")
        self.log.append(replace(trial, solution=None))
        self.history.append(_metrics(unknowns, trial))
        if len(self.log) > len(self._saved):
            count = len(self.log)
            self.monitor.report(count, 0, self.history[-1], self._checkpoint)
        return trial

    def made(self, unknowns: Unknowns, point: np.ndarray, effort: float) -> Trial:
        """The trial of a point, with its solution. It is not logged."""
        problem = problem_at(self.system.model, unknowns.of(point))
        if unknowns.times is not None and not math.isclose(problem.horizon, unknowns.times[-1]):
            raise InputError("model(p): expected the same horizon for every path p")
        values = unknowns.basis @ point
        sizes = unknowns.size(values)
        nudges = NUDGE * np.where(sizes > 0, sizes, 1)
        columns = self._columns(problem, unknowns, point, nudges)
        solution = self._solved(problem, unknowns, values, effort)

        def solve_again(wider: Problem) -> Solution:
            solver = self._prepared(wider, solution.kind)
            return solver.with_effort(min(effort, FULL)).solve(self._context_of(solution.kind))

        times = [problem.horizon] if unknowns.times is None else unknowns.times.tolist()
        found = averages(solution, columns, times, effort, solve_again).numpy()
        if not np.isfinite(found).all():
            raise InputError(
                "condition(t, x, a, p): its mean is not finite under the model's law. Keep it "
                "finite wherever the paths go"
            )
        means, squares, *changes = np.split(found, len(nudges) + 2, axis=2)
        direct = np.stack([change.mean(0) for change in changes], axis=2) / nudges
        spread = np.sqrt(np.abs(squares.mean(0)))
        return Trial(point, effort, means, spread, direct, solution=solution)

    def _columns(
        self, problem: Problem, unknowns: Unknowns, point: np.ndarray, nudges: np.ndarray
    ) -> Function:
        """The condition, its square, and its change as each unknown is nudged, side by side."""
        condition, *nudged = (
            _checked(self.system.condition, problem, as_argument(unknowns.of(moved)), len(nudges))
            for moved in [point, *(point + nudge for nudge in np.diag(nudges))]
        )

        def columns(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
            found = condition(t, x, a)
            return torch.cat([found, found.square(), *(one(t, x, a) - found for one in nudged)], 1)

        return columns

    def _solved(
        self, problem: Problem, unknowns: Unknowns, values: np.ndarray, effort: float
    ) -> Solution:
        name = self.rough_solver if effort == ROUGH else self.solver
        context = self._context_of(name)
        last = self._last_solves.get(name)
        if last is None:
            solver, anchor = self._prepared(problem, name), values
        else:
            allowed = CLOSE.get(effort, CLOSEST) * unknowns.size(values)
            is_alike = last.values.shape == values.shape
            is_close = is_alike and bool((unknowns.size(values - last.values) <= allowed).all())
            solver = registry.nearby(last.solver, problem, last.solution, context, is_close)
            anchor = last.values if is_close else values
        if effort < FULL:
            solution = solver.with_effort(effort).solve(context)
        else:
            solution = solve_until_ok(solver, context)
        self._last_solves[name] = LastSolve(solver, anchor, solution)
        return solution

    def _prepared(self, problem: Problem, name: str) -> Solver[Any]:
        settings = self.settings if name == self.solver else {}
        return registry.prepare(problem, name, settings, self._context_of(name))

    def _context_of(self, name: str) -> Context:
        return self.context if name == self.solver else Context(self.context.seed)

    def _recalled(self, point: np.ndarray, effort: float) -> Trial | None:
        """The next trial in the checkpoint, if it is this one."""
        if len(self.log) >= len(self._saved):
            return None
        saved = self._saved[len(self.log)]
        is_alike = saved.effort == effort and saved.point.shape == point.shape
        if is_alike and np.allclose(saved.point, point, rtol=1e-6, atol=0):
            return saved
        self._saved = []
        return None

    def _checkpoint(self) -> dict[str, Any]:
        return {
            "trials": [trial.record() for trial in self.log],
            "fingerprint": fingerprint.fingerprint(self.problem_at_the_guess),
        }


def _fits_a_grid(problem: Problem) -> bool:
    """Whether a grid can make the rough trials. It is faster, and smoother in the unknowns."""
    if int(problem.domain.continuous.sum()) > GRID_DIM:
        return False
    try:
        GridSettings().plan(equation_of(problem))
    except InputError:
        return False
    return True


def _checked(condition: Any, problem: Problem, p: Tensor | Curve, count: int) -> Function:
    """The condition at some unknowns, once it is known to give a column for each of them."""
    signature = "condition(t, x, a, p)"
    if not callable(condition):
        raise InputError(f"{signature}: expected a function; got {condition!r}")
    t, x, u = problem.examples()
    a = problem.controls.action(t, x, u)[:, : problem.controls.dims[0]]

    def at_p(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return condition(t, x, a, p if isinstance(p, Curve) else p.to(x, copy=True))

    try:
        return CheckedFunction(signature, at_p, [t, x, a], [count], finite=False)
    except InputError as error:
        if "expected shape" not in str(error):
            raise
        raise InputError(f"{error}. It needs one column for each unknown in the guess") from None


def _metrics(unknowns: Unknowns, trial: Trial) -> Metrics:
    """A row of the history."""
    miss = math.nan if trial.refusal else np.sqrt(np.square(unknowns.size(trial.mean)).mean())
    levels = unknowns.level_of(trial.point)
    return {"miss": float(miss), **named(levels), "effort": trial.effort}
