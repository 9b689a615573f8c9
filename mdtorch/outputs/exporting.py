"""Takes a solution out of mdtorch: as a traced policy, or as numbers on a grid."""

import contextlib
import importlib.util
import io
import logging
import math
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.errors import InputError, StorageError
from mdtorch.outputs.tracing import trace
from mdtorch.problem import Task
from mdtorch.solution import Solution, require_solution, storage
from mdtorch.support import checks, memory, seeded, uniform, with_autograd
from mdtorch.support.terminal import status, watched_stream


@with_autograd
def export(
    solution: Solution,
    path: str | PathLike[str],
    *,
    points: int | None = None,
    times: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write a file whose suffix chooses its format.

    `.pt2` (torch.export) and `.onnx` hold the policy: float32 t (n,) and x (n, d) give actions
    (n, p), for any n; without actions they give values (n,). Where one may stop or intervene,
    `stops` (n,) and `moves_to` (n, d) follow, and in a game `adversary_action` (n, q) and
    `adversary_stops` (n,), as far as the adversary has those.
    `.npz` holds values and actions at `points` per axis, at `times` times and on every date.
    """
    require_solution(solution)
    file = Path(path).expanduser()
    suffix = checks.option("the file's suffix", file.suffix.lower(), (".pt2", ".onnx", ".npz"))
    if file.exists() and not overwrite:
        raise StorageError(f"{file} exists. Choose another name, or ask to overwrite it")
    if suffix != ".npz" and (points, times) != (None, None):
        raise InputError("points, times: only .npz has a grid. Drop them")
    if suffix == ".onnx" and not importlib.util.find_spec("onnxscript"):
        raise InputError("ONNX export needs the onnx extra, in a clone: pip install '.[onnx]'")
    content = io.BytesIO()
    if suffix == ".npz":
        arrays: dict[str, Any] = _on_grid(solution, points, times)
        np.savez_compressed(content, **arrays)
    else:
        with status(f"tracing the policy for {file.name}", watched_stream()):
            _write_policy(solution, suffix, content)
    storage.write_bytes(file, content.getvalue())


def _write_policy(solution: Solution, suffix: str, content: io.BytesIO) -> None:
    names = _outputs(solution.problem)

    def policy(t: Tensor, x: Tensor) -> Any:
        answers = _answers(solution, t, x)
        return tuple(answers[name] for name in names) if len(names) > 1 else answers[names[0]]

    example = tuple(part.float() for part in solution.problem.examples()[:2])
    batch = torch.export.Dim("batch")
    shapes = ({0: batch}, {0: batch})
    disabled = logging.root.manager.disable
    logging.disable(max(disabled, logging.WARNING))
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()), torch.no_grad():
            warnings.simplefilter("ignore")
            graph = trace(policy, example, _rehearsal_points(solution))
            program = torch.export.export(graph, example, dynamic_shapes=shapes)
            if suffix == ".pt2":
                torch.export.save(program, content)
            else:
                content.write(_as_onnx(program, names))
    except Exception as error:
        raise InputError(
            f"the policy cannot be traced ({type(error).__name__}: {str(error).splitlines()[0]}). "
            "Keep branches on tensors' values, len() and .item() out of the problem's functions, "
            "or export to .npz"
        ) from error
    finally:
        logging.disable(disabled)


def _outputs(task: Task) -> list[str]:
    """The names of the queries that a traced policy answers, in their order."""
    names = ["action" if task.action_names else "value"]
    names += ["stops", "moves_to"] * task.controller_decides
    names += ["adversary_action"] * task.adversary_acts
    return names + ["adversary_stops"] * task.adversary_may_stop


def _answers(solution: Solution, t: Tensor, x: Tensor) -> dict[str, Tensor]:
    """Those of the `_outputs`, by name."""
    task = solution.problem
    answers = {} if task.action_names else {"value": solution.value_in_users_terms(t, x)}
    if task.controls.present:
        answers["action"], answers["adversary_action"] = solution.actions_at(t, x)
    return answers | solution.decision_at(t, x)._asdict() if task.has_decisions else answers


def _as_onnx(program: torch.export.ExportedProgram, outputs: list[str]) -> bytes:
    from onnx_ir.passes.common import NameFixPass

    # Its optimiser takes minutes over a long graph, and a runtime has its own.
    exported = torch.onnx.export(
        program, input_names=["time", "state"], output_names=outputs, verbose=False, optimize=False
    )
    assert exported is not None
    NameFixPass()(exported.model)  # a constant inside may have taken an output's name
    return exported.model_proto.SerializeToString()


def _rehearsal_points(solution: Solution) -> tuple[Tensor, Tensor]:
    task, n = solution.problem, 4096
    with seeded(0):
        x = task.domain.sample_all_depths(n)
        x = torch.lerp(task.domain.boundary_from(x), x, uniform(n, 1) ** 2)
        if task.domain.constrains:
            x[::8] = task.domain.constraints.beside(x[::8])[0]
        return task.calendar.half_on_dates(task.sample_times(n)).float(), x.float()


def _on_grid(solution: Solution, points: int | None, times: int | None) -> dict[str, np.ndarray]:
    task, domain = solution.problem, solution.problem.domain
    points = checks.integer("points", 101 if points is None else points, at_least=2)
    times = checks.integer("times", (1 if task.stationary else 11) if times is None else times)
    even_times = np.linspace(0, 0 if task.stationary else task.horizon, times)
    t = task.calendar.merged_into(torch.from_numpy(even_times)).numpy()
    if domain.dim > 6:
        raise InputError(f"a grid in {domain.dim} dimensions is too large. Export .pt2 or .onnx")
    counts = (len(domain.discrete.get(axis, ())) or points for axis in range(domain.dim))
    needed = 40 * len(t) * math.prod(counts) * (domain.dim + task.actions.dim)
    memory.require_memory(needed, f"a grid of {points}^{domain.dim} points", "Lower points")
    axes = domain.chart.from_unit(torch.linspace(-1, 1, points).double()[:, None])
    even = enumerate(axes.clamp(*domain.limits()).T)
    ticks = [domain.discrete[k].sort().values if k in domain.discrete else one for k, one in even]
    x = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
    queries = [getattr(solution, name) for name in dict.fromkeys(["value", *_outputs(task)])]
    return {
        "format_version": np.array(storage.FORMAT_VERSION),
        "t": t,
        "x": x.numpy(),
        "inside": domain.contains(x.view(-1, domain.dim)).view(x.shape[:-1]).numpy(),
    } | {query.__name__: np.stack([query(time, x.numpy()) for time in t]) for query in queries}
