"""Files that are written whole or not at all, and read without running any code."""

import io
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.equation import Jumps
from mdtorch.errors import InputError, StorageError
from mdtorch.problem import Problem, Task
from mdtorch.solution.migration import upgrade
from mdtorch.support import seeded

FORMAT_VERSION = 3
FURTHER_TERMS = "recursive", "bounds", "jumps", "values", "stopping", "impulses", "pushes"
SOLUTION_FILE = "solution.pt"


def write_bytes(path: Path, content: bytes) -> None:
    """Write beside `path` and rename, so that a crash or a full disk spares the old file."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}. Earlier files are intact; "
            "free some space or choose another directory"
        ) from error


def write(path: Path, record: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **record}, buffer)
    write_bytes(path, buffer.getvalue())


def read(path: Path) -> dict[str, Any]:
    try:
        record = torch.load(path, map_location="cpu", weights_only=True)
        version = int(record["format_version"])
    except Exception as error:
        raise StorageError(
            f"cannot read {path}: it is truncated, damaged or not an mdtorch file. "
            "Use an earlier checkpoint, or a copy"
        ) from error
    require_readable(path, version)
    return upgrade(record, version)


def require_readable(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}, and this mdtorch reads up to version "
            f"{FORMAT_VERSION}. Upgrade mdtorch"
        )


class NewerFormatError(StorageError):
    """Unlike a damaged file, this is no reason to fall back on an earlier checkpoint."""


def fingerprint(task: Task, points: list[Tensor] | None = None) -> dict[str, Any]:
    """A task's answers at a few points, which tell it from another without storing its code."""
    task, domain = task.as_given(), task.domain
    t, x, a = points = points or [part[:8].clone() for part in task.examples()]
    z = torch.linspace(-1, 2, task.actions.size, dtype=torch.float64)[None]
    answers = {
        "domain": domain.walls(x) if domain.bounded else torch.stack(domain.limits()),
        "extent": torch.stack(domain.limits()),
        "outline": domain.outline(x) if domain.bounded else torch.zeros(1),
        "boundary": domain.signature(),
        "average": torch.tensor(float(task.average)),
        "actions": task.actions(torch.cat([z, -z])),
        "horizon": torch.tensor(task.horizon),
        "tau": torch.tensor(task.tau),
        "discount": rate(t, x, a) if callable(rate := task.discount) else torch.tensor(rate),
        "reference_policy": task.reference(t, x).primal,
    }
    if isinstance(task.actions, Finite):
        answers["actions"] = task.actions.points
    if isinstance(task, Problem):
        answers["drift"] = task.drift(t, x, a)
        answers["diffusion"] = task.sigma(t, x, a)[..., :256]
        answers["running_cost"] = task.running_cost(t, x, a)
        answers["terminal_cost"] = task.terminal_cost(x)
        answers["exit_cost"] = task.exit_cost(t, x)
        answers |= _further_terms(task, t, x, a)
    return {"points": points, "answers": {name: v.detach().clone() for name, v in answers.items()}}


def _further_terms(problem: Problem, t: Tensor, x: Tensor, a: Tensor) -> dict[str, Tensor]:
    """Each is there only if the problem has it, as none of an older file does."""
    answers = {}
    if problem.recursive:
        answers["recursive"] = problem.aggregator(t, x, a, 2 * problem.aggregator.typical + 0 * t)
    if problem.controls.placements or not problem.controls.present:
        answers["bounds"] = torch.cat(problem.controls.arguments(t, x, a)[1:], 1)
    if problem.jumps:
        jumps = Jumps.of(problem, (t, x, a), rule="fixed")
        answers |= {
            "jumps": jumps.rates[:64],
            "targets": jumps.targets[:64],
            "lumps": jumps.costs[:64],
        }
    if problem.stoppable:
        answers["stopping"] = problem.stop_cost(t, x)
    if problem.impulses:
        ends = [(one, (t, x, seeded(0)(one.sizes.sample)(len(x)))) for one in problem.impulses]
        answers["impulses"] = torch.cat([one.cost(*at) for one, at in ends])
        answers["impulse targets"] = torch.cat([one.to(*at) for one, at in ends])
    if problem.pushes:
        answers["pushes"] = problem.pushes.prices(t, x)
        answers["directions"] = problem.pushes.directions
    if problem.domain.discrete:
        answers["values"] = torch.cat(list(problem.domain.discrete.values()))
    return answers


def require_same(task: Task, saved: dict[str, Any]) -> None:
    """Refuse a task other than the one that was solved."""
    _, x, a = saved["points"]
    different = ["dimension"]
    if (x.shape[1], a.shape[1]) == (task.domain.dim, task.actions.dim):
        now, then = fingerprint(task, saved["points"])["answers"], saved["answers"]
        different = [name for name in then if name not in now or not _close(now[name], then[name])]
        different += [name for name in FURTHER_TERMS if name in now and name not in then]
    if different:
        raise InputError(
            f"problem: it differs from the one that was solved in its {', '.join(different)}. "
            "Pass the original problem"
        )


def _close(now: Tensor, then: Tensor) -> bool:
    tolerance = 1e-4 * float(then.abs().nan_to_num(posinf=0).max())
    return now.shape == then.shape and torch.allclose(now.to(then), then, rtol=0, atol=tolerance)
