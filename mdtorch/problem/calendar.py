"""The dates of a problem, and the stages into which they cut its time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.support import checks, loops

ROUNDING = 1e-6  # Of the horizon: a time so near to a date is on it. Float32 needs a tenth of that.
# A short stage is nearly linear in time, so K stages get K to this power times the usual work.
WORK_POWER = 1 / 6


@dataclass(frozen=True)
class Calendar:
    """False if it has no dates. Its one stage is then all of the time.

    A stage runs from one date to the next. A time on a date belongs to the stage that begins there.

    Attributes:
        dates: in order, from 0 to the horizon.
    """

    horizon: float
    dates: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.float64))

    @classmethod
    def of(cls, horizon: float, lists: Iterable[Tensor]) -> "Calendar":
        """The calendar of all the dates in some lists. Those that differ by rounding are one."""
        dates = torch.cat([cls(horizon).dates, *lists])
        if not len(dates):
            return cls(horizon)
        calendar = cls(horizon)
        dates = dates.masked_fill(dates <= calendar.rounding, 0)
        dates = dates.masked_fill(dates >= horizon - calendar.rounding, horizon).sort().values
        is_new = dates.diff(prepend=dates.new_tensor([-horizon])) > calendar.rounding
        calendar = cls(horizon, dates[is_new])
        calendar._require_room_between_dates()
        return calendar

    def __bool__(self) -> bool:
        return len(self.dates) > 0

    @cached_property
    def ends(self) -> Tensor:
        """The times at which stages begin or end, (stages + 1,)."""
        return torch.cat([self.dates, self.dates.new_tensor([0, self.horizon])]).unique()

    @property
    def stages(self) -> int:
        return len(self.ends) - 1

    @property
    def rounding(self) -> float:
        """By how much a time may miss a date, and yet be on it."""
        return ROUNDING * self.horizon

    @property
    def margin(self) -> float:
        """A time so short that V does not change in it, and that surely leads off a date."""
        return 2 * self.rounding

    def stage_of(self, t: Tensor) -> Tensor:
        """The number of the stage that holds each time."""
        return _count_below(self.ends[1:-1], t + self.rounding)

    def nearest(self, t: Tensor) -> Tensor:
        """The number of the date that is nearest to each time."""
        return _count_below((self.dates[1:] + self.dates[:-1]) / 2, t)

    def is_on_a_date(self, t: Tensor) -> Tensor:
        if not self:
            return torch.zeros_like(t, dtype=torch.bool)
        return (self.dates.to(t)[self.nearest(t)] - t).abs() <= self.rounding

    def half_on_dates(self, t: Tensor) -> Tensor:
        """Some random times, with every second one replaced by a date."""
        if not self:
            return t
        rows = torch.arange(len(t))
        return torch.where(rows % 2 == 0, self.dates[rows // 2 % len(self.dates)].to(t), t)

    def just_after(self, t: Tensor) -> Tensor:
        """The times, with each that is on a date moved off it, so that the date has passed."""
        return torch.where(self.is_on_a_date(t), t + self.margin, t) if self else t

    @property
    def work(self) -> float:
        """That which its stages get in all, over that of a problem without dates."""
        return self.stages**WORK_POWER

    def steps_in_a_stage(self, usual: float) -> float:
        """The steps for a stage of the mean length, where the horizon would take the `usual`."""
        return usual * self.work / self.stages

    @cached_property
    def shares(self) -> list[int]:
        """How many times as many steps each stage takes as one of the mean length."""
        if not self:
            return [1]
        lengths = self.ends.diff()
        return (lengths / lengths.mean()).round().clamp(min=1).long().tolist()

    def merged_into(self, times: Tensor) -> Tensor:
        """Some times in order, with each date that lies among them in its exact place."""
        if not self:
            return times
        first, last = times[0], times[-1]
        is_inner = (self.dates > first + self.rounding) & (self.dates < last - self.rounding)
        is_kept = (self.dates[self.nearest(times)] - times).abs() > self.margin
        is_kept[[0, -1]] = True
        return torch.cat([times[is_kept], self.dates[is_inner].to(times)]).sort().values

    def _require_room_between_dates(self) -> None:
        is_too_short = self.ends.diff() < 2 * self.margin
        if is_too_short.any():
            first = int(is_too_short.nonzero()[0])
            begin, end = self.ends[first : first + 2].tolist()
            raise InputError(
                f"stop_times, at: the times {begin:.9g} and {end:.9g} are too near to tell apart, "
                "and too far apart for rounding. Write them alike, or move one"
            )


def checked_dates(name: str, given: Any, horizon: float) -> Tensor:
    """A user's dates as a vector, which is empty if none are given."""
    if given is None:
        return Calendar(horizon).dates
    if horizon == torch.inf:
        raise InputError(
            f"{name}: dates need a finite horizon. Give one, or for something that recurs at "
            "random times, use an md.Jump with a rate"
        )
    expected = f"{name}: expected dates as numbers, in the horizon's unit of time"
    listed = list(given) if isinstance(given, set | frozenset) else given
    dates = torch.atleast_1d(checks.as_tensor(listed, expected))
    if not dates.numel():
        return Calendar(horizon).dates
    dates = checks.array(name, dates, "k")
    rounding = ROUNDING * horizon
    if len(strays := dates[(dates < -rounding) | (dates > horizon + rounding)]):
        raise InputError(
            f"{name}: expected dates from 0 to the horizon, {horizon:g}; got {strays[0]:.7g}. "
            "Count them from the start in the horizon's unit, or lengthen the horizon"
        )
    return dates


def _count_below(edges: Tensor, t: Tensor) -> Tensor:
    """How many of some edges lie below each time. ONNX has no binary search."""
    if loops.tracing():
        return (edges.to(t) < t[:, None]).sum(1)
    return torch.searchsorted(edges.to(t), t.detach().contiguous())
