"""The picture of where one waits, stops or moves the state at once."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from mdtorch.outputs.maps import Plane, draw_domain, panels
from mdtorch.outputs.view import View
from mdtorch.solution import Solution

COLOURS = {
    "wait": "#f2f2f2",
    "stop": "#e69f00",
    "move at once": "#56b4e9",
    "adversary stops": "#cc79a7",
}


def draw_decisions(solution: Solution, view: View, titles: dict[float | None, str]) -> Figure:
    """A panel for each time. Along one axis, a curve also shows where each state is moved to."""

    def kinds(t: Tensor, x: Tensor) -> Tensor:
        own = torch.where(solution.stops(t, x), 1, 2 * (solution.moves_to(t, x) != x).any(-1))
        return own + 3 * solution.adversary_stops(t, x) if view.task.adversary_may_stop else own

    figure, boxes = panels(1, len(titles))
    for (time, title), axes in zip(titles.items(), boxes, strict=True):
        plane = Plane.of(view, time, 100)
        found = plane.read(kinds)
        if plane.curves:
            _draw_strips(axes, plane, found, plane.read(solution.moves_to)[view.axes[0]])
        else:
            style = {"cmap": ListedColormap(list(COLOURS.values())), "vmin": -0.5, "vmax": 3.5}
            axes.pcolormesh(plane.across, plane.up, found, shading="nearest", **style)  # type: ignore[arg-type]
            draw_domain(axes, plane)
        shown = [item for kind, item in enumerate(COLOURS.items()) if (found == kind).any()]
        patches = [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in shown]
        axes.legend(handles=patches + axes.get_legend_handles_labels()[0], fontsize="small")
        axes.set_title(title)
    return figure


def _draw_strips(axes: Axes, plane: Plane, kinds: np.ndarray, targets: np.ndarray) -> None:
    """One strip for each of the plane's curves, the first at the bottom."""
    view, x, count = plane.view, plane.across[0], len(plane.curves)
    name, frame = view.name(view.axes[0]), axes.get_xaxis_transform()
    for row, strip in enumerate(kinds):
        for kind, colour in enumerate(COLOURS.values()):
            band = row / count + 0.01 * bool(row), (row + 1) / count
            axes.fill_between(x, *band, strip == kind, color=colour, transform=frame, zorder=0)
    axes.set(xlabel=name, xscale=view.scale(view.axes[0]), xlim=(x[0], x[-1]))
    if (targets != x).any():
        for label, row in zip(plane.curves, targets, strict=True):
            style = {"label": label} if count > 1 else {"color": "black"}
            axes.plot(x, row, ".", markersize=2, **style)  # type: ignore[arg-type]
        axes.set_ylabel(f"{name} afterwards")
    else:
        axes.set_yticks((np.arange(count) + 0.5) / count, plane.curves if count > 1 else [""])
        axes.set_ylim(0, 1)
