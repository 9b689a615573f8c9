"""Kaplan, Moll and Violante's household, with a liquid asset b and an illiquid one a.

db = (3.6 z + r(b) b − d − fee(d, a) − c) dt,   −2 ≤ b ≤ 40,   fee = 0.03 |d| + d²/a,
da = (0.4 z + ra(a) a + d) dt,                   0 ≤ a ≤ 70,   z switches between 0.8 and 1.3,
maximise ∫ exp(−0.06 t) (−1/c) dt.
"""

import math

import torch

import mdtorch as md


def drift(t, x, action):
    liquid, illiquid, income = x.T
    consumption, deposit = action.T
    fee = 0.03 * deposit.abs() + deposit**2 / illiquid.clamp(min=1e-5)
    interest = torch.where(liquid > 0, 0.03, 0.12) * liquid
    returns = 0.05 * (1 - (illiquid / 93.1) ** 9) * illiquid  # A tax keeps the richest in bounds.
    saving = 3.6 * income + interest - deposit - fee - consumption
    return torch.stack([saving, 0.4 * income + returns + deposit, 0 * income], 1)


household = md.Problem(
    domain=md.domains.Product(
        md.domains.Box([-2, 0], [40, 70], boundary="constrain"), md.domains.Discrete([0.8, 1.3])
    ),
    actions=md.actions.Box([0, -math.inf], [math.inf, math.inf]),
    horizon=math.inf,
    discount=0.06,
    drift=drift,
    jumps=[md.Switching(axis="income", rates=[[0, 1 / 3], [1 / 3, 0]])],
    running_reward=lambda t, x, action: -1 / action[:, 0],
    start=[[b, a, z] for b in (-1.5, 2, 6) for a in (2, 20, 40) for z in (0.8, 1.3)],
    state_names=["liquid", "illiquid", "income"],
    action_names=["consumption", "deposit"],
)


def main(**settings):
    solution = md.solve(household, "fdm", **settings)
    law = md.distribution(solution)
    print(solution)
    print(f"In the long run, liquid wealth is {law.mean[0]:.2f} and illiquid {law.mean[1]:.1f}.")
    md.plot(law)["distribution"].savefig("two_assets.png")
    return solution, law


if __name__ == "__main__":
    main()
