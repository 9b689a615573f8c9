"""Which critic suits a problem."""

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.truncation import around_start
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.support.calculus import dot

FEW = 4  # dimensions, or features, of which the residual critic's network holds any function


def choose_critic(problem: Problem, settings: Settings) -> str:
    """The residual critic is the more accurate, wherever its small network can hold V."""
    if unfit := sorted(problem.domain.kinds & {"periodic", "constrain"}):
        if settings.critic == "martingale":
            raise InputError(
                f"critic: the martingale critic takes no boundary={unfit[0]!r}. Drop it"
            )
        return "residual"
    if settings.critic:
        return settings.critic
    asks_for_residual = (settings.optimizer, settings.depth) != (Settings.optimizer, Settings.depth)
    if asks_for_residual or problem.domain.dim <= FEW or problem.start is None:
        return "residual"
    # It also copes better with walls and jumps, so with those it yields only to a sign of need.
    plain = not (problem.domain.absorbs or problem.roughness.jumps)
    return "martingale" if plain or _has_many_features(problem) else "residual"


def _has_many_features(problem: Problem) -> bool:
    """Whether V's first move needs more than g, the squares and a few directions."""
    time, x, gradient, turn = short_time_expansion(around_start(problem))
    turn = time * turn
    along_g = gradient * (dot(turn, gradient) / (dot(gradient, gradient) + 1e-300))[:, None]
    unexplained = min(_beyond_a_few(x, rest) for rest in (turn, turn - along_g))
    return unexplained > 0.003 * float(turn.square().sum()) + 1e-12 * float(gradient.square().sum())


def _beyond_a_few(x: Tensor, gradients: Tensor) -> float:
    x, gradients = x - x.mean(0), gradients - gradients.mean(0)
    gradients = gradients - x * (x * gradients).sum(0) / (x.square().sum(0) + 1e-300)
    return float(torch.linalg.svdvals(gradients)[FEW - 1 :].square().sum())
