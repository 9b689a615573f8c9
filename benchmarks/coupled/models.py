"""Nonlinear models in 4 to 16 dimensions, whose coordinates no turn of the axes sets apart.

Each function takes lists of coordinates and a library, so that torch and CasADi share one model.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

import mdtorch as md

GRAVITY = 9.81
HOVER = 2.4525  # The thrust of each rotor that holds either craft up.


class Model(NamedTuple):
    """Paths start uniformly between `low` and `high`. With `noise` the actions are free."""

    drift: Callable  # (x, a, lib)
    running_cost: Callable  # (x, a, lib)
    terminal_cost: Callable  # (x, lib)
    actions: Any
    low: list[float]
    high: list[float]
    horizon: float
    domain: Any = None
    noise: float = 0.0

    def problem(self):
        low, high = torch.tensor(self.low), torch.tensor(self.high)
        # Functions that held on to this class could not be copied, and each query would check them.
        drift, running_cost, terminal_cost = self[:3]
        return md.Problem(
            domain=self.domain or md.domains.Space(len(low)),
            actions=self.actions,
            horizon=self.horizon,
            drift=lambda t, x, a: torch.stack(drift(x.unbind(1), a.unbind(1), torch), 1),
            diffusion=self.noise,
            running_cost=lambda t, x, a: running_cost(x.unbind(1), a.unbind(1), torch),
            terminal_cost=lambda x: terminal_cost(x.unbind(1), torch),
            start=lambda n: low + (high - low) * torch.rand(n, len(low)),
        )

    def starts(self, n):
        return np.random.default_rng(2).uniform(self.low, self.high, (n, len(self.low)))


def squares(values, weights=None):
    weights = weights or [1] * len(values)
    return sum(weight * value**2 for weight, value in zip(weights, values, strict=True))


def within(*sizes):
    return [-size for size in sizes], list(sizes)


def with_angles(dim, angles):
    ends = [math.pi if axis in angles else math.inf for axis in range(dim)]
    return md.domains.Box(*within(*ends), boundary="periodic")


def hovering(drift, weights, rotors, reach, horizon):
    return Model(
        drift,
        lambda x, a, lib: squares(x, weights) + 0.2 * squares([thrust - HOVER for thrust in a]),
        lambda x, lib: squares(x, weights),
        md.actions.Box([0] * rotors, [4.5] * rotors),
        *within(*reach),
        horizon,
    )


def drone():
    """A quadrotor in the plane comes to a hover."""

    def drift(x, a, lib):
        lift = 2 * (a[0] + a[1])
        return [*x[3:], -lift * lib.sin(x[2]), lift * lib.cos(x[2]) - GRAVITY, 25 * (a[0] - a[1])]

    return hovering(drift, [2, 2, 1, 0.3, 0.3, 0.05], 2, [2.0, 2.0, 0.8, 1.5, 1.5, 1.0], 2.5)


def quadrotor():
    """The same in space. The state is its place, roll, pitch, yaw, velocity and body rates."""

    def drift(x, a, lib):
        sin_roll, sin_pitch, sin_yaw = map(lib.sin, x[3:6])
        cos_roll, cos_pitch, cos_yaw = map(lib.cos, x[3:6])
        p, q, r = x[9:]
        yawing = (q * sin_roll + r * cos_roll) / cos_pitch
        turning = [p + yawing * sin_pitch, q * cos_roll - r * sin_roll, yawing]
        lift = sum(a)
        forces = [
            lift * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
            lift * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
            lift * cos_roll * cos_pitch - GRAVITY,
        ]
        torques = [
            20 * (a[1] - a[3]) - q * r,
            20 * (a[2] - a[0]) + p * r,
            a[0] - a[1] + a[2] - a[3],
        ]
        return [*x[6:9], *turning, *forces, *torques]

    weights = np.repeat([2, 1, 0.3, 0.05], 3).tolist()
    return hovering(drift, weights, 4, np.repeat([1.5, 0.4, 1.0, 0.5], 3).tolist(), 2.0)


def car():
    """A car steers round a soft obstacle and stops at the origin."""

    def running_cost(x, a, lib):
        obstacle = 15 * lib.exp(-2 * squares([x[0] + 2.5, x[1]]))
        return 0.3 * squares(a) + 0.1 * squares(x[:2]) + obstacle

    return Model(
        lambda x, a, lib: [x[3] * lib.cos(x[2]), x[3] * lib.sin(x[2]), x[3] * a[0], a[1]],
        running_cost,
        lambda x, lib: 3 * squares([x[0], x[1], x[3]]),
        md.actions.Box(*within(1.0, 1.5)),
        [-6.0, -1.5, -0.6, 0.0],
        [-4.5, 1.5, 0.6, 1.5],
        horizon=5.0,
    )


def swing():
    """A pole on a cart is swung up from any angle."""

    def drift(x, a, lib):
        sin, cos = lib.sin(x[1]), lib.cos(x[1])
        cart = (a[0] + sin * (0.1 * x[3] ** 2 - 0.2 * GRAVITY * cos)) / (1 + 0.2 * sin**2)
        return [x[2], x[3], cart, 2 * (GRAVITY * sin - cart * cos)]

    def miss(x, lib):
        return squares(x, [0.5, 0, 0.05, 0.02]) + 2 - 2 * lib.cos(x[1])

    return Model(
        drift,
        lambda x, a, lib: miss(x, lib) + 0.01 * squares(a),
        miss,
        md.actions.Box(*within(12.0)),
        *within(0.5, math.pi, 0.5, 1.0),
        horizon=2.5,
        domain=with_angles(4, [1]),
    )


def rod(cells=16):
    """Three heaters hold Allen and Cahn's equation at its unstable state."""
    places = (np.arange(cells) + 0.5) / cells
    heat = np.exp(-(((places[:, None] - [0.2, 0.5, 0.8]) / 0.12) ** 2)).tolist()

    def drift(x, a, lib):
        neighbours = zip([x[0], *x[:-1]], x, [*x[1:], x[-1]], heat, strict=True)
        return [
            0.02 * cells**2 * (left - 2 * own + right)
            + 2 * (own - own**3)
            + sum(share * power for share, power in zip(shares, a, strict=True))
            for left, own, right, shares in neighbours
        ]

    return Model(
        drift,
        lambda x, a, lib: squares(x) / cells + 0.02 * squares(a),
        lambda x, lib: squares(x) / cells,
        md.actions.Box(*within(1.5, 1.5, 1.5)),
        [-0.7] * cells,
        [1.3] * cells,
        horizon=2.0,
    )


