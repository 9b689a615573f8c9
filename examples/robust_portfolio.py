"""An investor who doubts the stock's drift, as in Hansen and Sargent's robust control.

dX = X (r + π (μ − r + σ w)) dt + X π σ dW,
V = max over π, min over w of E[∫ w²/(2θ) dt + log X(T)].

Nature bends the drift by σw, and pays in relative entropy. The share π falls by a factor of 1 + θ.
"""

import math

import mdtorch as md

RATE, PREMIUM, SIGMA, DOUBT = 0.02, 0.08, 0.2, 2.0

problem = md.Problem(
    domain=md.domains.Box(0, math.inf, boundary="constrain"),
    actions=md.actions.Box(0, 2),
    adversary=md.Adversary(md.actions.Space(1)),
    horizon=10.0,
    drift=lambda t, x, share, w: x * (RATE + share * (PREMIUM + SIGMA * w)),
    diffusion=lambda t, x, share, w: x * share * SIGMA,
    running_reward=lambda t, x, share, w: w**2 / (2 * DOUBT),
    terminal_reward=lambda x: x.log(),
    start=[1.0],
    state_names=["wealth"],
    action_names=["share in the stock"],
)


def main(**settings):
    solution = md.solve(problem, **settings)
    print(solution.verdict)
    share, bend = solution.action(0, [1.0])[0], solution.adversary_action(0, [1.0])[0]
    print(f"Hold {share:.1%} in the stock, as if its premium were {PREMIUM + SIGMA * bend:.1%}")
    undisturbed = md.evaluation.simulate(solution, disturbance=0.0).mean
    print(f"It is sure of {solution.value(0, [1.0]):.3f}, and gets {undisturbed:.3f} if w = 0")
    md.plot(solution)["paths"].savefig("robust_portfolio.png")
    return solution


if __name__ == "__main__":
    main()
