"""The second player of a zero-sum game, as its user writes it, and the checks on it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.pair import ADVERSARY, Pair
from mdtorch.errors import InputError
from mdtorch.problem.constraint import on_faces
from mdtorch.problem.dynamics import Dynamics
from mdtorch.support import ValueFunction

ROUNDING = 1e-6  # Of the stopping costs, by which they may cross.
NEGLIGIBLE = 1e-4  # Of what moves the state inside the domain.


@dataclass(frozen=True)
class Adversary:
    """A second player, who wants the opposite. It sees the action before it chooses its own.

    Args:
        actions: its set. Every function that takes `a` then takes its action `w`, of shape (n, q),
            after that.
        stop_cost, stop_reward: a number, or a function of (t, x) with shape (n,). It may end the
            game at any time, and you then pay or earn that much.
    """

    actions: Any = None
    stop_cost: Any = None
    stop_reward: Any = None


def checked_adversary(given: Any) -> Adversary:
    """The one that was given, or for None one that can do nothing."""
    if given is None:
        return Adversary()
    if not isinstance(given, Adversary):
        raise InputError(
            f"adversary: expected an md.Adversary; got {type(given).__name__}. For a set of its "
            "actions, write md.Adversary(actions)"
        )
    if all(part is None for part in vars(given).values()):
        raise InputError("adversary: it can do nothing. Give it actions or a stop_cost, or drop it")
    return given


def require_ordered(
    stakes: str, own: ValueFunction, opposed: ValueFunction, t: Tensor, x: Tensor
) -> None:
    """Refuse stopping costs under which each player would hurry to stop before the other."""
    mine = own(t, x)
    theirs = opposed(t, x)
    crossed = theirs - mine > ROUNDING * (mine.abs() + mine.abs().mean())
    if crossed.any():
        side = "above" if stakes == "cost" else "below"
        raise InputError(
            f"stop_{stakes}, adversary.stop_{stakes}: they cross. At t = {t[crossed][0]:.4g}, "
            f"x = {x[crossed][0].numpy().round(4)} the adversary's is {side} your own, so each "
            "player would want to stop first. Check their signs, or clamp one by the other"
        )


def require_own_constraints(problem: Dynamics) -> None:
    """Refuse an adversary that moves the state across a constraining side.

    The constraint would then bind the adversary too, who has no reason to keep it.
    """
    pair = problem.actions
    if not (isinstance(pair, Pair) and problem.domain.constrains):
        return
    faces = problem.domain.constraints
    which, t, x, u = on_faces(problem)
    a, _ = pair.split(u)
    _, inside, anywhere = problem.examples()

    def across(x: Tensor, w: Tensor) -> Tensor:
        """The drift and the size of the noise across each point's face."""
        both = torch.cat([a, w], 1)
        noise = problem.sigma(t, x, both).norm(dim=2)[:, faces.axes].expand(len(x), -1)
        found = torch.stack([faces.along(problem.drift(t, x, both)), noise])
        return found[:, torch.arange(len(x)), which]

    w = pair.split(anywhere)[ADVERSARY]
    change = (across(x, w) - across(x, w.roll(1, 0))).abs()
    moved = (change > NEGLIGIBLE * across(inside, w).abs().mean(1, keepdim=True)).any(0)
    if moved.any():
        face = which[moved][0]
        raise InputError(
            f"boundary: the adversary moves the state across the constraining side at "
            f"{problem.state_names[faces.axes[face]]} = {faces.places[face]:g}. Let its effect "
            "vanish there, or make that side 'reflect', or an 'exit' with a cost"
        )
