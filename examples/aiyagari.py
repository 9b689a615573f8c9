"""Aiyagari's economy: its steady state, and its path after productivity falls by a tenth.

da = (wage · z + r a − c) dt,   a ≥ 0,   z switches between 1 and 2 at the rate 0.11,
maximise ∫ exp(−0.05 t) log c dt.   Firms make A K^0.33 L^0.67 of the households' mean wealth K.
"""

import math

import torch

import mdtorch as md


def household(capital, productivity, **rest):
    def drift(t, x, c):
        per_head = capital(t) / 1.5
        output = productivity(t[:, None]) * per_head**0.33
        wage, rate = 0.67 * output, 0.33 * output / per_head - 0.05
        return torch.cat([wage * x[:, 1:] + rate * x[:, :1] - c, 0 * c], 1)

    wealth = md.domains.Box(0, math.inf, boundary="constrain")
    return md.Problem(
        domain=md.domains.Product(wealth, md.domains.Discrete([1, 2])),
        actions=md.actions.Box(0, math.inf),
        discount=0.05,
        drift=drift,
        jumps=[md.Switching(axis=1, rates=[[0, 0.11], [0.11, 0]])],
        running_reward=lambda t, x, c: c.log(),
        **rest,
    )


def steady_state():
    def model(p):
        return household(lambda t: p[0], lambda t: 0.1, horizon=math.inf, start=[[0, 1], [1, 2]])

    return md.equilibrium(model, lambda t, x, c, p: x[:, :1] - p, guess=[0.31], solver="fdm")


def slump(steady):
    ends = {"start": md.distribution(steady.solution), "terminal_reward": steady.solution}
    return md.equilibrium(
        model=lambda p: household(p, lambda t: 0.1 - 0.01 * (-0.2 * t).exp(), horizon=60, **ends),
        condition=lambda t, x, c, p: x[:, :1] - p(t),
        guess=lambda t: steady.unknowns[0] + 0 * t[:, None],
        solver="fdm",
    )


def main():
    steady = steady_state()
    path = slump(steady)
    print(steady, path, sep="\n")
    md.plot(path)["unknowns"].savefig("aiyagari.png")
    return steady.unknowns, path.unknowns


if __name__ == "__main__":
    main()
