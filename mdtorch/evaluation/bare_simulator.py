"""The defect and the regret in a bare simulator, whose episodes all begin at the start."""

import math

import torch
from torch import Tensor

from mdtorch.evaluation.episodes import Episodes, Rival, best_saving
from mdtorch.simulation import Outcome
from mdtorch.simulation.experience import TRANSITIONS
from mdtorch.support import seeded

# V's error is averaged over steps in so many bands of time, and of V itself.
TIME_BANDS = 4
VALUE_BANDS = 6
RIVALS = 6
FURTHEST_RIVAL = 0.6  # The share of the way to a random action. The k-th goes 1/k as far.
BUDGET_SHARE = 10  # A simulator may be slow, so each figure gets one part in so many of training's.
LEAST_EPISODES = 16
BATCH = 256


class BareEpisodes(Episodes):
    """A solution's episodes in a simulator that has no model."""

    def defect_in_groups(self) -> float:
        """The relative L² size of V's mean error, in groups of steps with a like time and V."""
        batches = [self._errors() for _ in self._batches(policies=1)]
        t, value, error, half = map(torch.cat, zip(*batches, strict=True))
        time_band = (t / (t.max() + self.simulator.dt) * TIME_BANDS).long()
        value_band = value.argsort().argsort() * VALUE_BANDS // len(value)
        cell = 2 * (time_band * VALUE_BANDS + value_band) + half
        cells = 2 * TIME_BANDS * VALUE_BANDS
        counts = torch.bincount(cell, minlength=cells).view(-1, 2)
        means = torch.bincount(cell, error, cells).view(-1, 2) / counts.clamp(min=1)

        # Two halves of the episodes share an error but not their noise, which sets the resolution.
        share = counts.sum(1) / len(error)
        noise = (share * (means[:, 0] - means[:, 1]).square() / 2).norm()
        mean_square = (share @ means.prod(1)).clamp(min=noise)
        return float(mean_square / value.square().mean().clamp(min=1e-30)) ** 0.5

    def regret_to_neighbours(self) -> float:
        """What the best of a few nearby policies saves on the same seeds, relative to the cost."""
        key = int(torch.randint(2**31, ()))
        actions = self.simulator.actions
        rivals = [Rival(actions.sample(1), FURTHEST_RIVAL / (1 + k)) for k in range(RIVALS)]
        costs = torch.stack([self._costs(rival, key) for rival in (None, *rivals)])
        halves = torch.stack([costs[:, first::2].mean(1, keepdim=True) for first in (0, 1)])
        return best_saving(halves) / max(float(costs[0].abs().mean()), 1e-30)

    def _costs(self, rival: Rival | None, key: int) -> Tensor:
        """Those of the episodes that this `key` seeds."""
        totals = []
        for index in self._batches(policies=RIVALS + 1):
            with seeded(key, index):
                t, x = self._begin()
                total = self._value(t, x).clone()
                for move in self.play(t, x, rival):
                    total[move.rows] += move.decay * move.miss
            totals.append(total)
        return torch.cat(totals)

    def _errors(self) -> tuple[Tensor, ...]:
        """For each step of some episodes: t, V, the cost to come less V, and its episode's half."""
        moves = list(self.play(*self._begin()))
        onward = torch.zeros(len(moves[0].rows))
        coins = torch.randint(2, onward.shape)
        rows = []
        for move in reversed(moves):
            onward[move.rows] += move.decay * move.miss
            rows.append((move.t, move.value, onward[move.rows] / move.decay, coins[move.rows]))
        return tuple(map(torch.cat, zip(*rows, strict=True)))

    def _batches(self, policies: int) -> range:
        """As many as each of so many policies can afford."""
        history = self.solution.history
        spent = history[-1]["transitions"] if history else TRANSITIONS
        affordable = min(spent, TRANSITIONS) / BUDGET_SHARE / policies / self.simulator.steps
        t, _ = self._begin()
        return range(math.ceil(max(LEAST_EPISODES, affordable) / len(t)))

    def _begin(self) -> tuple[Tensor, Tensor]:
        x = self.simulator.reset(BATCH)
        return torch.zeros(len(x)), x

    def _outcomes(self, rows: Tensor, t: Tensor, x: Tensor, action: Tensor) -> list[Outcome]:
        return [self.simulator.step(rows, t, x, action)]
