"""Whole paths of the policy, as a table of times by paths."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.actions import Choice
from mdtorch.equation import Equation
from mdtorch.preparation.truncation import within_escape_radius
from mdtorch.simulation import Policy, Step, overshoot, path_length, step_rates, time_grid, walk
from mdtorch.support import parallel, seeded, uniform

# A batch has a fixed number of points, so more steps mean fewer paths.
LEAST_STEPS = 24
MOST_STEPS = 192
FEWEST_PATHS = 16
OVERSHOOT = 0.4  # How much of a step may be undone by the change in the drift that it causes.
SLOWEST_FALL = 0.9  # The steps may double from one batch to the next, but fall only to this share.
REFLECTING_REACH = 0.2  # Of a step, in radii, beside a reflecting boundary.
WIDENING = 0.35  # Of the start, so that its edge is not the edge of what V has seen.
RESTARTS = 6  # One path in so many starts at a visited state, or between there and the start.
THICKNESS = 0.08  # In radii: the least spread of the paths along an axis, or ∇V would not show.


class Rollouts(NamedTuple):
    """Fields of `Step`, each of shape (steps + 1, paths, ...). A path that ended has no weight."""

    x: Tensor
    drift: Tensor
    shock: Tensor
    end_state: Tensor
    reflection: Tensor
    contact: Tensor
    t: Tensor
    dt: Tensor
    weight: Tensor
    duration: Tensor
    end_weight: Tensor
    end_time: Tensor
    end_cost: Tensor
    jump_count: Tensor
    choice: Choice

    @classmethod
    def blank(cls, starts: Tensor, choice: Choice, steps: int) -> "Rollouts":
        """A table of paths that have no weight, but whose entries are all safe to evaluate."""

        def filled(rows: Tensor) -> Tensor:
            return rows.expand(steps + 1, len(starts), -1).clone()

        states = {name: filled(starts) for name in ("x", "drift", "shock", "end_state", "contact")}
        states["reflection"] = filled(0 * starts)
        others = [name for name in cls._fields if name not in (*states, "choice")]
        numbers = {name: starts.new_zeros(steps + 1, len(starts)) for name in others}
        return cls(**states, **numbers, choice=Choice(*map(filled, choice)))

    def record(self, index: int, step: Step) -> None:
        """Write a step into the row of the table that has this number."""
        fields = step._asdict() | {"drift": step.linear.drift}
        columns = [(getattr(self, name), fields[name]) for name in self._fields if name != "choice"]
        for column, values in [*columns, *zip(self.choice, step.choice, strict=True)]:
            column[index, step.rows] = values.to(column)


class RolloutSampler(nn.Module):
    """Simulates about so many `points`, in as many steps as keep Euler's from overshooting.

    `layer` is the share of the horizon in which V first moves away from the terminal cost. If
    good paths have `visited` some states, a few of these paths start there.
    """

    steps: Tensor

    def __init__(
        self,
        equation: Equation,
        points: int,
        layer: float,
        least_steps: int = LEAST_STEPS,
        visited: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.equation = equation
        self.problem = equation.problem
        self.points = points
        self.layer = layer
        self.visited = visited
        self.least_steps = max(least_steps, _steps_for_reflection(equation))
        self.register_buffer("steps", torch.tensor(self.least_steps))

    def forward(self, policy: Policy) -> Rollouts:
        """Fresh paths of a policy. Their overshoot sets the steps of the next ones."""
        steps = int(self.steps)
        starts = parallel.shard(self._starts(max(FEWEST_PATHS, self.points // (steps + 1))))
        rollouts = Rollouts.blank(starts, self.problem.reference(0 * starts[:, 0], starts), steps)
        with seeded(int(torch.randint(2**31, ())), parallel.rank()):
            times = self._times(len(starts), steps)
            allowed = within_escape_radius(self.problem)
            for index, step in enumerate(
                walk(self.equation, policy, starts, times, allowed=allowed)
            ):
                if step.closing:  # It holds the last step's action, which is stale by now.
                    step = step._replace(choice=policy(step.t, step.x))
                rollouts.record(index, step)
        growth = (self._overshoot(rollouts) / OVERSHOOT).nan_to_num(2).clamp(SLOWEST_FALL, 2)
        self.steps = (steps * growth).long().clamp(self.least_steps, MOST_STEPS)
        return rollouts

    def _times(self, n: int, steps: int) -> Tensor:
        """Each path's own times, which crowd into the terminal layer."""
        problem = self.problem
        offsets = uniform(n) - 0.5
        start = torch.zeros(n)
        times = time_grid(self.equation, start, steps, graded=problem.stationary, offset=offsets)
        if problem.stationary:
            return times
        left = 1 - times / problem.horizon
        lead = 2.0 * self.layer
        return problem.horizon * (1 - left * (left + lead) / (1 + lead))

    def _starts(self, n: int) -> Tensor:
        """States from the start, made wider, and thicker along axes that paths would not fill."""
        problem = self.problem
        x = problem.sample_start(n)
        if self.visited is not None:
            some = n // RESTARTS
            later = self.visited[torch.randint(len(self.visited), (some,))].to(x)
            x[:some] = x[:some].lerp(later, (2 * uniform(some, 1)).clamp(max=1))
        _, radii = problem.frame()
        noise = self.equation.typical_variances(0 * x[:, 0], x)
        variance = x.var(0) + noise.mean(0) * path_length(self.equation)
        lacking = ((THICKNESS * radii).square() - variance).clamp(min=0).sqrt()
        wider = x + (x - x.mean(0)) * WIDENING * uniform(n, 1) + lacking * torch.randn_like(x)
        wider = problem.domain.fold(wider)
        is_usable = problem.domain.contains(wider) & within_escape_radius(problem)(wider)
        return torch.where(is_usable[:, None], wider, x).to(self.steps.device, torch.float32)

    def _overshoot(self, rollouts: Rollouts) -> Tensor:
        """The share of a step that is undone, or half its mean number of jumps if that is more."""

        def before_and_after(table: Tensor) -> Tensor:
            return torch.stack([table[:-1], table[1:]]).flatten(1, 2)

        sums = overshoot(
            self.problem,
            x=before_and_after(rollouts.x),
            drift=before_and_after(rollouts.drift),
            dt=rollouts.dt[:-1].flatten(),
            reflection=rollouts.reflection[:-1].flatten(0, 1),
            weight=rollouts.duration[1:].flatten(),
        )
        jumps = parallel.mean(rollouts.jump_count.flatten(), rollouts.duration.flatten())
        undone, taken = parallel.total(sums)
        return (undone / taken).maximum(jumps / 2)


def _steps_for_reflection(equation: Equation) -> int:
    """Those that a reflecting boundary needs, since long steps there would feed V's wiggles."""
    problem = equation.problem
    if not problem.domain.reflects:
        return 0
    t, x, a = problem.examples()
    rates = step_rates(problem, x, problem.drift(t, x, a), problem.sigma(t, x, a), REFLECTING_REACH)
    steps = path_length(equation) * float(rates.mean(0).max())
    return min(round(steps), MOST_STEPS)
