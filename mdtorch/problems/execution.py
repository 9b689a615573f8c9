"""Almgren and Chriss's sale of a holding, in which the policy rests on a hundredth of the value."""

import math

import torch
from torch import Tensor

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.registry import gallery
from mdtorch.support import ValueFunction, checks


@gallery
def execution(
    price: float = 20.0, impact: float = 0.05, urgency: float = 0.2, penalty: float = 1.0
) -> Problem:
    """The state is the holding q and the price p. Selling at the rate a earns a(p − impact · a),
    holding costs urgency · q², and what is left at T fetches q(p − penalty · q).
    """
    price, impact = checks.number("price", price, above=0), checks.number("impact", impact, above=0)
    urgency = checks.number("urgency", urgency, above=0)
    penalty = checks.number("penalty", penalty, at_least=0)
    middle, reach = torch.tensor([1.0, price]), torch.tensor([0.5, price / 20])
    return Problem(
        domain=domains.Space(2),
        actions=actions.Space(1),
        horizon=1.0,
        drift=lambda t, x, a: torch.cat([-a, torch.zeros_like(a)], -1),
        diffusion=[[0.0], [price / 20]],
        running_reward=lambda t, x, a: (
            a[:, 0] * (x[:, 1] - impact * a[:, 0]) - urgency * x[:, 0] ** 2
        ),
        terminal_reward=lambda x: x[:, 0] * (x[:, 1] - penalty * x[:, 0]),
        start=lambda n: middle + reach * (2 * torch.rand(n, 2) - 1),
    )


def execution_value(price: float, impact: float, urgency: float, penalty: float) -> ValueFunction:
    """V = qp − k q², where k relaxes from the penalty at T to √(impact · urgency)."""
    steady = math.sqrt(impact * urgency)

    def value(t: Tensor, x: Tensor) -> Tensor:
        gap = (penalty - steady) / (penalty + steady) * (-2 * steady / impact * (1 - t)).exp()
        return x[:, 0] * (x[:, 1] - steady * (1 + gap) / (1 - gap) * x[:, 0])

    return value
