"""The finite-difference solver: the optimum on nested grids, extrapolated to no spacing."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum
from functools import partial
from itertools import compress, count, pairwise
from typing import Any, Self

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from mdtorch.domains.curved import Curved
from mdtorch.equation import Equation
from mdtorch.grid.nodes import MARGIN
from mdtorch.grid.truncated import WIDENING
from mdtorch.networks import MakeNetwork
from mdtorch.preparation import truncation
from mdtorch.preparation.scales import Scales, measure
from mdtorch.preparation.start import Polynomial, find_start, schemes_for
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Problem, Task
from mdtorch.solution import Solution, Verdict
from mdtorch.solvers.fdm.bellman import march
from mdtorch.solvers.fdm.boundary import ArtificialBoundary
from mdtorch.solvers.fdm.characteristics import march_along_characteristics
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.settings import Settings, Size
from mdtorch.solvers.fdm.solution import GridSolution
from mdtorch.solvers.fdm.sweeps import sweep
from mdtorch.solvers.initial import guess_from
from mdtorch.solvers.interface import EFFORTS, Attempt, Solver, require_model
from mdtorch.support import ValueFunction, interpolation, seeded
from mdtorch.training import Context

SHARE = 0.25  # of the accuracy, for the grid's own estimate of its error
SHARED = 100.0  # an error this many times that estimate is not the spacing's


class Grids(Enum):
    """Those of an attempt, in the order in which they are tried."""

    LADDER = "ever finer ones, until the accuracy that was asked for"
    USUAL = "those of the plan"
    FINER = "those that take a few times the work"


class FiniteDifferences(Solver[Settings]):
    """A monotone scheme on a grid, in up to three dimensions."""

    name = "fdm"
    settings_type = Settings
    terms = Equation.TERMS
    takes_initial = True

    def prepare(self, task: Task, context: Context) -> None:
        """Find the truncated domain, the data on its sides, and the size of the grid."""
        context.require_one_process(self.name)
        given = equation_of(require_model(task))
        self.settings.plan(given)  # What it refuses should not wait for the initial guess.
        # The guess has to supply the boundary's data, and a polynomial is poor far out.
        schemes = sorted(schemes_for(given.problem), key=lambda scheme: scheme is Polynomial)
        with threadpool_limits(1, user_api="blas"):
            start = find_start(given, guess_from(context.initial, given), schemes)
            self.start = start.within(start.equation)
        self.equation = self.start.equation
        self.boundary = ArtificialBoundary(WIDENING, self.start.guess)
        self.scales = measure(self.equation, self.start.guess)
        self.plan = self.settings.plan(self.equation, self.scales)
        if self.plan.follows_paths and not self.equation.problem.domain.bounded:
            self._tighten()

    @torch.no_grad()
    def _tighten(self) -> None:
        """Narrow the grid to where paths go, with the data on its sides from a wide, coarse one.

        Without noise the paths have no tails, and most of a box with the usual margins is wasted.
        """
        wide = self._mesh(*self.plan.nested()[0])
        coarse = GridSolution(wide, wide.reduce(list(march_along_characteristics(wide))))
        guess = guess_from(coarse, self.equation)
        assert guess is not None
        guess = guess.without_baseline(self.equation.problem)
        around_paths = truncation.around_paths(guess.leading(self.equation), coarse.choice_at)
        self.equation = replace(around_paths, strategy=None)
        self.boundary = ArtificialBoundary(WIDENING, guess)
        self.plan = self.settings.plan(self.equation, self.scales)

    def for_nearby(self, task: Task, last: Solution, context: Context, is_close: bool) -> Self:
        """If it is close, the same grid with the same data on its artificial sides."""
        is_alike = is_close and _outline(task) == _outline(self.equation.problem)
        if not (is_alike and _starts_within(require_model(task), last)):
            return super().for_nearby(task, last, context, is_close)
        other = copy.copy(self)
        other.equation = equation_of(require_model(task).around(self.equation.problem.truncation))
        other.start = self.start._replace(rivals=None)
        return other

    def with_effort(self, effort: float) -> Self:
        other = copy.copy(self)
        other.plan = self.plan.scaled(effort)
        return other

    def _mesh(self, points: int, steps: int) -> Mesh:
        is_fitted = self.plan.scheme != "upwind"
        return Mesh(
            self.equation,
            self.scales,
            points,
            steps,
            is_fitted,
            self.boundary,
            self.plan.follows_paths,
        )

    def derived(self) -> dict[str, Any]:
        return self.plan._asdict()

    def _first_attempt(self, context: Context) -> Attempt:
        plan = self.plan
        is_sized = self.settings.points or self.settings.steps
        if is_sized or not (context.accuracy and plan.extrapolate):
            return Attempt(self._solve(plan.nested(), context), state=Grids.USUAL)
        solution = self._solve(plan.ladder(self.equation), context, SHARE * context.accuracy)
        is_coarse = 2 * solution.mesh.grid.points < plan.points
        return Attempt(solution, is_provisional=is_coarse, state=Grids.LADDER)

    def _next_attempt(self, context: Context, last: Attempt, verdict: Verdict) -> Attempt | None:
        if last.is_provisional:
            return Attempt(self._solve(self.plan.nested(), context), state=Grids.USUAL)
        finer = self.settings.finer_plan(self.equation, self.scales, work=EFFORTS[-1] - 1)
        if last.state is Grids.FINER or not finer:
            return None
        # An error that the grids share would stay on a finer one.
        if not verdict.value < SHARED * last.solution.diagnostics["grid_error"]:
            return None
        return Attempt(self._solve(finer.nested(), context), state=Grids.FINER)

    @torch.no_grad()
    def _solve(self, sizes: list[Size], context: Context, target: float = 0.0) -> GridSolution:
        meshes = (self._mesh(*size) for size in sizes)
        # NumPy's idle threads spin on the cores that torch needs, which doubles the time.
        with threadpool_limits(1, user_api="blas"):
            if self.plan.iterations is None:
                solution = optimise(meshes, sizes, context, target)
            else:
                update = self.settings.chosen_update
                solution = sweep(next(meshes), update, self.plan.iterations, context)
        mesh = solution.mesh
        steps = mesh.steps * sum(mesh.problem.calendar.shares)
        solution.rivals = self.start.rivals
        solution.diagnostics |= {
            "traits": str(self.equation.traits),
            "recipe/minimum": self.equation.traits.minimum,
            "recipe/start": str(self.start),
            "recipe/sizes": f"{mesh.grid.points} points a side, {steps} time steps",
        }
        return solution

    @staticmethod
    def restore(task: Task, state: dict[str, Any], network: MakeNetwork | None) -> GridSolution:
        sizes = dict(state["mesh"])
        boundary = ArtificialBoundary(sizes.pop("margin"))
        equation = equation_of(require_model(task), state["traits"])
        mesh = Mesh(equation, Scales(**state["scales"]), **sizes, boundary=boundary)
        return GridSolution(mesh, state["table"], state["policy"], state["average"])


def _outline(task: Task) -> tuple:
    """What two tasks must share, for one to be solved on the other's grid."""
    limits = [end.tolist() for end in task.domain.limits()]
    return limits, task.domain.kinds, task.horizon, task.terms


