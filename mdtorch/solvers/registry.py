"""The solvers, by the names that users and saved files give them."""

from collections.abc import Mapping
from typing import Any

from mdtorch.errors import InputError
from mdtorch.problem import Problem, Task
from mdtorch.problem.ambiguity import require_unambiguous
from mdtorch.solution import Solution
from mdtorch.solution.snapshot import snapshot
from mdtorch.solvers import parts
from mdtorch.solvers.fdm.solver import FiniteDifferences
from mdtorch.solvers.galerkin.solver import Galerkin
from mdtorch.solvers.galerkin.stages import StagedGalerkin
from mdtorch.solvers.interface import Solver
from mdtorch.solvers.tabular.solver import Tabular
from mdtorch.solvers.td.solver import TemporalDifferences
from mdtorch.support import checks, settings_from
from mdtorch.training import Context

SOLVERS: dict[str, type[Solver[Any]]] = {
    solver.name: solver for solver in (Galerkin, FiniteDifferences, TemporalDifferences, Tabular)
}


def find(name: str, task: Task | None = None) -> type[Solver[Any]]:
    """The solver of this name, in the form that it takes for a task."""
    solver = SOLVERS[checks.option("solver", name, SOLVERS)]
    has_dates = isinstance(task, Problem) and task.calendar
    return StagedGalerkin if solver is Galerkin and has_dates else solver


def settings_for(name: str, given: Mapping[str, Any]) -> Any:
    """A solver's settings, from those that its user has given."""
    return settings_from(find(name).settings_type, parts.instantiated(given), name)


def prepare(task: Task, name: str, given: Mapping[str, Any], context: Context) -> Solver[Any]:
    """The solver that will carry out a user's request, once that has been checked."""
    solver = find(name, task)
    if not isinstance(task, Task):
        raise InputError(f"problem: expected a Problem; got {type(task).__name__}")
    settings = settings_for(name, given)
    if isinstance(task, Problem):
        require_unambiguous(task)
    return solver(snapshot(task), settings, context)


def nearby(
    solver: Solver[Any], task: Problem, last: Solution, context: Context, is_close: bool
) -> Solver[Any]:
    """The solver that carries out the same request for a changed task, as in `for_nearby`."""
    require_unambiguous(task)
    return solver.for_nearby(snapshot(task), last, context, is_close)
