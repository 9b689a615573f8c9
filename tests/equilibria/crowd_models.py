"""Equilibria whose answers are known in closed form."""

import math

import numpy as np
import torch
from scipy.optimize import brentq

import mdtorch as md

DISCOUNT, PULL = 0.5, 0.5


def followers(dim=1, aim=1.0, guess=0.4):
    """Each is drawn to `aim` plus half of the crowd's long-run mean, which is the unknown."""

    def model(p):
        return md.Problem(
            domain=md.domains.Space(dim),
            actions=md.actions.Space(dim),
            horizon=math.inf,
            discount=DISCOUNT,
            drift=lambda t, x, a: a - PULL * x,
            diffusion=0.5,
            running_cost=lambda t, x, a: ((x - p / 2 - aim) ** 2 + a**2).sum(1),
            start=[0.0] * dim,
        )

    return {"model": model, "condition": lambda t, x, a, p: x - p, "guess": [guess] * dim}


def mean_of_followers(aim=1.0):
    curvature = brentq(lambda P: 1 - P**2 - (2 * PULL + DISCOUNT) * P, 0, 5)
    gain = 1 / ((DISCOUNT + PULL + curvature) * (PULL + curvature))
    return gain * aim / (1 - gain / 2)


def market(dim=1):
    """Traders pay the unknown price p(t), at which they have to buy the supply cos 2t."""

    def model(p):
        return md.Problem(
            domain=md.domains.Space(dim),
            actions=md.actions.Space(dim),
            horizon=2.0,
            drift=lambda t, x, a: a,
            diffusion=0.3,
            running_cost=lambda t, x, a: (a**2 / 2 + p(t) * a + x**2 / 2).sum(1),
            terminal_cost=lambda x: (x**2).sum(1) / 2,
            start=lambda n: 1 + 0.3 * torch.randn(n, dim),
        )

    def condition(t, x, a, p):
        return a.mean(1) - torch.cos(2 * t)

    return {"model": model, "condition": condition, "guess": lambda t: 0 * t[:, None]}


def clearing_price(t):
    """By the maximum principle it is minus the supply and the costate of the mean holding."""
    costate = 1 + math.sin(4) / 2 + (2 - t) + (np.cos(2 * t) - math.cos(4)) / 4
    return (-np.cos(2 * t) - costate)[:, None]


def drifters(dim=1):
    """No one chooses, but all drift at 1 less twice the crowd's mean, which is the unknown path."""

    def model(p):
        return md.Problem(
            domain=md.domains.Space(dim),
            horizon=1.0,
            drift=lambda t, x: 1 - 2 * p(t) + 0 * x,
            diffusion=0.3,
            terminal_cost=lambda x: (x**2).sum(1),
            start=lambda n: 2 + 0.3 * torch.randn(n, dim),
        )

    def condition(t, x, a, p):
        return x - p(t)

    return {"model": model, "condition": condition, "guess": lambda t: t.new_ones(len(t), dim)}


def mean_of_drifters(t):
    return (0.5 + 1.5 * np.exp(-2 * t))[:, None]