@seeded(0)
def _starts_within(problem: Problem, solution: Solution) -> bool:
    """Whether a problem starts in the truncated domain of another's solution."""
    is_solved = solution.is_solved_at(problem.sample_start(truncation.PATHS))
    return bool(is_solved.double().mean() > 1 - truncation.TAIL)


def optimise(
    meshes: Iterable[Mesh], sizes: list[Size], context: Context, target: float
) -> GridSolution:
    """The optimum on each mesh from coarse to fine, until their differences show the `target`."""
    done, found = 0, list[tuple[Mesh, Tensor, float]]()
    for mesh in meshes:
        total = sum(len(replace(mesh.levels, steps=steps)) - 1 for _, steps in sizes)
        values, finest = [], len(found) + 1 == len(sizes)
        coarser = None
        if found and mesh.problem.stationary:
            coarser = GridSolution(*found[-1][:2])._value_at
        for solved, average in _levels(mesh, strict=finest, coarser=coarser):  # noqa: B007
            values.append(solved)
            if (done := done + 1) < total:
                context.monitor.report(done, total, {}, None)
        found.append((mesh, mesh.reduce(values), average))
        if finest or (target and len(found) > 2):
            solution = _extrapolated(*map(list, zip(*found[-3:], strict=True)))
            if solution.diagnostics["grid_error"] < target:
                break
    context.monitor.report(total, total, solution.diagnostics, solution.record)
    return solution


