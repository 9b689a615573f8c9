"""Mechanics: swing a pendulum up. θ is its angle from upright, and a is the torque.

dθ = ω dt,    dω = (2 sin θ + a) dt + dW,    |a| ≤ 3,
minimise E ∫ (1 − cos θ + ω²/20 + a²/4) dt up to T = 3.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

import mdtorch as md

problem = md.Problem(
    domain=md.domains.Box([-math.pi, -math.inf], [math.pi, math.inf], boundary="periodic"),
    actions=md.actions.Box([-3], [3]),
    horizon=3.0,
    drift=lambda t, x, a: torch.stack([x[:, 1], 2 * x[:, 0].sin() + a[:, 0]], -1),
    diffusion=[[0.0], [1.0]],
    running_cost=lambda t, x, a: 1 - x[:, 0].cos() + x[:, 1] ** 2 / 20 + a[:, 0] ** 2 / 4,
    terminal_cost=lambda x: 0 * x[:, 0],
    start=lambda n: torch.tensor([math.pi, 2.0]) * (2 * torch.rand(n, 2) - 1),
)


def main(**settings):
    solution = md.solve(problem, **settings)
    print(solution.verdict)
    angle, speed = np.meshgrid(np.linspace(0, 2 * math.pi, 200), np.linspace(-3, 3, 200))
    torque = solution.action(0, np.stack([angle, speed], -1))[..., 0]
    axes = plt.figure().subplots()
    plt.colorbar(axes.pcolormesh(angle, speed, torque, cmap="coolwarm"), label="torque")
    axes.set(xlabel="angle (π hangs down)", ylabel="speed")
    plt.savefig("pendulum.png")
    return solution


if __name__ == "__main__":
    main()
