"""The solvers, by the names that users and saved files give them."""

from collections.abc import Mapping
from typing import Any

from mdtorch.errors import InputError
from mdtorch.problem import Problem, Task
from mdtorch.problem.ambiguity import require_unambiguous
from mdtorch.solution.snapshot import snapshot
from mdtorch.solvers import parts
from mdtorch.solvers.fdm.solver import FiniteDifferences
from mdtorch.solvers.galerkin.solver import Galerkin
from mdtorch.solvers.interface import Solver
from mdtorch.solvers.tabular.solver import Tabular
from mdtorch.solvers.td.solver import TemporalDifferences
from mdtorch.support import checks, settings_from
from mdtorch.training import Context

SOLVERS: dict[str, type[Solver[Any]]] = {
    solver.name: solver for solver in (Galerkin, FiniteDifferences, TemporalDifferences, Tabular)
}


def find(name: str) -> type[Solver[Any]]:
    return SOLVERS[checks.option("solver", name, SOLVERS)]


def prepare(task: Task, name: str, given: Mapping[str, Any], context: Context) -> Solver[Any]:
    """The solver that will carry out a user's request, once that has been checked."""
    solver = find(name)
    if not isinstance(task, Task):
        raise InputError(f"problem: expected a Problem; got {type(task).__name__}")
    settings = settings_from(solver.settings_type, parts.instantiated(given), name)
    if isinstance(task, Problem):
        require_unambiguous(task)
    return solver(snapshot(task), settings, context)
