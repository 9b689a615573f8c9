"""The problems that the saved runs in `fixtures` name, which therefore never change."""

import math

import torch
from torch import distributions

import mdtorch as md


def _steered_line(**changes):
    arguments = {
        "domain": md.domains.Box(-2, 2, boundary="reflect"),
        "actions": md.actions.Box(-1, 1),
        "horizon": math.inf,
        "discount": 1.0,
        "drift": lambda t, x, a: a,
        "diffusion": 0.7,
        "running_cost": lambda t, x, a: (x**2 + a**2)[:, 0],
    }
    return md.Problem(**arguments | changes)


def jumps(dim, spread=0.3):
    """Three regimes, and three jumps whose sizes are normal, gamma and Poisson."""

    def shifted(t, x, a, z):
        return x + torch.stack([z / 4, 0 * z], 1)

    return _steered_line(
        domain=md.domains.Product(
            md.domains.Box(-2, 2, boundary="reflect"), md.domains.Discrete([0, 1, 2])
        ),
        drift=lambda t, x, a: torch.cat([a, 0 * a], 1),
        running_cost=lambda t, x, a: (x[:, 0] - x[:, 1] / 2) ** 2 + a[:, 0] ** 2,
        jumps=[
            md.Switching(1, [[0, 1, 1], [0.5, 0, 0], [0, 2, 0]]),
            md.Jump(0.5, shifted, distributions.Normal(0.1, spread)),
            md.Jump(0.5, shifted, distributions.Gamma(2.0, 3.0), cost=lambda t, x, a, z: z),
            md.Jump(0.2, shifted, distributions.Poisson(1.0)),
        ],
    )


def claims(dim):
    """A claim that may cross an exit."""
    claim = md.Jump(1.0, lambda t, x, a, z: x - z[:, None], distributions.Exponential(2.0))
    return _steered_line(domain=md.domains.Box(-2, 2), jumps=[claim], exit_cost=3.0)


def stop(dim):
    return _steered_line(horizon=1.0, stop_cost=lambda t, x: 0.6 + 0.1 * x[:, 0] ** 2)


def impulse(dim):
    reset = md.Impulse(
        sizes=md.actions.Box(-1, 1),
        to=lambda t, x, z: z,
        cost=lambda t, x, z: 0.3 + 0.1 * (z - x)[:, 0].abs(),
    )
    return _steered_line(interventions=[reset])


def push(dim):
    return _steered_line(interventions=[md.Push([1.0], cost=0.5), md.Push([-1.0], cost=0.4)])


def dates(dim):
    return _steered_line(
        horizon=1.0,
        stop_cost=lambda t, x: 0.3 + 0.1 * x[:, 0] ** 2,
        stop_times=[0.01, 0.93],
        terminal_cost=lambda x: x[:, 0].cos(),
        interventions=[md.Impulse(lambda t, x: x / 4, cost=0.05, at=[0.01])],
        jumps=[md.Jump(at=[0.5], to=lambda t, x: -x / 2, cost=lambda t, x: 3 * x[:, 0].sin())],
    )


def best_of_four(dim):
    return md.Problem(
        domain=md.domains.Box([0] * 4, [math.inf] * 4, boundary="constrain"),
        horizon=1.0,
        drift=lambda t, x: -0.3 * x,
        diffusion=lambda t, x: 0.2 * x,
        stop_reward=lambda t, x: (x.amax(1) - 1).relu(),
        stop_times=[0.93],
        start=lambda n: 0.8 + 0.4 * torch.rand(n, 4),
    )


def game(dim):
    """The adversary weakens the action, and may stop on a kink."""
    return _steered_line(
        adversary=md.Adversary(
            md.actions.Finite([0.5, 1.0]), stop_cost=lambda t, x: 0.8 - (x[:, 0] - 0.2).abs()
        ),
        drift=lambda t, x, a, w: a * w,
        running_cost=lambda t, x, a, w: (x**2 + a**2)[:, 0],
    )


def safe_set(dim):
    return md.Problem(
        domain=md.domains.Space(2),
        actions=md.actions.Box(-1, 1),
        adversary=md.Adversary(
            md.actions.Box(-0.3, 0.3), stop_reward=lambda t, x: 1 - x[:, 0] ** 2
        ),
        horizon=1.0,
        drift=lambda t, x, a, w: torch.cat([x[:, 1:], a + w], 1),
        start=lambda n: 2 * torch.rand(n, 2) - 1,
    )
