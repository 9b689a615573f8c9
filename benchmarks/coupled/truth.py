"""Costs that are found without the solver: by playing a policy, and by a path integral."""

import math

import torch


def runge_kutta(rates, t, x, dt):
    """The state after a classical step, and the step's cost. `rates` gives b and f."""
    slope = 0
    move = 0
    cost = 0
    for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        slope, rate = rates(t + share * dt, x + share * dt * slope)
        move = move + weight * dt / 6 * slope
        cost = cost + weight * dt / 6 * rate
    return x + move, cost


def played(model, policy, starts, steps=120, *, holds=False):
    """What a policy costs without noise. If it `holds`, it acts at the start of each step alone."""
    x = torch.as_tensor(starts)
    dt = model.horizon / steps
    total = 0
    for step in range(steps):
        held = policy(step * dt, x) if holds else None

        def rates(t, x, held=held):
            a = torch.as_tensor(held if holds else policy(min(t, model.horizon), x)).to(x)
            parts = x.unbind(1), a.unbind(1)
            return torch.stack(model.drift(*parts, torch), 1), model.running_cost(*parts, torch)

        x, cost = runge_kutta(rates, step * dt, x, dt)
        total = total + cost
    return (total + model.terminal_cost(x.unbind(1), torch)).numpy()


def path_integral(model, start, paths=40_000, steps=50):
    """V where free actions add to the drift and cost |a|²/2.

    It is −σ² log E exp(−J/σ²), where J is the cost of doing nothing. The steps are Heun's.
    """
    rng = torch.Generator().manual_seed(0)
    dt = model.horizon / steps
    idle = [0.0] * len(start)

    def rates(x):
        return torch.stack(model.drift(x, idle, torch)), model.running_cost(x, idle, torch)

    x = torch.tensor(start).float()[:, None].repeat(1, paths)
    drift, rate = rates(x)
    total = 0
    for _ in range(steps):
        shock = model.noise * dt**0.5 * torch.randn(x.shape, generator=rng)
        x = x + shock + dt * (drift + rates(x + shock + dt * drift)[0]) / 2
        before = rate
        drift, rate = rates(x)
        total = total + dt * (before + rate) / 2
    exponents = -(total + model.terminal_cost(x, torch)).double() / model.noise**2
    return -(model.noise**2) * float(exponents.logsumexp(0) - math.log(paths))
