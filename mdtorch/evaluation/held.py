"""The error estimate for a policy that holds each action for a time step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.control.episodes import ProblemSimulator
from mdtorch.evaluation.points import model_of, squared_mean
from mdtorch.solution import Solution
from mdtorch.support.randomness import seeded

REPEATS = 16
CANDIDATES = 24


def estimate_held(solution: Solution, n: int) -> dict[str, float]:
    """V's error at the start by rollouts, and the regret by looking one step ahead with V."""
    simulator = ProblemSimulator(model_of(solution), solution.hold)
    starts = simulator.reset(n)
    gains = []

    def look_ahead(weight: float, t: Tensor, x: Tensor, action: Tensor) -> None:
        some = torch.randint(len(x), (32,))
        gains.append(weight * _gain(solution, simulator, t[some], x[some], action[some]))

    costs = _play(solution, simulator, starts, look_ahead)
    value = solution.value_at(torch.zeros(n), starts)
    error = float((squared_mean(costs - value) / value.square().mean().clamp(min=1e-30)) ** 0.5)
    regret = sum(gains) / (_size(costs) or float(value.abs().mean()) or 1.0)
    return {"value": error, "regret": regret}


def _size(costs: Tensor) -> float:
    return float(costs.mean(0).abs().mean())


def _play(
    solution: Solution,
    simulator: ProblemSimulator,
    starts: Tensor,
    watch: Callable[[float, Tensor, Tensor, Tensor], None],
) -> Tensor:
    """The costs of REPEATS episodes from each start. `watch` sees each step and its weight."""
    x = starts.repeat(REPEATS, 1)
    rows, total = torch.arange(len(x)), torch.zeros(len(x))
    for k in range(simulator.steps):
        t = torch.full((len(x),), k * simulator.dt)
        decay = math.exp(-simulator.discount * k * simulator.dt)
        choice = solution.choice_at(t, x)
        finite = isinstance(simulator.actions, Finite)
        action = torch.multinomial(choice.primal, 1)[:, 0] if finite else choice.primal.float()
        watch(decay * len(x) / len(total), t, x, action)
        outcome = simulator.step(rows, t, x, action)
        total[rows] += decay * (outcome.cost + simulator.dt * simulator.penalty(t, x, choice))
        rows, x = rows[~outcome.done], outcome.x[~outcome.done]
        if not len(x):
            break
    return total.view(REPEATS, -1)


def _gain(
    solution: Solution, simulator: ProblemSimulator, t: Tensor, x: Tensor, action: Tensor
) -> float:
    """How much the best of some other actions would save, under the same noise."""
    actions, key = simulator.actions, int(torch.randint(2**31, ()))
    t, x = t.repeat(REPEATS), x.repeat(REPEATS, 1)

    def cost_of(action: Tensor) -> Tensor:
        with seeded(key):
            outcome = simulator.step(torch.arange(len(x)), t, x, torch.cat([action] * REPEATS))
        onward = solution.value_at(*solution.clip(t + simulator.dt, outcome.x)) * ~outcome.done
        return (
            (outcome.cost + math.exp(-simulator.discount * simulator.dt) * onward)
            .view(2, -1, len(action))
            .mean(1)
        )

    usual = actions.points[action].float() if isinstance(actions, Finite) else action
    costs = [cost_of(action)]
    for reach in torch.linspace(0.15, 1, CANDIDATES) ** 2:
        other = torch.lerp(usual, actions.sample(len(usual)).float(), reach)
        costs.append(cost_of(actions.nearest(other) if isinstance(actions, Finite) else other))
    # Choose with one half of the noise and judge with the other, or luck would look like gain.
    choosing, judging = torch.stack(costs, 1)
    return max(
        0.0, float((judging[0] - judging.gather(0, choosing.argmin(0, keepdim=True))).mean())
    )
