"""Functions of the state, drawn as curves or on a plane. No pyplot, so no display is needed."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from scipy.ndimage import binary_fill_holes, distance_transform_edt, gaussian_filter
from torch import Tensor

from mdtorch.outputs.view import TIME, View
from mdtorch.solution import Solution

ALIKE = 3.0  # the most by which the lengths of two axes differ if they share a scale
LEAST_RANGE = 0.02  # of a quantity's size, or a constant's rounding errors would fill the picture
VISITED = 0.995  # the share of the visits whose region is not faded


@dataclass(frozen=True)
class Plane:
    """The points of a view at one time, as a table whose columns run along its first axis.

    Its rows are a second axis, or all times, or else the `curves` with these labels.
    """

    view: View
    across: np.ndarray
    up: np.ndarray
    vertical: int  # the coordinate that tells the rows apart
    t: Tensor
    x: Tensor
    curves: list[str]

    @classmethod
    def of(cls, view: View, time: float | None, size: int) -> "Plane":
        """No `time` means the start, or in one dimension all times."""
        task, first, curves = view.task, view.axes[0], []
        if len(view.axes) == 2:
            vertical, up = view.axes[1], view.ticks(view.axes[1], size)
        elif time is None and not (view.curves or task.stationary or task.domain.dim > 1):
            vertical, up = TIME, torch.linspace(0, task.horizon, size).double()
        else:
            vertical, values = view.curves or (TIME, [time or 0.0])
            up = torch.tensor(values, dtype=torch.float64)
            curves = [f"{view.name(vertical)} = {value:.4g}" for value in values]
        across = view.ticks(first, 4 * size if curves else size)
        across, up = torch.meshgrid(across, up, indexing="xy")
        x = view.held.repeat(*up.shape, 1)
        x[..., first] = across
        if vertical != TIME:
            x[..., vertical] = up
        t = up if vertical == TIME else torch.full_like(up, time or 0.0)
        return cls(view, across.numpy(), up.numpy(), vertical, t, x, curves)

    @property
    def depth(self) -> np.ndarray:
        """Negative outside the domain."""
        outline = self.view.task.domain.outline(self.x.flatten(0, 1))
        return outline.amin(1).view(self.up.shape).numpy()

    def read(self, query: Callable[[Tensor, Tensor], Tensor]) -> np.ndarray:
        """Shape (rows, columns), or for a vector (its size, rows, columns)."""
        table = query(self.t, self.x)
        found = (table.movedim(2, 0) if table.ndim == 3 else table).numpy()
        return np.ma.masked_where(np.broadcast_to(self.depth < 0, found.shape), found)

    def crowding(self) -> np.ndarray | None:
        """Above 1 where the paths go, if the answers hold only there."""
        if self.view.visits is None or len(self.view.axes) < 2 or len({*self.up.shape}) > 1:
            return None
        ticks, size = (self.up[:, 0], self.across[0]), len(self.up)
        cells = zip(ticks, self.view.visits[:, self.view.axes[::-1]].T, strict=True)
        rows, columns = (np.searchsorted(one, x).clip(max=size - 1) for one, x in cells)
        counts = np.bincount(rows * size + columns, minlength=size**2).reshape(size, size)
        density = gaussian_filter(counts.astype(float), size / 20)
        crowding = density / (np.quantile(density[rows, columns], 1 - VISITED) / 2)
        return np.where(binary_fill_holes(crowding > 1) & (crowding <= 1), 2, crowding)


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 * columns, 4.0 * rows), dpi=100, layout="tight")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_map(axes: Axes, plane: Plane, values: np.ndarray, title: str, **style: Any) -> None:
    axes.set_title(title, parse_math=False)
    if plane.curves:
        _draw_curves(axes, plane, values)
        return
    crowding = plane.crowding()
    trusted = values if crowding is None else np.ma.masked_where(crowding < 1, values)
    style.setdefault("norm", colour_scale(trusted))
    mesh = axes.pcolormesh(plane.across, plane.up, _spread(values), shading="nearest", **style)
    axes.figure.colorbar(mesh, ax=axes)
    if crowding is not None and crowding.min() < 1:
        axes.contourf(plane.across, plane.up, crowding, [-1, 1], colors="white", alpha=0.75)
    draw_domain(axes, plane)


def draw_zero_level(axes: Axes, plane: Plane, values: np.ndarray) -> None:
    """The level V = 0, which is the edge of a safe set, if V takes both signs."""
    if not values.min() < 0 < values.max():
        return
    style: dict[str, Any] = {"color": "red", "linewidth": 1.5, "label": "V = 0"}
    if plane.curves:
        axes.axhline(0, **style)
    else:
        axes.contour(plane.across, plane.up, values, [0], colors="red", linewidths=1.5)
        axes.plot([], [], **style)
    axes.legend(fontsize="small")


def draw_domain(axes: Axes, plane: Plane) -> None:
    """Blank out what is outside, draw the boundary, and label and scale the axes."""
    view, depth = plane.view, plane.depth
    if depth.min() < 0:
        axes.contourf(plane.across, plane.up, depth, [2 * depth.min(), 0], colors="white")
        if depth.max() > 0:
            axes.contour(plane.across, plane.up, depth, [0], colors="black", linewidths=1)
    scales = [view.scale(axis) for axis in view.axes] + ["linear"]
    axes.set(xscale=scales[0], yscale=scales[1], ylabel=view.name(plane.vertical))
    axes.set(xlabel=view.name(view.axes[0]), xlim=plane.across[0, [0, -1]])
    axes.set_ylim(*plane.up[[0, -1], 0])
    shape = np.ptp(plane.across) / np.ptp(plane.up)
    if len(view.axes) > 1 and view.task.domain.bounded and 1 / ALIKE <= shape <= ALIKE:
        axes.set_aspect("equal")


def colour_scale(values: np.ndarray) -> Normalize:
    """Logarithmic when the values span decades."""
    if not np.ma.count(values):
        return Normalize(0, 1)
    bulk = np.quantile(np.ma.compressed(values), [0.01, 0.99])
    values = values if np.ptp(values) < 3 * np.ptp(bulk) else values.clip(*bulk)  # a lone spike
    low, high = legible_range(values)
    if not _spans_decades(values):
        return Normalize(low, high)
    return LogNorm(low, high) if low > 0 else SymLogNorm(-high, vmin=low, vmax=high)


def share_scales(boxes: list[Axes]) -> None:
    """Give pictures of one quantity the same colours, and arrows of the same scale."""
    drawn = [one for box in boxes for one in box.collections]
    meshes = [one for one in drawn if isinstance(one, QuadMesh)]
    if len(meshes) < 2:
        return
    norms: list[Any] = [mesh.norm for mesh in meshes]
    shared = copy.copy(norms[0]) if len({type(norm) for norm in norms}) == 1 else Normalize()
    shared.vmin, shared.vmax = min(norm.vmin for norm in norms), max(norm.vmax for norm in norms)
    for mesh in meshes:
        mesh.set_norm(shared)
    arrows: list[Any] = [one for one in drawn if isinstance(one, Quiver)]
    for one in arrows:
        one.scale = max(other.scale for other in arrows)


def legible_range(values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    lacking = max(LEAST_RANGE * max(-low, high) - (high - low), 0) / 2
    return low - lacking, high + lacking


def draw_arrows(axes: Axes, solution: Solution, view: View, time: float | None, title: str) -> None:
    """The length of an action that has a coordinate for each state, with arrows for those shown."""
    fine, coarse = (Plane.of(view, time, size) for size in (80, 17))
    length = np.ma.sqrt((fine.read(solution.action) ** 2).sum(0))
    names = ", ".join(view.task.action_names[axis] for axis in view.axes)
    style: dict[str, Any] = {"cmap": "YlOrBr", "norm": Normalize(vmin=0), "alpha": 0.8}
    draw_map(axes, fine, length, f"{title}: |a|, and ({names})", **style)
    arrows = coarse.read(solution.action)[list(view.axes)]
    if np.ma.count(arrows) and (longest := float(np.hypot(*arrows).max())) > 0:
        axes.quiver(coarse.across, coarse.up, *arrows, pivot="mid", scale=18 * longest)


def _draw_curves(axes: Axes, plane: Plane, values: np.ndarray) -> None:
    view, axis = plane.view, plane.view.axes[0]
    for label, row in zip(plane.curves, values, strict=True):
        axes.plot(
            plane.across[0], row, label=label, marker="." * (axis in view.task.domain.discrete)
        )
    axes.set(xlabel=view.name(axis), xscale=view.scale(axis), xlim=view.ranges[:, axis].tolist())
    if (
        np.ma.count(values)
        and _spans_decades(values)
        and (view.logarithmic[axis] or values.max() < 0)
    ):
        axes.set_yscale("symlog", linthresh=abs(values).min())
    elif np.ma.count(values):
        axes.update_datalim([(plane.across[0, 0], end) for end in legible_range(values)])
    if view.curves:
        axes.legend()


def _spread(values: np.ndarray) -> np.ndarray:
    """Cells outside get the nearest value inside, so that colour reaches the boundary's line."""
    outside = np.ma.getmaskarray(values)
    if outside.all() or not outside.any():
        return values
    return values[tuple(distance_transform_edt(outside, return_indices=True)[1])]


def _spans_decades(values: np.ndarray) -> bool:
    """All over, and not just where it falls to 0 at an edge."""
    low, high = np.quantile(np.ma.compressed(values), [0.05, 0.95])
    one_sign = values.min() > 0 or values.max() < 0
    return bool(
        one_sign
        and (0 < 30 * low < high or low < 30 * high < 0)
        and abs(values).min() > 1e-3 * min(abs(low), abs(high))
    )
