"""The pictures of an equilibrium: its unknowns, and the search that found them."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mdtorch.outputs.maps import panels
from mdtorch.solution.equilibrium import Curve, Equilibrium, named

MOST_PANELS = 3  # More unknowns than this share one.
MOST_LABELS = 12


def draw_unknowns(found: Equilibrium) -> Figure:
    """A path against time, or numbers against the trials that led to them."""
    names = list(named(np.array(found.verdict.errors)))
    if isinstance(found.unknowns, Curve):
        across, values = found.unknowns.times.numpy(), found.unknowns.values.numpy()
        label, marker = "t", ""
    else:
        across = np.arange(1, len(found.history) + 1)
        values = np.array([[row[name] for name in names] for row in found.history])
        label, marker = "trial", "o"

    is_crowded = len(names) > MOST_PANELS
    figure, boxes = panels(1, 1 if is_crowded else len(names))
    for k, name in enumerate(names):
        box = boxes[0 if is_crowded else k]
        box.plot(across, values[:, k], marker=marker, label=name)
        box.set(xlabel=label, title="Unknowns" if is_crowded else f"Unknown {name}")
        if marker:
            box.xaxis.set_major_locator(MaxNLocator(integer=True))
    if is_crowded and len(names) <= MOST_LABELS:
        boxes[0].legend(ncols=2, fontsize="small")
    return figure


def draw_search(found: Equilibrium) -> Figure:
    """The condition's miss in each trial, by its effort. A refused trial is a dotted line."""
    figure, (box,) = panels(1, 1)
    numbers = np.arange(1, len(found.history) + 1)
    misses, efforts = (np.array([row[key] for row in found.history]) for key in ("miss", "effort"))
    for effort in np.unique(efforts):
        chosen = efforts == effort
        box.plot(numbers[chosen], misses[chosen], "o-", label=f"effort {effort:g}")
    for k, number in enumerate(numbers[np.isnan(misses)]):
        box.axvline(number, color="grey", linestyle=":", label=None if k else "refused")
    if (misses > 0).any():
        box.set_yscale("log")
    box.xaxis.set_major_locator(MaxNLocator(integer=True))
    box.set(xlabel="trial", ylabel="miss of the condition", title="Convergence")
    box.legend()
    return figure
