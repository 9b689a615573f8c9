"""A wider network for the last attempt, when more iterations have stopped helping."""

import dataclasses
from statistics import median
from typing import Any

from mdtorch.equation import Equation
from mdtorch.solvers.galerkin.model import build_model
from mdtorch.solvers.interface import Context
from mdtorch.solvers.neural import restored
from mdtorch.support import seeded

WIDENING = 1.35


def has_stalled(context: Context, iterations: int) -> bool:
    """Whether a second run of so many iterations failed to halve the loss."""
    assert context.checkpoint
    losses = [row["critic_loss"] for row in context.checkpoint["history"]]
    first, second = (median(losses[end - 10 : end]) for end in (iterations, 2 * iterations))
    return second > first / 2


def last_loss(context: Context) -> float:
    assert context.checkpoint
    return median(row["critic_loss"] for row in context.checkpoint["history"][-10:])


def widened(context: Context, equation: Equation, width: int) -> Context:
    """The same checkpoint, with the same V in a network of this width."""
    assert context.checkpoint
    state, training = context.checkpoint["state"], context.checkpoint["training"]
    old = state["blueprint"]
    if "wide" in old:
        old_width, change = old["wide"]["width"], {"wide": old["wide"] | {"width": width}}
    else:
        old_width, change = old["value"][0], {"value": [width, old["value"][1]]}
    if old_width >= width:
        return context
    with seeded(context.seed, 3):
        network: Any = build_model(equation, old | change).network
    network.embed(restored(build_model, equation, state).network)

    module = {name: part for name, part in training["module"].items() if ".network." not in name}
    for owner in ("model", "critic"):
        module |= network.state_dict(prefix=f"{owner}.network.")
    fitters = [{**fitter, "state": {}} for fitter in training["fitters"]]  # theirs are too narrow
    training = {"module": module, "fitters": fitters}
    changes = {"state": state | {"blueprint": old | change}, "training": training}
    return dataclasses.replace(context, checkpoint=context.checkpoint | changes)
