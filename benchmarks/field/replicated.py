"""Published models, each judged at the one state for which its value was published."""

import math

import torch

import mdtorch as md
from benchmarks.field.case import AtTheStart


def annuity():
    """A guaranteed withdrawal benefit (Chen and Forsyth, 2008). The state is (fund, guarantee).

    At the fair fee, the contract is worth the premium of 100.
    """
    rate, fee, volatility, kept = 0.05, 0.01389, 0.2, 0.9

    def diffusion(t, x):
        return torch.stack([volatility * x[:, 0], 0 * t], 1)[..., None]

    problem = md.Problem(
        domain=md.domains.Box([0, 0], [math.inf, 100], boundary=["reflect", "constrain"]),
        actions=md.actions.Box([0], [10]),
        horizon=10.0,
        discount=rate,
        drift=lambda t, x, withdrawal: (
            torch.cat([(rate - fee) * x[:, :1], 0 * withdrawal], 1) - withdrawal
        ),
        diffusion=diffusion,
        running_reward=lambda t, x, withdrawal: withdrawal[:, 0],
        terminal_reward=lambda x: x[:, 0].maximum(kept * x[:, 1]),
        interventions=[md.Push([-1, -1], reward=kept)],
        start=[100.0, 100.0],
    )
    return AtTheStart(problem, lambda t, x: 100 + 0 * t)


def rocket():
    """Goddard's rocket, with a speed limit. The state is (radius, speed, mass); V is the height."""

    def drift(t, x, throttle):
        radius, speed, mass = x.unbind(1)
        drag = 310 * speed**2 * (500 * (1 - radius)).exp()
        acceleration = (3.5 * throttle[:, 0] - drag) / mass - radius**-2
        return torch.stack([speed, acceleration, -7 * throttle[:, 0]], 1)

    problem = md.Problem(
        domain=md.domains.Box([1, 0, 0.6], [math.inf, 0.1, 1], boundary="constrain"),
        actions=md.actions.Box([0], [1]),
        horizon=math.inf,
        drift=drift,
        stop_reward=lambda t, x: x[:, 0] - 1,
        start=[1.0, 0.0, 1.0],
    )
    return AtTheStart(problem, lambda t, x: 0.012576 + 0 * t)


CASES = {"annuity": annuity, "rocket": rocket}
