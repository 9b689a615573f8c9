"""A wider network for the last attempt, when more iterations have stopped helping."""

import dataclasses
from statistics import median

from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.model import GalerkinModel, GalerkinSolution
from mdtorch.solvers.interface import Context
from mdtorch.support.randomness import seeded

WIDENING = 1.35


def has_stalled(context: Context, iterations: int) -> bool:
    """Whether a second run of so many iterations failed to halve the loss."""
    assert context.checkpoint
    losses = [row["critic_loss"] for row in context.checkpoint["history"]]
    first, second = (median(losses[end - 10 : end]) for end in (iterations, 2 * iterations))
    return second > first / 2


def widened(context: Context, problem: Problem, width: int) -> Context:
    """The same checkpoint, with the same V in a network of this width."""
    assert context.checkpoint
    state, training = context.checkpoint["state"], context.checkpoint["training"]
    old_width, depth = state["blueprint"]["value"]
    if old_width >= width:
        return context
    blueprint = {**state["blueprint"], "value": [width, depth]}
    with seeded(context.seed, 3):
        network = GalerkinModel(problem, blueprint).network.mlp
    network.embed(GalerkinSolution.restore(GalerkinModel, problem, state).model.network.mlp)

    names = [f"{owner}.network.mlp.weights" for owner in ("model", "critic")]
    module = training["module"] | dict.fromkeys(names, network.weights.data)
    fitters = [{**fitter, "state": {}} for fitter in training["fitters"]]  # Adam's are too narrow
    changes = {
        "state": {"blueprint": blueprint},
        "training": {"module": module, "fitters": fitters},
    }
    return dataclasses.replace(context, checkpoint=context.checkpoint | changes)
