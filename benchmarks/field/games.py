"""Zero-sum games whose values are known."""

import math
from functools import partial

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mdtorch as md
from benchmarks.field.case import Textbook
from benchmarks.field.models import between
from benchmarks.field.terms import prices


def gusts(dim=10, caution=3.0, sigma=0.3):
    """H∞ control of a random linear system, whose V is xᵀPx + c by Riccati's equation."""
    generator = torch.Generator().manual_seed(0)
    dynamics, thrust, wind = (
        torch.randn(rows, dim, generator=generator, dtype=torch.float64) / dim**0.5
        for rows in (dim, (dim + 1) // 2, min(dim, 3))
    )
    authority = thrust.T @ thrust - wind.T @ wind / caution**2

    def backwards(_, flat):
        p = torch.from_numpy(flat[:-1]).view(dim, dim)
        change = torch.eye(dim) + dynamics @ p + p @ dynamics.T - p @ authority @ p
        return np.append(change, sigma**2 * p.trace())

    last = np.append(np.eye(dim), 0)
    riccati = solve_ivp(backwards, (0, 1), last, rtol=1e-10, atol=1e-12, dense_output=True).sol

    def half_gradient(t, x):
        table = torch.from_numpy(riccati(1 - t.numpy()).T).to(x)
        return (table[:, :-1].view(-1, dim, dim) @ x[..., None])[..., 0], table[:, -1]

    def value(t, x):
        slope, constant = half_gradient(t, x)
        return (slope * x).sum(1) + constant

    def cost(t, x, a, w):
        return x.square().sum(1) + a.square().sum(1) - caution**2 * w.square().sum(1)

    problem = md.Problem(
        domain=md.domains.Space(dim),
        actions=md.actions.Space(len(thrust)),
        adversary=md.Adversary(md.actions.Space(len(wind))),
        horizon=1.0,
        drift=lambda t, x, a, w: x @ dynamics.to(x) + a @ thrust.to(x) + w @ wind.to(x),
        diffusion=sigma,
        running_cost=cost,
        terminal_cost=lambda x: x.square().sum(1),
        start=between([-1.0] * dim, [1.0] * dim),
    )
    return Textbook(problem, value, lambda t, x: -half_gradient(t, x)[0] @ thrust.T.to(x))


def ambiguity(premium=0.08, sigma=0.2, rate=0.02, doubt=2.0, horizon=10.0):
    """An investor with log utility, whose doubt of the drift acts as a higher risk aversion."""
    share = premium / (sigma**2 * (1 + doubt))
    problem = md.Problem(
        domain=prices(1),
        actions=md.actions.Box(0, 2),
        adversary=md.Adversary(md.actions.Space(1)),
        horizon=horizon,
        drift=lambda t, x, a, w: x * (rate + a * (premium + sigma * w)),
        diffusion=lambda t, x, a, w: sigma * a * x,
        running_reward=lambda t, x, a, w: w**2 / (2 * doubt),
        terminal_reward=lambda x: x.log(),
        start=between([0.7], [1.5]),
    )
    growth = rate + share * premium / 2
    return Textbook(
        problem, lambda t, x: x[:, 0].log() + growth * (horizon - t), lambda t, x: share + 0 * x
    )


def pursuit(dim, horizon=2.0):
    """A hunter closes in on a prey of half its speed. Without noise, V has a kink."""
    edge = 2.5 / dim**0.5
    problem = md.Problem(
        domain=md.domains.Space(dim),
        actions=md.actions.Ball(dim, 1.0),
        adversary=md.Adversary(md.actions.Ball(dim, 0.5)),
        horizon=horizon,
        drift=lambda t, x, a, w: a + w,
        terminal_cost=lambda x: x.norm(dim=1),
        start=between([-edge] * dim, [edge] * dim),
    )
    return Textbook(problem, lambda t, x: (x.norm(dim=1) - (horizon - t) / 2).relu())


def braking(horizon=2.0, gust=0.3):
    """The least clearance of a cart between two walls. It brakes in full against the gust."""

    def value(t, x):
        place, speed = x.unbind(1)
        time = (speed.abs() / (1 - gust)).minimum(horizon - t)
        rest = place + speed * time - speed.sign() * (1 - gust) * time**2 / 2
        return 1 - place.abs().maximum(rest.abs())

    problem = md.Problem(
        domain=md.domains.Space(2),
        actions=md.actions.Box(-1, 1),
        adversary=md.Adversary(
            md.actions.Box(-gust, gust), stop_reward=lambda t, x: 1 - x[:, 0].abs()
        ),
        horizon=horizon,
        drift=lambda t, x, a, w: torch.cat([x[:, 1:], a + w], 1),
        start=between([-1.2, -1.5], [1.2, 1.5]),
    )
    return Textbook(problem, value)


def cancellable(penalty=8.0, rate=0.05, sigma=0.3, strike=100.0):
    """A perpetual put whose seller may cancel it for a penalty, and does so at the strike alone."""
    power = -2 * rate / sigma**2

    def held(price, edge):
        """The mix of the two solutions of the pricing equation that meets the payoff smoothly."""
        falling = strike / (1 - power)
        return falling * (price / edge) ** power + (strike - edge - falling) * price / edge

    lowest = strike * power / (power - 1)
    edge = brentq(lambda edge: held(strike, edge) - penalty, lowest, strike)

    def value(t, x):
        price = x[:, 0]
        below = torch.where(price < edge, strike - price, held(price, edge))
        return torch.where(price < strike, below, penalty * (price / strike) ** power)

    problem = md.Problem(
        domain=prices(1),
        horizon=math.inf,
        discount=rate,
        drift=lambda t, x: rate * x,
        diffusion=lambda t, x: sigma * x,
        stop_reward=lambda t, x: (strike - x).relu(),
        adversary=md.Adversary(stop_reward=lambda t, x: (strike - x).relu() + penalty),
        start=between([50.0], [150.0]),
    )
    return Textbook(problem, value, stops=lambda t, x: x[:, 0] < edge)


CASES = {case.__name__: case for case in (gusts, ambiguity, braking, cancellable)}
CASES |= {f"pursuit{dim}": partial(pursuit, dim) for dim in (2, 6)}
