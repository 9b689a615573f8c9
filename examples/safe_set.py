"""From which states can an aircraft keep clear of another that hunts it for a unit of time?

The state is the other's place and heading, as seen from one's own cockpit. The adversary steers
the other, and may end the game for the clearance of that moment. So V is the least clearance that
one can make sure of, and the safe set is where V > 0.
"""

import math

import torch

import mdtorch as md

SPEED, TURN, RADIUS = 0.75, 3.0, 0.25


def drift(t, x, a, w):
    ahead, left, heading = x.unbind(1)
    own_turn, other_turn = a[:, 0], w[:, 0]
    return torch.stack(
        [
            SPEED * (heading.cos() - 1) + own_turn * left,
            SPEED * heading.sin() - own_turn * ahead,
            other_turn - own_turn,
        ],
        1,
    )


def clearance(t, x):
    return x[:, :2].norm(dim=1) - RADIUS


problem = md.Problem(
    domain=md.domains.Product(
        md.domains.Space(2), md.domains.Box(0, 2 * math.pi, boundary="periodic")
    ),
    actions=md.actions.Box(-TURN, TURN),
    adversary=md.Adversary(md.actions.Box(-TURN, TURN), stop_reward=clearance),
    horizon=1.0,
    drift=drift,
    start=lambda n: (
        torch.tensor([-1, -1, 0]) + torch.tensor([2, 2, 2 * math.pi]) * torch.rand(n, 3)
    ),
    state_names=["ahead", "left", "heading"],
    action_names=["turn"],
)


def main(solver="fdm", **settings):
    solution = md.solve(problem, solver, **settings)
    print(solution.verdict)
    head_on = [0.95, 0.05, math.pi]
    print(f"Head on, one can keep a clearance of {solution.value(0, head_on):.3f}")
    # An aircraft that flies straight on comes no nearer than the hunter would.
    flown = md.paths(solution, 1, x=head_on, disturbance=0.0)
    print(f"Against one that flies straight, {clearance(0, torch.tensor(flown.x[0])).min():.3f}")
    md.plot(solution)["value"].savefig("safe_set.png")
    return solution


if __name__ == "__main__":
    main()
