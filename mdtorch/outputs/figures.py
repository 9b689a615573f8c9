"""The pictures of a solution."""

import base64
import io
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mdtorch.errors import InputError
from mdtorch.outputs.decisions import draw_decisions
from mdtorch.outputs.distribution import Distribution
from mdtorch.outputs.equilibrium_figures import draw_search, draw_unknowns
from mdtorch.outputs.maps import Plane, draw_arrows, draw_map, draw_zero_level, panels, share_scales
from mdtorch.outputs.path_figures import (
    MOST_ACTIONS,
    draw_bands,
    draw_distribution,
    name_shown_actions,
    shown_actions,
)
from mdtorch.outputs.paths import Paths
from mdtorch.outputs.view import TIME, View, sample_paths, shown_axes
from mdtorch.problem import Problem, Task
from mdtorch.solution import Solution, require_solution
from mdtorch.solution.equilibrium import Equilibrium
from mdtorch.support import checks


class Figures(dict[str, Figure]):
    """Figures by name, which a notebook shows one below the other."""

    def _repr_html_(self) -> str:
        images = {name: base64.b64encode(as_png(figure)).decode() for name, figure in self.items()}
        tag = '<div><img alt="{}" src="data:image/png;base64,{}"></div>'
        return "".join(tag.format(*pair) for pair in images.items())


def as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    FigureCanvasAgg(figure).print_png(image)  # savefig would draw it twice
    return image.getvalue()


def overview(
    subject: Any, time: Any = None, axes: Any = None, ranges: Any = None, curves: Any = None
) -> Figures:
    if isinstance(subject, Equilibrium):
        own = Figures(unknowns=draw_unknowns(subject), convergence=draw_search(subject))
        return Figures(own | overview(subject.solution, time, axes, ranges, curves) | own)
    if isinstance(subject, Paths):
        return Figures(paths=draw_bands(subject, View.of(subject, axes, ranges)))
    if isinstance(subject, Distribution):
        return Figures(distribution=draw_distribution(subject, shown_axes(subject.problem, axes)))
    times, sample = _times(require_solution(subject).problem, time), sample_paths(subject)
    view = View.of(sample, axes, ranges, curves)
    if view.curves and view.curves[0] == TIME:
        times = _times(view.task, view.curves[1]) and [None]
    value, boxes = panels(1, len(times))
    for moment, box in zip(times, boxes, strict=True):
        plane = Plane.of(view, moment, 160)
        values = plane.read(subject.value)
        draw_map(box, plane, values, f"Value{_when(moment)}")
        if view.task.adversary_may_stop:
            draw_zero_level(box, plane, values)
    figures = Figures(value=value)
    if view.task.action_names:
        figures["policy"] = _policy(subject, view, times)
    if view.task.adversary_acts:
        figures["adversary"] = _adversarys_policy(subject, view, times)
    if view.task.has_decisions:
        moments = times if time is not None else _times_of_decisions(view.task, times)
        titles = {moment: f"Decision{_when(moment)}" for moment in moments}
        figures["decision"] = draw_decisions(subject, view, titles)
    figures |= {"paths": draw_bands(sample, view), "distribution": _late_states(sample, view)}
    if subject.history:
        figures["convergence"] = convergence(subject.history)
    return figures


def draw_policy(
    boxes: list[Axes], solution: Solution, view: View, time: float | None, title: str
) -> None:
    """As arrows where those can show it, or else each of its first coordinates in its own box."""
    if not view.task.action_names:
        return
    if _has_arrows(view):
        draw_arrows(boxes[0], solution, view, time, title)
        return
    plane = Plane.of(view, time, 80)
    actions = plane.read(solution.action)
    for box, k in zip(boxes, shown_actions(view), strict=False):
        draw_map(box, plane, actions[k], f"{title}: {view.task.action_names[k]}", cmap="coolwarm")


