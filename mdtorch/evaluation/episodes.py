"""The defect and the regret of a policy that holds each action for a time step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.evaluation.uncertainty import squared_mean
from mdtorch.simulation import Outcome, ProblemSimulator, Simulator
from mdtorch.solution import Solution
from mdtorch.support import seeded

REPEATS = 16  # Of an episode or a step, from one point.
# At so many of each step's points, so many other actions are tried. The nearest is the square of
# this share of the way to a random one, since a nearer one's saving would be lost in the noise.
PROBED_POINTS = 32
CANDIDATES = 24
NEAREST = 0.15


class Rival(NamedTuple):
    """The policy whose actions lie a `share` of the way from the solution's to one `action`."""

    action: Tensor
    share: float


class Move(NamedTuple):
    """One step of the episodes numbered in `rows`."""

    rows: Tensor
    t: Tensor
    x: Tensor
    action: Tensor
    decay: float  # the discount factor since the episodes began
    value: Tensor
    miss: Tensor  # the step's cost and V after it, less V before it


class Episodes:
    """A solution's episodes in a `Problem`, which can start again from any state."""

    def __init__(self, solution: Solution, simulator: Simulator) -> None:
        self.solution = solution
        self.simulator = simulator

    def visited(self, n: int) -> tuple[Tensor, Tensor]:
        """`n` times and states where the policy goes."""
        moves = list(self.play(torch.zeros(n), self.simulator.reset(n)))
        t = torch.cat([move.t for move in moves])
        x = torch.cat([move.x for move in moves])
        chosen = torch.randperm(len(t))[:n]
        return t[chosen], x[chosen]

    def defect(self, t: Tensor, x: Tensor) -> float:
        """The L² distance from V to the policy's cost at these points, relative to V."""
        samples = torch.zeros(REPEATS * len(x))
        for move in self.play(t.repeat(REPEATS), x.repeat(REPEATS, 1)):
            samples[move.rows] += move.decay * move.miss
        mean_square = float(self.solution._value_at(t, x).square().mean())
        return (squared_mean(samples.view(REPEATS, -1)).best / max(mean_square, 1e-30)) ** 0.5

    def regret(self, n: int) -> float:
        """What looking one step ahead with V would save over `n` episodes, relative to the cost."""
        t = torch.zeros(n)
        x = self.simulator.reset(n)
        costs = self.solution._value_at(t, x).clone()
        saved = 0.0
        for move in self.play(t, x):
            costs[move.rows] += move.decay * move.miss
            some = torch.randint(len(move.x), (PROBED_POINTS,))
            saving = self._saving_in_a_step(move.t[some], move.x[some], move.action[some])
            saved += move.decay * len(move.x) / n * saving
        return saved / max(float(costs.abs().mean()), 1e-30)

    def play(self, t: Tensor, x: Tensor, rival: Rival | None = None) -> Iterator[Move]:
        """The moves of the policy's episodes from these points, or those of a rival's."""
        simulator = self.simulator
        rows = torch.arange(len(x))
        for k in range(simulator.steps):
            choice = self.solution.choice_at(*self.solution.clip(t, x))
            value = self._value(t, x)
            if isinstance(simulator.actions, Finite):
                action = torch.multinomial(choice.primal, 1)[:, 0]
            else:
                action = choice.primal.float()
            action = self._leaning(action, rival) if rival else action

            outcomes = self._outcomes(rows, t, x, action)
            ahead = torch.stack([self._cost_ahead(t, outcome) for outcome in outcomes]).mean(0)
            miss = ahead + simulator.dt * simulator.penalty(t, x, choice) - value
            decay = math.exp(-simulator.discount * k * simulator.dt)
            yield Move(rows, t, x, action, decay, value, miss)

            go_on = ~(outcomes[0].done | outcomes[0].cut)
            if not go_on.any():
                return
            rows = rows[go_on]
            t = t[go_on] + simulator.dt
            x = outcomes[0].x[go_on]

    def _outcomes(self, rows: Tensor, t: Tensor, x: Tensor, action: Tensor) -> list[Outcome]:
        """The step, and its antithetic twin. Their mean has little noise."""
        assert isinstance(self.simulator, ProblemSimulator)
        noise = self.simulator.noise(x)
        return [self.simulator.advance(t, x, action, sign * noise) for sign in (1, -1)]

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.solution._value_at(*self.solution.clip(t, x))

    def _cost_ahead(self, t: Tensor, outcome: Outcome) -> Tensor:
        """A step's cost, plus the discounted V after it."""
        simulator = self.simulator
        goes_on = ~outcome.done & ~simulator.is_last_step(t)
        onward = self._value(t + simulator.dt, outcome.x) * goes_on
        return outcome.cost + math.exp(-simulator.discount * simulator.dt) * onward

    def _leaning(self, action: Tensor, rival: Rival) -> Tensor:
        actions = self.simulator.actions
        if isinstance(actions, Finite):
            return actions.nearest(actions.points[action].lerp(rival.action, rival.share).float())
        return actions.narrow(action.double().lerp(rival.action, rival.share), action)

    def _saving_in_a_step(self, t: Tensor, x: Tensor, action: Tensor) -> float:
        """How much the best of some other actions would save, under the same noise."""
        key = int(torch.randint(2**31, ()))
        t = t.repeat(REPEATS)
        x = x.repeat(REPEATS, 1)

        def cost_of(action: Tensor) -> Tensor:
            with seeded(key):
                repeated = torch.cat([action] * REPEATS)
                outcome = self.simulator.step(torch.arange(len(x)), t, x, repeated)
            return self._cost_ahead(t, outcome).view(2, -1, len(action)).mean(1)

        shares = (torch.linspace(NEAREST, 1, CANDIDATES) ** 2).tolist()
        rivals = (Rival(self.simulator.actions.sample(len(action)), share) for share in shares)
        others = [cost_of(self._leaning(action, rival)) for rival in rivals]
        return best_saving(torch.stack([cost_of(action), *others], 1))


def best_saving(costs: Tensor) -> float:
    """What the best of the candidates saves over the first, from costs (2, candidates, n).

    One half of the noise chooses and the other judges, or luck would look like gain.
    """
    choosing, judging = costs
    chosen = judging.gather(0, choosing.argmin(0, keepdim=True))
    return max(0.0, float((judging[0] - chosen).mean()))
