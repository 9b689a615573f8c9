"""Pictures of paths against time, and of the law of the state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mdtorch.outputs.distribution import Distribution
from mdtorch.outputs.maps import Plane, draw_domain, legible_range, panels
from mdtorch.outputs.paths import Paths
from mdtorch.outputs.view import View

LINES, BINS, MOST_ACTIONS = 4, 40, 4
NARROWEST = 0.1  # a histogram, as a share of the range of its coordinate
UNSEEN = 0.005  # a probability that a figure may leave out
FEW_POINTS = 10  # of a law that has no density
BANDS = {"90% of the paths": (0.05, 0.95), "50%": (0.25, 0.75)}


def draw_bands(sample: Paths, view: View) -> Figure:
    """The states and the actions that are shown, and the cost so far: quantiles and a few paths."""
    task, states = sample.problem, view.axes
    series = {task.state_names[axis]: sample.x[..., axis] for axis in states}
    taken = sample.action[:, [*range(len(sample.t) - 1), -2]]  # none is taken at the end
    series |= {task.action_names[k]: taken[..., k] for k in shown_actions(view)}
    names = task.adversary_names[:MOST_ACTIONS]
    series |= {name: sample.adversary_action[..., k] for k, name in enumerate(names)}
    running = sample.t <= sample.end_time[:, None]
    series = {name: np.where(running, values, np.nan) for name, values in series.items()}
    series[f"{task.stakes} so far"] = sample.accrued
    count, shown = len(series) + len(states) - 1, running.any(0)
    rows = -(-count // 3) if count != 4 else 2
    figure, boxes = panels(rows, -(-count // rows))
    for index, (axes, (name, values)) in enumerate(zip(boxes, series.items(), strict=False)):
        t, values = sample.t[shown], values[:, shown]
        period = _period(view, states[index]) if index < len(states) else np.inf
        for line in values[:LINES]:
            axes.plot(t, _broken(line, period), linewidth=0.8)
        for label, shares in BANDS.items():
            low, high = np.nanquantile(values, shares, axis=0)
            axes.fill_between(t, low, high, color="grey", alpha=0.25, linewidth=0, label=label)
        axes.plot(t, middle := np.nanmedian(values, 0), color="black", label="median")
        axes.update_datalim([(t[0], end) for end in legible_range(middle)])
        axes.set(xlabel="t", ylabel=name)
    boxes[0].legend(fontsize="small")
    if len(states) == 2:
        _draw_tracks(boxes[count - 1], sample, view)
        draw_domain(boxes[count - 1], Plane.of(view, 0.0, 120))
    for spare in boxes[count:]:
        spare.remove()
    name_shown_actions(figure, view, shown_actions(view))
    return figure


def draw_rivals(samples: dict[str, Paths]) -> Figure:
    """A few paths of each of some policies."""
    figure, (states, controls, costs) = panels(1, 3)
    for order, (name, sample) in enumerate(samples.items()):
        view, style = View.of(sample), dict[str, Any](color=f"C{order}", linewidth=1)
        _draw_tracks(states, sample, view, **style)
        states.lines[-1].set_label(name)
        controls.plot(sample.t, np.linalg.norm(sample.action[:LINES], axis=2).T, **style)
        costs.plot(sample.t, sample.accrued[:LINES].T, **style)
    if len(view.axes) == 2:
        draw_domain(states, Plane.of(view, 0.0, 120))
    states.legend()
    states.set_title("State")
    controls.set(xlabel="t", title="Size of the action")
    costs.set(xlabel="t", title=f"{view.task.stakes.title()} so far")
    return figure


def draw_distribution(
    law: Distribution, states: Sequence[int], spans: Any = None, when: str | None = None
) -> Figure:
    """For each of some coordinates, a histogram of its density and a stem for each point mass."""
    figure, boxes = panels(1, len(states))
    spans = np.nan_to_num(np.abs(law.mean), posinf=0) if spans is None else spans
    when = when or ("in the long run" if law.t == np.inf else f"at t = {law.t:.3g}")
    for axes, axis in zip(boxes, states, strict=True):
        finite = np.isfinite(law.x[:, axis])
        x, weights = law.x[finite, axis], law.weights[finite]
        values, which = np.unique(x, return_inverse=True)
        masses = np.bincount(which, weights)
        atoms = _are_atoms(masses) | (axis in law.problem.domain.discrete)
        spread, shown = ~atoms[which], masses[atoms].sum()
        if has_density := weights[spread].sum() > UNSEEN:
            edges = _bin_edges(x[spread], weights[spread], NARROWEST * spans[axis])
            mass = np.histogram(x[spread], edges, weights=weights[spread])[0]
            axes.stairs(mass / np.diff(edges), edges, fill=True, alpha=0.8)
            axes.set_ylabel("density")
            shown += mass.sum()
        if atoms.any():
            stems = axes.twinx() if has_density else axes
            stems.stem(values[atoms], masses[atoms], linefmt="C1-", basefmt=" ")
            stems.set(ylabel="probability", ylim=(0, None))
        axes.axvline(law.mean[axis], color="black", label=f"mean {law.mean[axis]:.3g}")
        axes.set(xlabel=law.problem.state_names[axis], title=f"Distribution {when}")
        axes.legend(title=f"{1 - shown:.0%} lies further out" if 1 - shown > UNSEEN else None)
    return figure


def _are_atoms(masses: np.ndarray) -> np.ndarray:
    """Whether each of some ordered points stands out, as a sample's or a grid's points do not."""
    padded = np.pad(masses, 1)
    alone = masses > 5 * np.maximum(padded[:-2], padded[2:])
    return (masses > 2 * UNSEEN) & (alone | (len(masses) <= FEW_POINTS))


def _bin_edges(x: np.ndarray, weights: np.ndarray, narrowest: float) -> np.ndarray:
    """Outliers are left out, or the bulk would fill a single bin."""
    shares, bins = [1e-3, 0.05, 0.95, 1 - 1e-3], min(BINS, int(len(x) ** 0.5))
    first, low, high, last = np.quantile(x, shares, weights=weights, method="inverted_cdf")
    ends = np.clip([first, last], low - (high - low), high + (high - low))
    ends += np.array([-0.5, 0.5]) * max(narrowest - np.ptp(ends), 0)
    edges = np.linspace(*legible_range(ends if ends.any() else ends + [-1, 1]), bins + 1)
    nodes = np.unique(x[(ends[0] <= x) & (x <= ends[1])])
    if not np.ptp(weights) or len(nodes) <= bins / 4 + 1:
        return edges
    halves = (nodes[1:] + nodes[:-1]) / 2  # unequal weights are a grid's, whose cells stay whole
    inner = halves[np.searchsorted(halves, edges[1:-1]).clip(max=len(halves) - 1)]
    return np.unique([edges[0], *inner, edges[-1]])


def shown_actions(view: View) -> Sequence[int]:
    """All of a few; or else those of the states that are shown, or the first."""
    count = len(view.task.action_names)
    if count <= MOST_ACTIONS:
        return range(count)
    return view.axes if count == view.task.domain.dim else range(MOST_ACTIONS)


def name_shown_actions(figure: Figure, view: View, shown: Sequence[int]) -> None:
    if len(shown) < (count := len(view.task.action_names)):
        figure.suptitle(f"{len(shown)} of the {count} actions")


def _draw_tracks(axes: Axes, sample: Paths, view: View, **style: Any) -> None:
    for x in sample.x[:LINES]:
        track = [_broken(x[:, axis], _period(view, axis)) for axis in view.axes]
        axes.plot(*[sample.t, *track][-2:], marker="o", markevery=[0], **{"linewidth": 1, **style})


def _period(view: View, axis: int) -> float:
    domain = view.task.domain
    return 2 * float(domain.radii[axis]) if domain.periodic[axis] else np.inf


def _broken(x: np.ndarray, period: float) -> np.ndarray:
    """With a gap where the path wraps round, in place of a line across the picture."""
    return np.where(abs(np.diff(x, prepend=x[0])) > period / 2, np.nan, x)