def _levels(
    mesh: Mesh, *, strict: bool, coarser: ValueFunction | None
) -> Iterator[tuple[Tensor, float]]:
    """The optimal values on each level, with any long-run average."""
    if mesh.follows_paths:
        yield from ((values, 0.0) for values in march_along_characteristics(mesh))
        return
    for level, values in march(
        mesh, lambda _, level, guess: level.optimise(guess, strict, coarser)
    ):
        yield values, level.ergodic_cost


def _extrapolated(meshes: list[Any], tables: list[Any], averages: list[Any]) -> GridSolution:
    """From three meshes. Two give the error alone."""
    plain = list(map(GridSolution, meshes, tables, [None] * len(meshes), averages))
    coarser, solution, reduction = *plain[-2:], 4.0 if meshes[0].fitted else 2.0
    history = [{"change_from_coarser_grid": _distance(*pair)} for pair in pairwise(plain)]
    if len(meshes) == 3:
        first, second = (row["change_from_coarser_grid"] for row in history)
        fall = first / max(second, 1e-30)
        # Under a little noise errors halve for a while too, but the next grid's fall faster.
        order = 1 if 1.6 < fall < 2.4 and _may_be_first_order(meshes[0]) else 2
        coarser, solution = (_richardson(plain[k:], tables[k:], order) for k in (0, 1))
        # Extrapolation gains an order only once the plain errors fall fourfold a grid.
        reduction = min(max(fall**2 / 2, 1.5), 8)
    solution.history = history
    solution.diagnostics = {"grid_error": _distance(coarser, solution) / (reduction - 1)}
    return solution


def _may_be_first_order(mesh: Mesh) -> bool:
    """At a curved reflecting boundary, along an axis that mostly has no noise, or by pushes."""
    curved = isinstance(mesh.problem.domain, Curved) and mesh.problem.domain.reflects
    return curved or mesh.equation.traits.degenerate_axis or bool(mesh.problem.pushes)


def _richardson(pair: list[GridSolution], tables: list[Tensor], order: int) -> GridSolution:
    """Cancel the error of this order between the first two, from their unrounded tables."""
    (coarse, fine), (coarser, mesh) = tables[:2], (solution.mesh for solution in pair[:2])
    share = 1 / (2**order - 1)
    average = pair[1].ergodic_cost() + share * (pair[1].ergodic_cost() - pair[0].ergodic_cost())
    halved, stationary = mesh.problem.domain.continuous.tolist(), mesh.problem.stationary
    shared = fine.view(-1, *mesh.grid.shape)
    shared = shared if stationary else mesh.levels.by_stage(lambda rows: rows[::2], shared)
    shared = torch.nn.functional.pad(
        shared, [MARGIN * one for one in halved[::-1] for _ in range(2)]
    )
    shared = shared[(slice(None), *(slice(None, None, 1 + one) for one in halved))].flatten(1)
    change = coarser.complete(share * (shared - coarse), degree=1).view(-1, *coarser.grid.shape)
    for axis in compress(count(1), halved):
        change = interpolation.refine(change, axis).narrow(axis, MARGIN, mesh.grid.shape[axis - 1])
    if not stationary:
        change = coarser.levels.by_stage(partial(interpolation.refine, axis=0), change)
    return GridSolution(mesh, mesh.complete(fine + change.flatten(1), degree=2), average=average)


def _distance(coarser: GridSolution, fine: GridSolution) -> float:
    problem = fine.mesh.problem
    with seeded(0):  # over decades, the far end would be all that counts
        states = problem.sample_start if problem.domain.constrains else problem.domain.sample
        t, x = problem.sample_times(20_000), states(20_000)
    before, after = coarser.height_at(t, x), fine.height_at(t, x)
    return float((before - after).norm() / after.norm().clamp(min=1e-30))
