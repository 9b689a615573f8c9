"""Pictures of a solution. They use no pyplot, so they need no display and leave no state."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure

from mdtorch.errors import InputError
from mdtorch.outputs.slices import Plane
from mdtorch.problem.task import Task
from mdtorch.solution import Solution
from mdtorch.support import checks


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 * columns, 4.0 * rows), layout="tight")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def overview(solution: Solution, times: list[float] | None = None) -> dict[str, Figure]:
    task = solution.problem
    timeless = task.stationary or task.domain.dim == 1  # in 1D, time is an axis of the picture
    if timeless and times:
        raise InputError("time: these pictures already show every time. Drop it")
    times = times or ([0.0] if timeless else [0.0, 0.9 * task.horizon])
    times = [checks.number("time", time, at_least=0, at_most=task.horizon) for time in times]
    value, value_axes = panels(1, len(times))
    policy, policy_axes = panels(1, len(times))
    for time, left, right in zip(times, value_axes, policy_axes, strict=True):
        when = "" if timeless else f" at t = {time:.3g}"
        plane = Plane.of(task, time, 160)
        draw_map(left, plane, plane.values(solution), f"Value{when}")
        draw_policy(right, solution, time, f"Policy{when}", task)
    figures = {"value": value, "policy": policy}
    if solution.history:
        figures["convergence"] = convergence(solution.history)
    return figures


def convergence(history: list[dict[str, float]]) -> Figure:
    figure, (axes,) = panels(1, 1)
    clock = "transitions" if "transitions" in history[0] else "iteration"
    for key in dict.fromkeys(key for row in history for key in row if key != clock):
        points = [
            (row.get(clock, step), row[key]) for step, row in enumerate(history, 1) if key in row
        ]
        axes.plot(*zip(*points, strict=True), label=key.replace("_", " "))
    if all(value > 0 for row in history for key, value in row.items() if key == "cost"):
        axes.set_yscale("log" if any(value > 0 for value in history[0].values()) else "linear")
    axes.set(xlabel=clock, title="Convergence")
    axes.legend()
    return figure


def draw_map(axes: Axes, plane: Plane, values: np.ndarray, title: str, **style: Any) -> None:
    if plane.line:
        axes.plot(plane.across[0], values[0])
        if _spans_decades(values):
            axes.set_yscale("symlog", linthresh=abs(values).min())
    else:
        style.setdefault("norm", colour_scale(values))
        mesh = axes.pcolormesh(plane.across, plane.up, values, shading="nearest", **style)
        axes.figure.colorbar(mesh, ax=axes)
        axes.set(ylabel=plane.labels[1], yscale=_spacing(plane.up[:, 0]))
    axes.set(xlabel=plane.labels[0], xscale=_spacing(plane.across[0]))
    axes.set_title(title, parse_math=False)


def colour_scale(values: np.ndarray) -> Normalize:
    """Logarithmic when the values span decades."""
    if not np.ma.count(values):
        return Normalize(0, 1)
    low, high = float(values.min()), float(values.max())
    if not _spans_decades(values):
        return Normalize(low, high)
    return LogNorm(low, high) if low > 0 else SymLogNorm(-high, vmin=low, vmax=high)


def draw_policy(axes: Axes, solution: Solution, time: float, title: str, task: Task) -> None:
    """The action's length with its first two coordinates as arrows, or a lone coordinate."""
    fine, coarse = Plane.of(task, time, 80), Plane.of(task, time, 17)
    actions = fine.actions(solution)
    if len(actions) == 1 or task.domain.dim == 1:
        norm = (
            colour_scale(actions[0])
            if task.domain.constrains and not task.actions.bounded
            else Normalize()
        )
        draw_map(axes, fine, actions[0], f"{title}: a₁", cmap="coolwarm", norm=norm)
        return
    length = np.ma.sqrt((actions**2).sum(0))
    draw_map(axes, fine, length, f"{title}: |a|", cmap="YlOrBr", norm=Normalize(vmin=0), alpha=0.8)
    arrows = coarse.actions(solution)[:2]
    if np.ma.count(arrows) and (longest := float(np.hypot(*arrows).max())) > 0:
        axes.quiver(coarse.across, coarse.up, *arrows, pivot="mid", scale=18 * longest)


def _spans_decades(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool(0 < 30 * low < high or low < 30 * high < 0)


def _spacing(ticks: np.ndarray) -> str:
    """Logarithmic for a window that is, and that spans decades."""
    geometric = (
        ticks[0] > 0 and np.ptp(np.diff(np.log(ticks))) < 0.1 * np.diff(np.log(ticks)).mean()
    )
    return "log" if geometric and _spans_decades(ticks) else "linear"
