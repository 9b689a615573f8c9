"""Swinging a pendulum up, with a periodic angle that has no noise of its own."""

import math

import torch

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.registry import gallery
from mdtorch.support import checks


@gallery
def pendulum(
    gravity: float = 2.0, sigma: float = 1.0, effort: float = 0.5, horizon: float = 3.0
) -> Problem:
    """The state is the angle θ from upright and its speed ω, on which the torque and noise act."""
    gravity, effort = checks.number("gravity", gravity), checks.number("effort", effort, above=0)
    return Problem(
        domain=domains.Box([-math.pi, -math.inf], [math.pi, math.inf], boundary="periodic"),
        actions=actions.Space(1),
        horizon=checks.number("horizon", horizon, above=0),
        drift=lambda t, x, a: torch.stack([x[:, 1], gravity * x[:, 0].sin() + a[:, 0]], -1),
        diffusion=[[0.0], [checks.number("sigma", sigma, at_least=0)]],
        running_cost=lambda t, x, a: (
            1 - x[:, 0].cos() + x[:, 1] ** 2 / 20 + effort * a[:, 0] ** 2 / 2
        ),
        terminal_cost=lambda x: 0 * x[:, 0],
        start=lambda n: torch.tensor([math.pi, 2.0]) * (2 * torch.rand(n, 2) - 1),
    )
