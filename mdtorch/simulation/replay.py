"""Transitions for the model-free learners: gathered to a budget, kept and drawn again."""

import math

import torch

from mdtorch.simulation.episodes import Behaviour, Simulator, Transitions

TRANSITIONS = 2_000_000  # a learner's budget, unless the user sets one


def remember(replay: Transitions | None, fresh: Transitions, capacity: int) -> Transitions:
    """The newest `capacity` transitions. `replay` is untouched, so a checkpoint can share it."""
    if replay is None or len(fresh.t) >= capacity:
        return Transitions.join([fresh.rows(slice(-capacity, None))])
    return Transitions.join([replay.rows(slice(len(fresh.t) - capacity, None)), fresh])


def draw(replay: Transitions, n: int) -> Transitions:
    return replay.rows(torch.randint(len(replay.t), (n,)))


def gather(simulator: Simulator, behaviour: Behaviour, wanted: int) -> Transitions:
    """Exactly `wanted` transitions, of episodes that may end early."""
    parts, count, length = [], 0, float(simulator.steps)
    while count < wanted:
        fresh, totals = simulator.play(behaviour, math.ceil((wanted - count) / length))
        parts.append(fresh)
        count, length = count + len(fresh.t), len(fresh.t) / len(totals)
    # The surplus goes at random, or it would always be the last steps.
    return Transitions.join(parts).rows(torch.randperm(count)[:wanted])
