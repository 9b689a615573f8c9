"""Finance: how much of your wealth X should be in a risky asset, with a pension still to come?

    dX = X (r + a (μ − r)) dt + σ a X dW,    0 ≤ a ≤ 1,
    maximise E[−1 / (X + pension)] at T = 5.

Without the pension this is Merton's problem, and the share a is (μ − r) / 2σ² at any wealth.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

import mdtorch as md

r, mu, sigma, pension = 0.02, 0.06, 0.25, 50.0
problem = md.Problem(
    domain=md.domains.Box([0], [math.inf], boundary="constrain"),
    actions=md.actions.Box([0], [1]),
    horizon=5.0,
    drift=lambda t, x, a: x * (r + a * (mu - r)),
    diffusion=lambda t, x, a: (sigma * a * x)[:, :, None],
    running_reward=lambda t, x, a: 0 * a[:, 0],
    terminal_reward=lambda x: -1 / (x[:, 0] + pension),
    start=lambda n: 10 + 190 * torch.rand(n, 1),
)


def main(**settings):
    solution, wealth = md.solve(problem, **settings), np.linspace(10, 200, 200)[:, None]
    print(solution.verdict)
    axes = plt.figure().subplots()
    axes.plot(wealth, solution.action(0, wealth), label="with the pension")
    axes.axhline((mu - r) / (2 * sigma**2), color="grey", label="Merton's share")
    axes.set(xlabel="wealth", ylabel="share in the risky asset", ylim=(0, 1.05))
    axes.legend()
    plt.savefig("portfolio.png")
    return solution


if __name__ == "__main__":
    main()
