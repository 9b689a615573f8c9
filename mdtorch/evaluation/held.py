"""The same evidence for a policy that holds each action for a time step, from its episodes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.evaluation.points import squared_mean
from mdtorch.simulation import Outcome, ProblemSimulator, Simulator
from mdtorch.simulation.experience import TRANSITIONS
from mdtorch.solution import Solution
from mdtorch.support import seeded

REPEATS, CANDIDATES, RIVALS = 16, 24, 6
LEAST_EPISODES = 16
Rival = tuple[Tensor, float]  # an action, and how far the policy leans towards it


class Move(NamedTuple):
    """One step of the episodes numbered in `rows`."""

    rows: Tensor
    t: Tensor
    x: Tensor
    action: Tensor
    decay: float
    value: Tensor
    miss: Tensor  # the step's cost and V after it, less V before it


class Episodes:
    """With a `Problem`, which can start again from any state."""

    def __init__(self, solution: Solution, simulator: Simulator) -> None:
        self.solution, self.simulator = solution, simulator

    def visited(self, n: int) -> tuple[Tensor, Tensor]:
        """Times and states where the policy goes."""
        moves = list(self.play(torch.zeros(n), self.simulator.reset(n)))
        t, x = torch.cat([move.t for move in moves]), torch.cat([move.x for move in moves])
        chosen = torch.randperm(len(t))[:n]
        return t[chosen], x[chosen]

    def defect(self, t: Tensor, x: Tensor) -> float:
        """The L² distance from V to the policy's cost, relative to V."""
        samples = torch.zeros(REPEATS * len(x))
        for move in self.play(t.repeat(REPEATS), x.repeat(REPEATS, 1)):
            samples[move.rows] += move.decay * move.miss
        size = float(self.solution._value_at(t, x).square().mean())
        return (squared_mean(samples.view(REPEATS, -1)).best / max(size, 1e-30)) ** 0.5

    def regret(self, n: int) -> float:
        """What looking one step ahead with V would save, relative to the cost."""
        t, x, saved = torch.zeros(n), self.simulator.reset(n), 0.0
        costs = self.solution._value_at(t, x).clone()
        for move in self.play(t, x):
            costs[move.rows] += move.decay * move.miss
            some = torch.randint(len(move.x), (32,))
            gain = self._gain(move.t[some], move.x[some], move.action[some])
            saved += move.decay * len(move.x) / n * gain
        return saved / max(float(costs.abs().mean()), 1e-30)

    def play(self, t: Tensor, x: Tensor, rival: Rival | None = None) -> Iterator[Move]:
        """The policy's episodes, or a rival's."""
        solution, simulator, rows = self.solution, self.simulator, torch.arange(len(x))
        for k in range(simulator.steps):
            choice, value = solution.choice_at(*solution.clip(t, x)), self._value(t, x)
            finite = isinstance(simulator.actions, Finite)
            action = torch.multinomial(choice.primal, 1)[:, 0] if finite else choice.primal.float()
            action = self._lean(action, *rival) if rival else action
            outcomes = self._outcomes(rows, t, x, action)
            ahead = torch.stack([self._ahead(t, outcome) for outcome in outcomes]).mean(0)
            miss = ahead + simulator.dt * simulator.penalty(t, x, choice) - value
            decay = math.exp(-simulator.discount * k * simulator.dt)
            yield Move(rows, t, x, action, decay, value, miss)
            running = ~(outcomes[0].done | outcomes[0].cut)
            rows, t, x = rows[running], t[running] + simulator.dt, outcomes[0].x[running]
            if not len(x):
                return

    def _outcomes(self, rows: Tensor, t: Tensor, x: Tensor, action: Tensor) -> list[Outcome]:
        """The step, and its antithetic twin, whose mean has little noise."""
        assert isinstance(self.simulator, ProblemSimulator)
        noise = self.simulator.noise(x)
        return [self.simulator.advance(t, x, action, sign * noise) for sign in (1, -1)]

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.solution._value_at(*self.solution.clip(t, x))

    def _ahead(self, t: Tensor, outcome: Outcome) -> Tensor:
        simulator = self.simulator
        going_on = ~outcome.done & (t < simulator.horizon - 1.5 * simulator.dt)
        onward = self._value(t + simulator.dt, outcome.x) * going_on
        return outcome.cost + math.exp(-simulator.discount * simulator.dt) * onward

    def _lean(self, action: Tensor, towards: Tensor, reach: float) -> Tensor:
        actions = self.simulator.actions
        if isinstance(actions, Finite):
            return actions.nearest(torch.lerp(actions.points[action], towards, reach).float())
        return actions.narrow(torch.lerp(action.double(), towards, reach), action)

    def _gain(self, t: Tensor, x: Tensor, action: Tensor) -> float:
        """How much the best of some other actions would save, under the same noise."""
        actions, key = self.simulator.actions, int(torch.randint(2**31, ()))
        t, x = t.repeat(REPEATS), x.repeat(REPEATS, 1)

        def cost_of(action: Tensor) -> Tensor:
            with seeded(key):
                repeated = torch.cat([action] * REPEATS)
                outcome = self.simulator.step(torch.arange(len(x)), t, x, repeated)
            return self._ahead(t, outcome).view(2, -1, len(action)).mean(1)

        reaches = (torch.linspace(0.15, 1, CANDIDATES) ** 2).tolist()
        others = (self._lean(action, actions.sample(len(action)), reach) for reach in reaches)
        return _saving(torch.stack([cost_of(action), *map(cost_of, others)], 1))


