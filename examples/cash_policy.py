"""A firm invests, pays dividends and issues shares, as in Bolton, Chen and Wang (2011).

All is for a unit of capital. Cash earns 1% less than the interest rate, so the firm pays it out
above a barrier. An issue costs a fee and 6% of what it raises, and with no cash it is scrapped.
"""

import math

import mdtorch as md

INTEREST, WEAR, PROFIT = 0.06, 0.1007, 0.18

dividend = md.Push(direction=[-1], reward=1)
issue = md.Impulse(
    sizes=md.actions.Box(0, math.inf),
    to=lambda t, cash, raised: cash + raised,
    reward=lambda t, cash, raised: -0.01 - 1.06 * raised,
)
problem = md.Problem(
    domain=md.domains.Box(0, math.inf),
    actions=md.actions.Space(1),
    horizon=math.inf,
    drift=lambda t, cash, i: (INTEREST - 0.01 + WEAR - i) * cash + PROFIT - i - 0.75 * i**2,
    diffusion=0.09,
    discount=lambda t, cash, i: INTEREST + WEAR - i,
    interventions=[dividend, issue],
    exit_reward=0.9,
    start=[[0.02], [0.15], [0.3]],
    state_names=["cash"],
    action_names=["investment"],
)


def main(**settings):
    solution = md.solve(problem, **settings)
    print(solution.verdict)
    (raised,), (barrier,) = solution.moves_to(0, [[0.0], [0.3]])
    print(f"It pays out above {barrier:.3f}, and raises {raised:.3f} when its cash runs out")
    md.plot(solution, ranges={"cash": (0, 0.3)})["decision"].savefig("cash_policy.png")
    return solution


if __name__ == "__main__":
    main()
