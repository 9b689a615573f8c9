"""What a figure shows: which coordinates, over which ranges, with the others held where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.outputs.paths import Paths, simulated_paths
from mdtorch.problem import Problem, Task
from mdtorch.simulation import refinement
from mdtorch.solution import Solution
from mdtorch.support import checks, seeded

PATHS, STEPS, CURVES = 256, 50, 4
TAIL, MARGIN = 0.005, 0.08  # the share of the visits left out on each side, and of their range
NEAR = 0.3  # of that range: a side so near is shown
DECADES = 100.0  # the ratio of an axis's ends beyond which it may be logarithmic
TIME = -1  # its number among the coordinates


@dataclass(frozen=True)
class View:
    task: Task
    axes: tuple[int, ...]  # one or two coordinates
    ranges: Tensor  # a low and a high row
    logarithmic: Tensor
    held: Tensor
    visits: np.ndarray | None  # states on the paths, where the answers hold only near those
    curves: tuple[int, list[float]] | None = None  # a coordinate or TIME, and some values of it

    @classmethod
    def of(cls, sample: Paths, axes: Any = None, ranges: Any = None, curves: Any = None) -> "View":
        task = sample.problem
        visits = sample.x[sample.t <= sample.end_time[:, None]]
        starts = torch.from_numpy(sample.x[:, 0])
        if isinstance(task, Problem) and (task.moves_at_will or task.calendar):
            # Paths may leave their start at once.
            starts = torch.cat([starts, seeded(0)(task.sample_start)(PATHS)])
        box, logarithmic = _region(task, torch.from_numpy(visits), starts)
        for axis, ends in _by_axis(task, "ranges", ranges).items():
            if axis == TIME or len(ends) != 2 or not ends[0] < ends[1]:
                raise InputError(f"ranges: expected (low, high) for states; got {ranges}")
            box[:, axis], logarithmic[axis] = torch.tensor(ends), False
        family = _by_axis(task, "curves", curves) or _usual_curves(task, axes, box)
        shown = shown_axes(task, axes, list(family))
        sparse = not task.domain.bounded and not ranges
        held, first = _held(task), next(iter(family.items()), None)
        return cls(task, shown, box, logarithmic, held, visits if sparse else None, first)

    def ticks(self, axis: int, size: int) -> Tensor:
        low, high = self.ranges[:, axis]
        if (values := self.task.domain.discrete.get(axis)) is not None:
            return values[(low <= values) & (values <= high)].sort().values
        share = torch.linspace(1e-6, 1 - 1e-6, size, dtype=torch.float64)
        return low * (high / low) ** share if self.logarithmic[axis] else low.lerp(high, share)

    def scale(self, axis: int) -> str:
        return "log" if self.logarithmic[axis] else "linear"

    def name(self, axis: int) -> str:
        return "t" if axis == TIME else self.task.state_names[axis]


@torch.no_grad()
def sample_paths(solution: Solution) -> Paths:
    """As many and as fine as a figure needs."""
    if solution.hold:
        return simulated_paths(solution, PATHS if isinstance(solution.problem, Problem) else 16)
    factor = refinement(solution.equation, solution.choice_at, STEPS // 2)
    count = PATHS if solution.problem.actions.size <= 100 else PATHS // 4  # each is then dear
    return simulated_paths(solution, count, steps=STEPS * min(2 * factor, 16))


def shown_axes(task: Task, axes: Any, curves: Sequence[int] = ()) -> tuple[int, ...]:
    moving_first = task.domain.static.long().argsort(stable=True).tolist()
    shown = tuple(axis for axis in moving_first if axis not in curves)[: 2 - len(curves)]
    if axes is not None:
        listed = list(axes) if np.iterable(axes) and not isinstance(axes, str) else [axes]
        shown = tuple(_axis(task, "axes", one) for one in listed)
    used = [*shown, *curves]
    if not shown or TIME in shown or len(used) > 2 or len({*used}) < len(used):
        raise InputError(
            "axes, curves: expected one or two different coordinates of the state to show, or one "
            f"with curves for one other; got the axes {axes}, and curves for {len(curves)}"
        )
    return shown


def _usual_curves(task: Task, axes: Any, box: Tensor) -> dict[int, list[float]]:
    """A few values of the first static axis, unless two axes are asked for."""
    shown = shown_axes(task, axes)[: 1 if axes is None else 2]
    static = [axis for axis in task.domain.static.nonzero()[:, 0].tolist() if axis not in shown]
    if len(shown) == 2 or not static:
        return {}
    spread = torch.linspace(0, 1, CURVES, dtype=torch.float64)[:, None]
    return {
        static[0]: task.domain.snap(box[0].lerp(box[1], spread))[:, static[0]].unique().tolist()
    }


def _region(task: Task, visits: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The domain along an axis where it has two ends, and otherwise what the paths cover."""
    limits, finite = torch.stack(task.domain.limits()), visits.nan_to_num(0, 0, 0)
    low, middle, high = torch.tensor(np.quantile(finite.numpy(), [TAIL, 0.5, 1 - TAIL], axis=0))
    low, high = low.minimum(starts.amin(0)), high.maximum(starts.amax(0))
    span = (high - low).maximum(0.02 * task.domain.radii.minimum(1 + middle.abs()))
    logarithmic = (limits[0] == 0) & (high > DECADES * low) & (high > 10 * middle) & (low > 0)
    box = torch.stack([low - MARGIN * span * ~logarithmic, high + MARGIN * span])
    chart = task.domain.chart
    solved = box.clamp(chart.low, chart.high)
    box = torch.where(solved[0] < solved[1], solved, box)
    # A side that the solution stops short of is one where V may be infinite.
    shown = ((box - limits).abs() < NEAR * span) & ~task.domain.artificial_sides(chart)
    shown |= limits.isfinite().all(0) & ~task.domain.artificial_sides(chart)
    return torch.where(shown, limits, box), logarithmic & ~shown[0]


@seeded(0)
def _held(task: Task) -> Tensor:
    """The middle of the start or, if that is outside the domain, one of its states."""
    if not isinstance(task, Problem) or task.start is None:
        return task.domain.snap(task.domain.chart.from_unit(0 * task.domain.centre[None]))[0]
    starts = task.start if isinstance(task.start, Tensor) else task.sample_start(4096)
    middle = task.domain.snap(starts.mean(0, True))
    return middle[0] if task.domain.contains(middle) else starts[0]


def _by_axis(task: Task, name: str, given: Any) -> dict[int, list[float]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name}: expected a dict from coordinates to numbers; got {given!r}")
    pairs = (given or {}).items()
    return {_axis(task, name, key): checks.array(name, one, "k").tolist() for key, one in pairs}


def _axis(task: Task, name: str, given: Any) -> int:
    if not isinstance(given, str):
        return checks.integer(name, given, at_least=0, at_most=task.domain.dim - 1)
    names = task.state_names
    return names.index(given) if checks.option(name, given, [*names, "t"]) in names else TIME
