"""Unwinding several positions under one limit on the speed of trading."""

import torch

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.registry import gallery
from mdtorch.support import checks


@gallery
def liquidation(
    assets: int = 3,
    rate_limit: float = 3.0,
    impact: float = 0.1,
    risk_aversion: float = 1.0,
    correlation: float = 0.5,
    flow: float = 0.3,
    leftover_cost: float = 1.0,
) -> Problem:
    """Positions x start at 1, are sold at rates a ≥ 0 with Σa ≤ rate_limit, and are jostled by
    clients' orders: dx = −a dt + flow dW. Trading costs Σ impactᵢ aᵢ², more for later assets,
    and holding costs risk_aversion · xᵀCx. What is left at T, or on leaving the limits
    −0.5 < x < 1.5, costs leftover_cost |x|².
    """
    d = checks.integer("assets", assets, at_most=20)
    rho = checks.number("correlation", correlation, at_least=0, at_most=1)
    impacts = checks.number("impact", impact, at_least=0) * torch.linspace(1, 2, d).double()
    correlations = (1 - rho) * torch.eye(d).double() + rho
    risk = checks.number("risk_aversion", risk_aversion, at_least=0) * correlations
    leftover_cost = checks.number("leftover_cost", leftover_cost, at_least=0)
    limits = [0.0] * d + [checks.number("rate_limit", rate_limit, above=0)]
    return Problem(
        domain=domains.Box([-0.5] * d, [1.5] * d),
        actions=actions.Polytope(torch.cat([-torch.eye(d), torch.ones(1, d)]), limits),
        horizon=1.0,
        drift=lambda t, x, a: -a,
        diffusion=checks.number("flow", flow, at_least=0),
        running_cost=lambda t, x, a: a.square() @ impacts.to(a) + (x @ risk.to(x) * x).sum(-1),
        terminal_cost=lambda x: leftover_cost * x.square().sum(-1),
        start=[1.0] * d,
    )
