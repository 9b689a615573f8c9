"""The paper's experiments: steer a noisy particle to the centre of a ball."""

import torch

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.registry import gallery
from mdtorch.support import checks


def _steering(
    action_set: actions.ActionSet,
    radius: float,
    sigma: float,
    horizon: float,
    control_cost: float,
    terminal_cost: float,
    tau: float,
) -> Problem:
    control_cost = checks.number("control_cost", control_cost, at_least=0)
    terminal_cost = checks.number("terminal_cost", terminal_cost)
    return Problem(
        domain=domains.Ball(dim=action_set.dim, radius=radius),
        actions=action_set,
        horizon=horizon,
        drift=lambda t, x, a: a,
        diffusion=checks.number("sigma", sigma, at_least=0),
        running_cost=lambda t, x, a: control_cost * (a.square() @ a.new_ones(action_set.dim)),
        terminal_cost=lambda x: terminal_cost * x.square().sum(-1),
        tau=tau,
    )


@gallery
def disc(
    dim: int = 2,
    radius: float = 5.0,
    bound: float = 10.0,
    sigma: float = 1.0,
    horizon: float = 1.0,
    control_cost: float = 0.01,
    terminal_cost: float = 2.0,
    tau: float = 0.0,
) -> Problem:
    """b = a with |a| ≤ bound, f = control_cost |a|², g = terminal_cost |x|²."""
    ball = actions.Ball(dim=dim, radius=checks.number("bound", bound, above=0))
    return _steering(ball, radius, sigma, horizon, control_cost, terminal_cost, tau)


@gallery
def disc_finite(
    points: int = 21,
    radius: float = 5.0,
    bound: float = 10.0,
    sigma: float = 1.0,
    horizon: float = 1.0,
    control_cost: float = 0.01,
    terminal_cost: float = 2.0,
    tau: float = 1e-6,
) -> Problem:
    """The same in the plane, with `points` × `points` actions on [−bound, bound]²."""
    bound = checks.number("bound", bound, above=0)
    points = checks.integer("points", points, at_most=300)
    axis = torch.linspace(-bound, bound, points, dtype=torch.float64)
    grid = actions.Finite(torch.cartesian_prod(axis, axis))
    return _steering(grid, radius, sigma, horizon, control_cost, terminal_cost, tau)
