"""Queueing: at what rate a should a server work, when a queue of length X is waiting?

    dX = −a dt + dW, reflected at 0,    0 ≤ a ≤ 10,
    minimise the long-run average of 2X + a.

The best server idles up to X = 0.659 and then works flat out, for an average cost of 1.418.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

import mdtorch as md

problem = md.Problem(
    domain=md.domains.Box([0], [math.inf], boundary="reflect"),
    actions=md.actions.Box([0], [10]),
    horizon=math.inf,
    average=True,
    drift=lambda t, x, a: -a,
    diffusion=1.0,
    running_cost=lambda t, x, a: (2 * x + a)[:, 0],
    start=lambda n: torch.rand(n, 1),
)


def main(**settings):
    solution, length = md.solve(problem, **settings), np.linspace(0, 1, 400)[:, None]
    print(f"The average cost is {solution.average:.4f}.", solution.verdict)
    axes = plt.figure().subplots()
    axes.plot(length, solution.action(0, length))
    axes.set(xlabel="length of the queue", ylabel="rate of service")
    plt.savefig("server.png")
    return solution


if __name__ == "__main__":
    main()
