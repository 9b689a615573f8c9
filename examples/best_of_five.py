"""A Bermudan call on the best of five stocks, which may be exercised every four months.

dSᵢ = −0.05 Sᵢ dt + 0.2 Sᵢ dWᵢ,   V = max over the dates τ of E[exp(−0.05 τ) (maxᵢ Sᵢ − 100)⁺].
Becker, Cheridito and Jentzen (arXiv:1804.05394) put its price between 26.138 and 26.174.
"""

import math

import numpy as np

import mdtorch as md

problem = md.Problem(
    domain=md.domains.Box([0] * 5, [math.inf] * 5, boundary="constrain"),
    horizon=3.0,
    discount=0.05,
    drift=lambda t, s: -0.05 * s,
    diffusion=lambda t, s: 0.2 * s,
    stop_reward=lambda t, s: (s.amax(-1) - 100).clamp(min=0),
    stop_times=np.arange(1, 10) / 3,
    start=[100.0] * 5,
    state_names=[f"stock {k}" for k in range(1, 6)],
)


def main(**settings):
    solution = md.solve(problem, **settings)
    print(solution.verdict)
    print(f"It is worth {solution.value(0, [100.0] * 5):.3f}")
    # One exercises when a stock is well ahead, and waits while two race for the lead.
    print(
        "After two years, exercise?",
        solution.stops(2, [[160, 90, 90, 90, 90], [160, 160, 90, 90, 90]]),
    )
    ranges = {"stock 1": (60, 200), "stock 2": (60, 200)}
    md.plot(solution, time=[1, 2], ranges=ranges)["decision"].savefig("best_of_five.png")
    return solution


if __name__ == "__main__":
    main()