class BlindEpisodes(Episodes):
    """With a bare simulator, whose episodes can only be played from their beginning."""

    def calibration(self) -> float:
        """The relative L² size of V's mean error, in groups of steps with a like time and V."""
        batches = [self._misses() for _ in self._batches(1)]
        t, value, miss, half = map(torch.cat, zip(*batches, strict=True))
        level = value.argsort().argsort() * 6 // len(value)
        group = (t / (t.max() + self.simulator.dt) * 4).long() * 6 + level
        counts = torch.bincount(2 * group + half, minlength=48).view(-1, 2)
        means = torch.bincount(2 * group + half, miss, 48).view(-1, 2) / counts.clamp(min=1)
        # Two halves of the episodes share an error but not their noise, which sets the resolution.
        share = counts.sum(1) / len(miss)
        noise = (share * (means[:, 0] - means[:, 1]).square() / 2).norm()
        square = (share @ means.prod(1)).clamp(min=noise)
        return float(square / value.square().mean().clamp(min=1e-30)) ** 0.5

    def rivalry(self) -> float:
        """What the best of a few nearby policies saves on the same seeds, relative to the cost."""
        actions, key = self.simulator.actions, int(torch.randint(2**31, ()))
        rivals = [(actions.sample(1), 0.6 / (1 + k)) for k in range(RIVALS)]

        def costs_of(rival: Rival | None) -> Tensor:
            totals = []
            for index in self._batches(RIVALS + 1):
                with seeded(key, index):
                    t, x = self._begin()
                    totals.append(self._value(t, x).clone())
                    for move in self.play(t, x, rival):
                        totals[-1][move.rows] += move.decay * move.miss
            return torch.cat(totals)

        costs = torch.stack([costs_of(rival) for rival in (None, *rivals)])
        halves = torch.stack([costs[:, first::2].mean(1, keepdim=True) for first in (0, 1)])
        return _saving(halves) / max(float(costs[0].abs().mean()), 1e-30)

    def _misses(self) -> tuple[Tensor, ...]:
        """For each step of some episodes: t, V, the cost from there on less V, and a coin."""
        moves = list(self.play(*self._begin()))
        onward, found = torch.zeros(len(moves[0].rows)), []
        coins = torch.randint(2, onward.shape)
        for move in reversed(moves):
            onward[move.rows] += move.decay * move.miss
            found.append((move.t, move.value, onward[move.rows] / move.decay, coins[move.rows]))
        return tuple(map(torch.cat, zip(*found, strict=True)))

    def _batches(self, policies: int) -> range:
        """A simulator may be slow, so the policies share a tenth of what training took from it."""
        history = self.solution.history
        spent = history[-1]["transitions"] if history else TRANSITIONS
        affordable = min(spent, TRANSITIONS) / 10 / policies / self.simulator.steps
        episodes = max(LEAST_EPISODES, affordable)
        return range(math.ceil(episodes / len(self._begin()[0])))

    def _begin(self) -> tuple[Tensor, Tensor]:
        x = self.simulator.reset(256)
        return torch.zeros(len(x)), x

    def _outcomes(self, rows: Tensor, t: Tensor, x: Tensor, action: Tensor) -> list[Outcome]:
        return [self.simulator.step(rows, t, x, action)]


def _saving(costs: Tensor) -> float:
    """What the best of the candidates saves over the first, from costs (2, candidates, n).

    One half of the noise chooses and the other judges, or luck would look like gain.
    """
    choosing, judging = costs
    chosen = judging.gather(0, choosing.argmin(0, keepdim=True))
    return max(0.0, float((judging[0] - chosen).mean()))
