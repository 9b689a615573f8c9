"""The law of the state by simulation, at some times or in the long run."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mdtorch.outputs.paths import moves, path_times
from mdtorch.problem import Problem
from mdtorch.simulation import accurate_steps
from mdtorch.simulation.step_size import MOST_STEPS
from mdtorch.solution import Solution

PATHS, SCOUTS = 2**15, 1024
DOUBLINGS = 18  # of the time that paths get to forget their start
MEMORY = 0.25  # the share of a deviation from the mean that may be left after that time
SNAPSHOTS, SPANS = 24, 6  # of the long run's sample, and its length in such times
BIAS, SCOUTS_BIAS = 0.012, 0.2  # as in `accurate_steps`
FEW = 0.005  # a share of the paths that does not matter
LOST = 0.25  # the share of them beyond the artificial boundary at which scouts turn back
MUCH_EARLIER = 0.25  # of a time, whose steps are too long for the law at one before that
CROWDED = 0.1  # of a step: a time so near to one that is wanted makes way for it
Start = Callable[[int], Tensor]


def path_count(dim: int, effort: float) -> int:
    """The paths of a sample of the law. There are fewer beyond four dimensions."""
    return max(SCOUTS, int(effort * PATHS * 4 / max(4, dim)))


def is_running(solution: Solution, x: Tensor) -> Tensor:
    """Whether a path at each state has yet to exit, or without a horizon to stop."""
    task = solution.problem
    if not isinstance(task, Problem):
        return torch.ones(len(x), dtype=torch.bool)
    running = ~(task.domain.walls(x) <= 1e-6).any(1)
    if task.may_be_stopped and task.stationary:
        decided = solution.decision_at(0 * x[:, 0], x.nan_to_num(0, 0, 0))
        running &= ~(decided.stops | decided.adversary_stops)
    return running


class Simulation:
    """Paths of a solution's policy from a `start`.

    If its policy holds only within an artificial boundary, `strayed` is the greatest share of the
    paths that was beyond that at one time, and `strays` are their states then.
    """

    def __init__(self, solution: Solution, start: Start, effort: float = 1.0) -> None:
        self.solution, self.task, self.start = solution, solution.problem, start
        self.box = solution.artificial_boundary() if self.task.has_choices else None
        self.strayed, self.strays = 0.0, torch.empty(0, self.task.domain.dim)
        self.count = path_count(self.task.domain.dim, effort)
        self.elapsed = 0.0

    def at_times(self, wanted: Sequence[float]) -> list[Tensor]:
        """States at each of some rising times, or those of a few scouts if these have strayed."""
        x = self.start(SCOUTS)
        ends = torch.tensor(wanted, dtype=torch.float64)
        times = self._times_through(x, ends)
        numbers = (times - ends[:, None]).abs().argmin(1).clamp(min=1).tolist()
        if not isinstance(self.task, Problem):
            return self._snapshots(x, times, numbers)
        if self.box:
            scouts = self._snapshots(x, times, numbers)
            if self.strayed > FEW:
                return scouts
        return self._snapshots(self.start(self.count), times, numbers)

    def long_run(self) -> Tensor | None:
        """States that have forgotten their start, or None if the paths do not settle."""
        clouds, spans = [self.start(SCOUTS)], [self.solution.equation.typical_time / 2]
        for _ in range(DOUBLINGS):
            times = self._times(clouds[-1], spans[-1], SCOUTS_BIAS)
            clouds.append(self._advance(clouds[-1], times))
            self.elapsed += spans[-1]
            if self._has_settled(clouds[-2], clouds[-1], forgetting=True):
                return self._settled(clouds[-1], spans)
            if len(times) > MOST_STEPS or self.strayed > LOST or not clouds[-1].isfinite().all():
                break
            spans.append(2 * spans[-1])
        earlier, last = clouds[max(len(clouds) - 4, 0)], clouds[-1]
        if self.strayed > FEW:
            return None
        # A law may settle and yet remember its start, as one that rests in two wells does.
        if self._has_settled(earlier, last, forgetting=False):
            return self._settled(last, spans)
        if self._have_stopped_exiting(earlier, last) and (~self._running(last)).any():
            return self._with_the_rest_at_infinity(earlier, last, spans)
        return None

    def _times_through(self, x: Tensor, wanted: Tensor) -> Tensor:
        """Times from 0 through the `wanted` ones. One that is much earlier gets its own steps."""
        end = float(wanted[-1])
        times = path_times(self.solution, x, 0.0, end)
        if self.solution.hold:  # A learner's paths keep to its own steps.
            return times
        while len(earlier := wanted[wanted < MUCH_EARLIER * end]):
            end = float(earlier[-1])
            times = torch.cat([path_times(self.solution, x, 0.0, end), times[times > end]])
        return self.task.calendar.merged_into(_with_times(times, wanted))

    def _settled(self, scouts: Tensor, spans: list[float]) -> Tensor:
        """A large sample of the law that the scouts have reached."""
        if self.strayed > FEW:
            return scouts
        if self._running(scouts).all():
            x = scouts.repeat(max(self.count // 4 // SCOUTS, 1), 1)
            times = self._times(x, SPANS * spans[-1], BIAS)
            late = torch.linspace(len(times) // SPANS, len(times) - 1, SNAPSHOTS).long().tolist()
            return torch.cat(self._snapshots(x, times, late))
        # An exit remembers the start for ever, so the whole sample has to come from there.
        return self._replayed(spans)

    def _replayed(self, spans: list[float]) -> Tensor:
        x = self.start(self.count)
        for span in spans:
            x = self._advance(x, self._times(x, span, BIAS))
        return x

    def _with_the_rest_at_infinity(
        self, earlier: Tensor, last: Tensor, spans: list[float]
    ) -> Tensor:
        """The law where some paths exit, and the others drift off along some axes for good."""
        running = self._running(last)
        drifting = ~_are_alike(earlier[running], last[running], self.task.frame()[1])
        x = self._replayed(spans)
        far = math.inf * (x - self.task.frame()[0]).sign().to(x)
        return torch.where(self._running(x)[:, None] & drifting, far, x)

    def _has_settled(self, before: Tensor, after: Tensor, forgetting: bool) -> bool:
        """Whether two clouds of the same paths are alike and, if `forgetting`, independent too."""
        running = self._running(after)
        if running.double().mean() < FEW / 2 or torch.equal(before, after):
            return True
        if not self._have_stopped_exiting(before, after):
            return False
        moving = [k for k in range(after.shape[1]) if k not in self.task.domain.parameter_axes]
        clouds = before[running][:, moving], after[running][:, moving]
        radii = self.task.frame()[1][moving]
        alike = _are_alike(*clouds, radii)
        return bool((alike & _are_independent(*clouds, radii) if forgetting else alike).all())

    def _have_stopped_exiting(self, before: Tensor, after: Tensor) -> bool:
        return bool((self._running(before) & ~self._running(after)).double().mean() < FEW / 2)

    def _running(self, x: Tensor) -> Tensor:
        return is_running(self.solution, x)

    def _times(self, x: Tensor, span: float, bias: float) -> Tensor:
        x = x[self._running(x)] if self._running(x).any() else x
        steps = accurate_steps(self.solution.equation, self.solution.choice_at, x, (0, span), bias)
        return torch.linspace(0, span, steps + 1, dtype=torch.float64)

    def _advance(self, x: Tensor, times: Tensor) -> Tensor:
        return self._snapshots(x, times, [len(times) - 1])[0]

    def _snapshots(self, x: Tensor, times: Tensor, numbers: list[int]) -> list[Tensor]:
        """The states at the times with these numbers. Paths that have ended stay as they are."""
        found, moving = {number: x.clone() for number in numbers}, self._running(x).nonzero()[:, 0]
        for index, move in moves(self.solution, x[moving], times) if len(moving) else ():
            self._note_strays(move.x, len(x))
            any_ends = bool(move.ends.any())
            for number, states in found.items():
                if number == index:
                    states[moving[move.rows]] = move.x.to(x)
                elif number > index and any_ends:
                    states[moving[move.rows[move.ends]]] = move.after[move.ends].to(x)
        return [found[number] for number in numbers]

    def _note_strays(self, x: Tensor, paths: int) -> None:
        if self.box:
            strays = x[self.task.domain.beside_artificial(self.box, x, 1.0)]
            if len(strays) >= self.strayed * paths:
                self.strayed, self.strays = len(strays) / paths, strays


def _with_times(times: Tensor, wanted: Tensor) -> Tensor:
    """Some times from 0 and the `wanted` ones, which take the place of any that are very near."""
    later = times[1:]
    is_apart = (later[:, None] - wanted).abs().amin(1) > CROWDED * times.diff()
    return torch.cat([times[:1], later[is_apart], wanted]).unique()


def _are_alike(before: Tensor, after: Tensor, radii: Tensor) -> Tensor:
    """For each axis, whether two clouds have the same mean and spread but for sampling noise."""
    (spread, mean), (new_spread, new_mean) = torch.std_mean(before, 0), torch.std_mean(after, 0)
    noise = _noise(before, radii)
    return ((new_mean - mean).abs() < noise) & ((new_spread - spread).abs() < 1.5 * noise)


def _are_independent(before: Tensor, after: Tensor, radii: Tensor) -> Tensor:
    covariance = ((before - before.mean(0)) * (after - after.mean(0))).mean(0)
    return covariance.abs() <= MEMORY * before.var(0) + _noise(before, radii).square()


def _noise(cloud: Tensor, radii: Tensor) -> Tensor:
    """Five standard errors of its mean, and a little more for a cloud that is a point."""
    return 5 * cloud.std(0) / len(cloud) ** 0.5 + 1e-6 * radii
