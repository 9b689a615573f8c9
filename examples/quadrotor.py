"""Robotics: bring a planar quadrotor to a hover, and export its controller.

The state is its place (x, z), its tilt θ and their rates. The actions are two thrusts in [0, 4.5]:

    m ẍ = −(a₁ + a₂) sin θ,    m z̈ = (a₁ + a₂) cos θ − mg,    θ̈ = 25 (a₁ − a₂).
"""

import matplotlib.pyplot as plt
import torch

import mdtorch as md

MASS = 0.5
GRAVITY = 9.81
HOVER = MASS * GRAVITY / 2
WEIGHTS = torch.tensor([2, 2, 1, 0.3, 0.3, 0.05])
REACH = torch.tensor([2, 2, 0.8, 1.5, 1.5, 1])


def drift(t, x, a):
    lift = a.sum(1) / MASS
    tilt = x[:, 2]
    accelerations = [-lift * tilt.sin(), lift * tilt.cos() - GRAVITY, 25 * (a[:, 0] - a[:, 1])]
    return torch.column_stack([x[:, 3:], *accelerations])


def miss(x):
    return x.square() @ WEIGHTS.to(x)


problem = md.Problem(
    domain=md.domains.Space(6),
    actions=md.actions.Box([0, 0], [4.5, 4.5]),
    horizon=2.5,
    drift=drift,
    running_cost=lambda t, x, a: miss(x) + 0.2 * (a - HOVER).square().sum(1),
    terminal_cost=miss,
    start=lambda n: REACH * (2 * torch.rand(n, 6) - 1),
)


def fly(controller, x, steps=250):
    """The states (steps + 1, n, 6) of some flights."""
    dt = problem.horizon / steps
    states = [x]
    for step in range(steps):
        t = torch.full([len(x)], step * dt)
        states.append(states[-1] + dt * drift(t, states[-1], controller(t, states[-1])))
    return torch.stack(states)


def main(**settings):
    solution = md.solve(problem, **settings)
    print(solution.verdict)
    md.export(solution, "quadrotor.pt2", overwrite=True)

    # From here on it needs torch alone.
    flights = fly(torch.export.load("quadrotor.pt2").module(), problem.sample_start(12).float())
    axes = plt.figure(figsize=(6.4, 3.6), layout="tight").subplots()
    axes.plot(flights[..., 0], flights[..., 1])
    axes.plot(flights[0, :, 0], flights[0, :, 1], "k.")
    axes.set(xlabel="x", ylabel="z", title="Flights to a hover", aspect="equal")
    plt.savefig("quadrotor.png")
    return flights


if __name__ == "__main__":
    main()
