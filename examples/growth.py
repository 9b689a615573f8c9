"""Economics: Ramsey's model. How much of the output of the capital k should be consumed?

    dk = (0.5 k^0.3 − 0.05 k − c) dt,    c ≥ 0,  k ≥ 0,
    maximise ∫ exp(−0.01 t) c⁻³ / (−3) dt.

At these parameters the answer is known: save a quarter of the output.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import torch

import mdtorch as md

problem = md.Problem(
    domain=md.domains.Box([0], [math.inf], boundary="constrain"),
    actions=md.actions.Box([0], [math.inf]),
    horizon=math.inf,
    discount=0.01,
    drift=lambda t, k, c: 0.5 * k**0.3 - 0.05 * k - c,
    diffusion=0.0,
    running_reward=lambda t, k, c: c[:, 0] ** -3 / -3,
    start=lambda n: 1 + 7 * torch.rand(n, 1),
)


def main(**settings):
    solution, capital = md.solve(problem, **settings), np.linspace(1, 8, 200)[:, None]
    print(solution.verdict)
    axes = plt.figure().subplots()
    axes.plot(capital, solution.action(0, capital), label="consumption")
    axes.plot(capital, 0.5 * capital**0.3 - 0.05 * capital, label="what would keep k as it is")
    axes.set(xlabel="capital")
    axes.legend()
    plt.savefig("growth.png")
    return solution


if __name__ == "__main__":
    main()
