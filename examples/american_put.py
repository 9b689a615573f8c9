"""When to exercise a put, and what that right is worth.

dS = 0.025 S dt + 0.25 S dW,   V = max over stopping times τ ≤ 1 of E[exp(−0.075 τ) (100 − S)⁺].
"""

import math

import numpy as np

import mdtorch as md

problem = md.Problem(
    domain=md.domains.Box(0, math.inf, boundary="constrain"),
    horizon=1.0,
    discount=0.075,
    drift=lambda t, s: 0.025 * s,
    diffusion=lambda t, s: 0.25 * s,
    stop_reward=lambda t, s: (100 - s).clamp(min=0),
    start=[[70.0], [85.0], [100.0], [115.0]],
    state_names=["price"],
)


def main(**settings):
    solution = md.solve(problem, **settings)
    print(solution.verdict)
    prices = np.linspace(62, 100, 381)[:, None]
    print(f"At 100 it is worth {solution.value(0, [100.0]):.3f}")
    for t in (0, 0.5, 0.9):
        print(f"At t = {t}, exercise below {prices[solution.stops(t, prices)].max():.1f}")
    md.plot(solution, ranges={"price": (62, 130)})["decision"].savefig("american_put.png")
    return solution


if __name__ == "__main__":
    main()
