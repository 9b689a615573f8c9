"""Whole paths of the policy, as a table of times by paths."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.actions import Choice
from mdtorch.equation import Equation
from mdtorch.preparation.truncation import within_escape_radius
from mdtorch.simulation import Policy, overshoot, path_length, step_rates, time_grid, walk
from mdtorch.support import parallel, seeded, uniform

LEAST_STEPS, MOST_STEPS = 24, 192
OVERSHOOT = 0.4  # how much of a step may be undone by the change in the drift that it causes
WIDENING = 0.35  # of the start, so that its edge is not the edge of what V has seen
THICKNESS = 0.08  # of the truncated domain: the least spread of an axis, or ∇V would not show


class Rollouts(NamedTuple):
    """Fields of `Step`, each of shape (steps + 1, paths, ...). A path that ended has no weight."""

    x: Tensor
    drift: Tensor
    shock: Tensor
    stop_state: Tensor
    push: Tensor
    contact: Tensor
    t: Tensor
    dt: Tensor
    weight: Tensor
    duration: Tensor
    stopping: Tensor
    stop_time: Tensor
    stop_cost: Tensor
    intensity: Tensor
    choice: Choice


class RolloutSampler(nn.Module):
    """Simulates about so many `points`, in as many steps as keep Euler's from overshooting."""

    steps: Tensor

    def __init__(self, equation: Equation, points: int, layer: float) -> None:
        super().__init__()
        self.equation, self.problem = equation, equation.problem
        self.points, self.layer, self.least = points, layer, _least_steps(equation)
        self.register_buffer("steps", torch.tensor(self.least))

    def forward(self, policy: Policy) -> Rollouts:
        problem, steps = self.problem, int(self.steps)
        starts = parallel.shard(self._starts(max(16, self.points // (steps + 1))))
        n, states = len(starts), starts.expand(6, steps + 1, -1, -1).clone()
        states[4] = 0  # no push
        usual = problem.reference(0 * starts[:, 0], starts)
        choice = Choice(*(part.expand(steps + 1, n, -1).clone() for part in usual))
        columns = [*states, *starts.new_zeros(8, steps + 1, n)]
        rollouts = Rollouts._make([*columns, choice])
        with seeded(int(torch.randint(2**31, ())), parallel.rank()):
            grid = self._times(n, steps)
            path = walk(self.equation, policy, starts, grid, allowed=within_escape_radius(problem))
            for index, step in enumerate(path):
                if step.closing:  # it holds the last step's action, which is stale by now
                    step = step._replace(choice=policy(step.t, step.x))
                fields = step._asdict() | {"drift": step.under.drift}
                found = [fields[name] for name in Rollouts._fields[:-1]]
                for column, values in zip([*columns, *choice], [*found, *step.choice], strict=True):
                    column[index, step.rows] = values.to(column)
        wanted = steps * (self._overshoot(rollouts) / OVERSHOOT).nan_to_num(2).clamp(0.9, 2)
        self.steps = wanted.long().clamp(self.least, MOST_STEPS)
        return rollouts

    def _times(self, n: int, steps: int) -> Tensor:
        """Each path has its own, which crowd into the terminal layer."""
        problem, offsets = self.problem, uniform(n) - 0.5
        times = time_grid(self.equation, torch.zeros(n), steps, problem.stationary, offsets)
        if problem.stationary:
            return times
        left, lead = 1 - times / problem.horizon, 2.0 * self.layer
        return problem.horizon * (1 - left * (left + lead) / (1 + lead))

    def _starts(self, n: int) -> Tensor:
        problem, x = self.problem, self.problem.sample_start(n)
        noise = self.equation.typical_variances(0 * x[:, 0], x)
        variance = x.var(0) + noise.mean(0) * path_length(self.equation)
        lacking = ((THICKNESS * problem.frame()[1]).square() - variance).clamp(min=0).sqrt()
        wider = x + (x - x.mean(0)) * WIDENING * uniform(n, 1) + lacking * torch.randn_like(x)
        wider = problem.domain.fold(wider)
        usable = problem.domain.contains(wider) & within_escape_radius(problem)(wider)
        return torch.where(usable[:, None], wider, x).to(self.steps.device, torch.float32)

    def _overshoot(self, rollouts: Rollouts) -> Tensor:
        pairs = (torch.stack([one[:-1], one[1:]]) for one in (rollouts.x, rollouts.drift))
        x, drift = (pair.flatten(1, 2) for pair in pairs)
        taken = rollouts.dt[:-1], rollouts.push[:-1], rollouts.duration[1:]
        sums = overshoot(self.problem, x, drift, *(part.flatten(0, 1) for part in taken))
        crowding = parallel.mean(rollouts.intensity.flatten(), rollouts.duration.flatten())
        return torch.div(*parallel.total(sums)).maximum(crowding / 2)


def _least_steps(equation: Equation) -> int:
    """V curves sharply beside a reflecting boundary, and a step over that feeds its wiggles."""
    problem, (t, x, a) = equation.problem, equation.problem.examples()
    rates = step_rates(problem, x, problem.drift(t, x, a), problem.sigma(t, x, a), reach=0.2)
    steps = path_length(equation) * float(rates.mean(0).max()) * problem.domain.reflects
    return max(LEAST_STEPS, min(round(steps), MOST_STEPS))
