"""The paper's linear-quadratic example."""

from typing import Any

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.registry import gallery
from mdtorch.support import checks


@gallery
def linear_quadratic(
    m1: Any = ((0.0, 1.0), (-1.0, 0.2)),
    m2: Any = ((0.6, 0.1), (0.1, 0.4)),
    m3: Any = ((1.0, 0.3), (0.3, 0.5)),
    n: Any = ((1.0, 0.0), (0.5, 1.0)),
    radius: float = 2.0,
    bound: float = 1.0,
    horizon: float = 1.0,
    tau: float = 0.0,
) -> Problem:
    """b = M₁x + Na with |a| ≤ bound, σ = M₂, f = (|x|² + |a|²)/2, g = xᵀM₃x, on a ball."""
    gain = checks.array("n", n, "d", "p")
    dim, controls = gain.shape
    flow, final = checks.array("m1", m1, dim, dim), checks.array("m3", m3, dim, dim)
    return Problem(
        domain=domains.Ball(dim=dim, radius=radius),
        actions=actions.Ball(dim=controls, radius=checks.number("bound", bound, above=0)),
        horizon=horizon,
        drift=lambda t, x, a: x @ flow.T.to(x) + a @ gain.T.to(a),
        diffusion=checks.array("m2", m2, dim, "m"),
        running_cost=lambda t, x, a: (x.square().sum(-1) + a.square().sum(-1)) / 2,
        terminal_cost=lambda x: ((x @ final.to(x)) * x).sum(-1),
        tau=tau,
    )
