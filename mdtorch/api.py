"""`solve` and `load`, the two ways to get a solution."""

import functools
import importlib
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from mdtorch import checks, recipes, storage
from mdtorch.context import Context, settings_from
from mdtorch.errors import InputError, StorageError
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.task import Task

# Each module has `Settings`, `NEEDS_MODEL`, `solve` and `restore`, and is imported on first use.
SOLVERS = {
    "galerkin": "mdtorch.neural.galerkin",
    "fdm": "mdtorch.fdm.solver",
    "td": "mdtorch.neural.td",
    "tabular": "mdtorch.tabular.solver",
}


def solve(
    problem: Task,
    solver: str = "galerkin",
    seed: int = 0,
    *,
    accelerator: str = "cpu",
    devices: int = 1,
    **settings: Any,
) -> Solution:
    """Solve a problem and return its value function and policy. No files are written.

    Args:
        problem: a `Problem`, or for the model-free solvers also a `Simulator`.
        solver: "galerkin" (mesh-free), "fdm" (a grid), or the model-free "td" and "tabular".
        seed: the same seed gives the same result.
        accelerator: "cpu" or "cuda", for galerkin.
        devices: the number of processes that share the galerkin solver's samples.
        settings: the solver's own, as in `conf/solver`. Defaults are derived from the problem.
    """
    context = Context(seed, accelerator, devices)
    return prepare(problem, solver, settings, context)(context)


def prepare(
    problem: Task, solver: str, settings: Mapping[str, Any], context: Context
) -> Callable[[Context], Solution]:
    """Refuse a bad request at once, or return the function that carries it out."""
    module = _module(solver)
    if not isinstance(problem, Problem if module.NEEDS_MODEL else Task):
        remedy = ". Use td or tabular without a model" if isinstance(problem, Task) else ""
        raise InputError(f"problem: expected a Problem; got {type(problem).__name__}{remedy}")
    chosen = settings_from(module.Settings, settings, solver).complete(problem, context)
    return functools.partial(module.solve, problem, chosen)


def load(
    path: str | PathLike[str], problem: Task | None = None, *, trust: bool = False
) -> Solution:
    """Open a run directory, a directory from `Solution.save`, or a checkpoint file.

    Nothing in the files is executed. A problem from the gallery is rebuilt; your own is either
    passed as `problem`, or imported from the `_target_` that the run names if you `trust` it.
    """
    file = Path(path).expanduser()
    if not file.exists():
        raise StorageError(f"{file} does not exist. Give a run directory or a checkpoint")
    if file.is_dir():
        file = file / storage.SOLUTION_FILE
        if not file.exists():
            raise StorageError(
                f"{file.parent} holds no finished solution. If it is a run that stopped early, "
                "resume it, or load one of its checkpoints/*.ckpt"
            )
    return from_record(storage.read(file), problem, trust=trust)


def from_record(record: dict[str, Any], problem: Task | None, *, trust: bool = False) -> Solution:
    if problem is None:
        if record["recipe"] is None:
            raise InputError(
                "this solution's problem was written in Python, and code is never saved. "
                "Pass it in: load(path, problem=problem)"
            )
        problem = recipes.build(record["recipe"], trusted=trust)
    storage.require_same(problem, record["fingerprint"])
    solution: Solution = _module(record["kind"]).restore(problem, record["state"])
    solution.history, solution.diagnostics = record["history"], record["diagnostics"]
    solution.hold = record["hold"]
    return solution


def _module(solver: str) -> ModuleType:
    return importlib.import_module(SOLVERS[checks.option("solver", solver, SOLVERS)])