def _policy(solution: Solution, view: View, times: list[float | None]) -> Figure:
    count = 1 if _has_arrows(view) else len(shown_actions(view))
    figure, boxes = panels(count, len(times)) if len(times) > 1 else panels(1, count)
    for column, moment in enumerate(times):
        draw_policy(boxes[column :: len(times)], solution, view, moment, f"Policy{_when(moment)}")
    for first in range(0, len(boxes), len(times)):
        share_scales(boxes[first : first + len(times)])
    name_shown_actions(figure, view, view.axes if _has_arrows(view) else shown_actions(view))
    return figure


def _adversarys_policy(solution: Solution, view: View, times: list[float | None]) -> Figure:
    """A row for each of the first coordinates of its action, and a column for each time."""
    names = view.task.adversary_names[:MOST_ACTIONS]
    figure, boxes = panels(len(names), len(times))
    for column, moment in enumerate(times):
        plane = Plane.of(view, moment, 80)
        actions = plane.read(solution.adversary_action)
        for box, name, action in zip(boxes[column :: len(times)], names, actions, strict=False):
            draw_map(box, plane, action, f"Adversary{_when(moment)}: {name}", cmap="coolwarm")
    return figure


def _has_arrows(view: View) -> bool:
    """Whether each coordinate of the action pushes its own state, as a velocity or a force does."""
    task = view.task
    if len(view.axes) < 2 or task.actions.dim != task.domain.dim or not isinstance(task, Problem):
        return False
    if task.adversary_acts:
        return False
    t, x, a = task.examples()
    return bool(
        ((task.drift(t, x, a) - task.drift(t, x, a.roll(1, 0))) * (a - a.roll(1, 0)) >= 0).all()
    )


def _late_states(sample: Paths, view: View) -> Figure:
    """At the horizon; or without one, over the second half of the paths."""
    first = len(sample.t) // 2 if view.task.stationary else -1
    x = sample.x[:, first:].reshape(-1, view.task.domain.dim)
    law = Distribution(x, np.full(len(x), 1 / len(x)), sample.t[-1], view.task)
    when = f"over {sample.t[first]:.3g} ≤ t ≤ {law.t:.3g}" if view.task.stationary else None
    return draw_distribution(law, view.axes, view.ranges.diff(dim=0)[0].numpy(), when)


def _when(time: float | None) -> str:
    return "" if time is None else f" at t = {time:.3g}"


def _times(task: Task, given: Any) -> list[float | None]:
    if given is None:
        return [None] if task.stationary or task.domain.dim == 1 else [0.0, 0.9 * task.horizon]
    times = torch.atleast_1d(checks.as_tensor(given, "time: expected a number or a list of them"))
    if task.stationary and times.any():
        raise InputError("time: without a horizon every time looks the same. Drop it")
    listed = checks.array("time", times, "k").tolist()
    return [checks.number("time", time, at_least=0, at_most=task.horizon) for time in listed]


def _times_of_decisions(task: Task, usual: list[float | None]) -> list[float | None]:
    """The first and the last date on which something can be decided, or else the `usual` times."""
    if not (isinstance(task, Problem) and task.calendar):
        return usual
    agendas = zip(task.calendar.dates.tolist(), task.events.agendas(task.calendar), strict=True)
    dates = [date for date, one in agendas if one.impulses or one.may_stop or task.stoppable]
    # At the horizon the decision is seldom of interest.
    dates = [date for date in dates if date < task.horizon] or dates
    if task.intervenes:
        return list(dict.fromkeys([0.0, *dates[-1:]]))
    return list(dict.fromkeys([*dates[:1], *dates[-1:]]))


def convergence(history: list[dict[str, float]]) -> Figure:
    figure, (axes,) = panels(1, 1)
    clock = "transitions" if "transitions" in history[0] else "iteration"
    for key in dict.fromkeys(key for row in history for key in row if key != clock):
        points = [(row.get(clock, k), row[key]) for k, row in enumerate(history, 1) if key in row]
        axes.plot(*zip(*points, strict=True), label=key.replace("_", " "))
    if all(value > 0 for row in history for key, value in row.items() if key == "cost"):
        axes.set_yscale("log" if any(value > 0 for value in history[0].values()) else "linear")
    axes.set(xlabel=clock, title="Convergence")
    axes.legend()
    return figure
