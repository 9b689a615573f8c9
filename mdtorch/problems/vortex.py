"""A plane problem with no symmetry, for comparing solvers."""

from typing import Any

import torch
from torch import Tensor

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.registry import gallery
from mdtorch.support import checks


@gallery
def vortex(
    target: Any = (0.8, -0.5),
    rotation: float = 2.0,
    radius: float = 2.0,
    bound: float = 2.0,
    sigma: float = 0.6,
    control_cost: float = 0.1,
    horizon: float = 1.0,
    tau: float = 0.0,
) -> Problem:
    """Reach an off-centre target through a rotating current: b = a + rotation · (−x₂, x₁)."""
    goal, spin = checks.array("target", target, 2), checks.number("rotation", rotation)
    control_cost = checks.number("control_cost", control_cost, at_least=0)

    def miss(x: Tensor) -> Tensor:
        return (x - goal.to(x)).square().sum(-1)

    return Problem(
        domain=domains.Ball(dim=2, radius=radius),
        actions=actions.Ball(dim=2, radius=checks.number("bound", bound, above=0)),
        horizon=horizon,
        drift=lambda t, x, a: a + spin * torch.stack([-x[:, 1], x[:, 0]], -1),
        diffusion=checks.number("sigma", sigma, at_least=0),
        running_cost=lambda t, x, a: control_cost * a.square().sum(-1) + miss(x) / 2,
        terminal_cost=miss,
        tau=tau,
    )