def rendezvous():
    """A craft nears a station under Hill's equations, with its thrust in a ball."""
    return Model(
        lambda x, a, lib: [*x[3:], 3 * x[0] + 2 * x[4] + a[0], a[1] - 2 * x[3], a[2] - x[2]],
        lambda x, a, lib: squares(x) + 0.3 * squares(a),
        lambda x, lib: 2 * squares(x),
        md.actions.Ball(3, 1.0),
        *within(0.5, 2.0, 1.0, 0.5, 0.5, 0.5),
        horizon=4.0,
    )


def vaccines(towns=4):
    """Towns share a vaccine. The state is their susceptible and then their infected shares."""
    at_home = np.linspace(0.15, 0.35, towns).tolist()

    def infections(x):
        ill = x[towns:]
        return [x[k] * (0.04 * sum(ill) + at_home[k] * ill[k]) for k in range(towns)]

    def drift(x, a, lib):
        new = infections(x)
        susceptible = [-new[k] - 0.12 * a[k] * x[k] for k in range(towns)]
        return susceptible + [new[k] - 0.15 * x[towns + k] for k in range(towns)]

    return Model(
        drift,
        lambda x, a, lib: sum(infections(x)) + 0.002 * squares(a),
        lambda x, lib: sum(x[towns:]),
        md.actions.Simplex(towns),
        [0.6] * towns + [0.002] * towns,
        [0.95] * towns + [0.04] * towns,
        horizon=60.0,
        domain=md.domains.Box([0] * 2 * towns, [math.inf] * 2 * towns, boundary="constrain"),
    )


def fleet(cars=6):
    """Points in the plane each move two places round a ring, and keep apart."""
    angles = 2 * np.pi * np.arange(cars) / cars
    ring = 2 * np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    goals = np.roll(ring, 4).tolist()
    pairs = [(i, j) for i in range(0, 2 * cars, 2) for j in range(0, i, 2)]

    def running_cost(x, a, lib):
        gaps = (squares([x[i] - x[j], x[i + 1] - x[j + 1]]) for i, j in pairs)
        return squares(a) / 2 + 4 * sum(lib.exp(-2 * gap) for gap in gaps)

    return Model(
        lambda x, a, lib: list(a),
        running_cost,
        lambda x, lib: 2 * squares([place - goal for place, goal in zip(x, goals, strict=True)]),
        md.actions.Box(*within(*[1.5] * 2 * cars)),
        (ring - 0.5).tolist(),
        (ring + 0.5).tolist(),
        horizon=2.0,
    )


def clocks(dim=8):
    """Kuramoto's noisy oscillators are kept in step."""
    paces = np.linspace(-1, 1, dim).tolist()

    def mean_phase(x, lib):
        return sum(map(lib.cos, x)) / dim, sum(map(lib.sin, x)) / dim

    def drift(x, a, lib):
        cos, sin = mean_phase(x, lib)
        return [paces[k] + sin * lib.cos(x[k]) - cos * lib.sin(x[k]) + a[k] for k in range(dim)]

    def disorder(x, lib):
        return 3 * (1 - squares(mean_phase(x, lib)))

    return Model(
        drift,
        lambda x, a, lib: disorder(x, lib) + squares(a) / 2,
        disorder,
        md.actions.Space(dim),
        *within(*[2.5] * dim),
        horizon=1.5,
        domain=with_angles(dim, range(dim)),
        noise=0.8,
    )


def magnets(dim=12):
    """The mean of a ring of noisy double wells is to end near 1."""

    def drift(x, a, lib):
        return [x[k - 1] + x[(k + 1) % dim] - x[k] - x[k] ** 3 + a[k] for k in range(dim)]

    return Model(
        drift,
        lambda x, a, lib: squares(a) / 2,
        lambda x, lib: 1.5 * (sum(x) / dim - 1) ** 2,
        md.actions.Space(dim),
        [-1.2] * dim,
        [0.8] * dim,
        horizon=1.5,
        noise=0.9,
    )


MODELS = {
    model.__name__: model
    for model in (drone, quadrotor, car, swing, rod, rendezvous, vaccines, fleet, clocks, magnets)
}
