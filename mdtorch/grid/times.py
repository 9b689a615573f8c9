"""The time levels of a scheme that marches back from the horizon."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from mdtorch.problem.calendar import Calendar

EVEN = math.inf  # The lead of equal steps.


@dataclass(frozen=True)
class TimeLevels:
    """Level 0 is the horizon. A date has two: the one just after it, and then the one just before.

    Attributes:
        steps: those of a stage of the mean length, which without dates is the horizon.
        lead: the time to the end of a stage is quadratic in the level, and this sets the length of
            the first steps.
    """

    calendar: Calendar
    steps: int
    lead: float

    def __len__(self) -> int:
        return sum(self._sizes)

    @cached_property
    def times(self) -> Tensor:
        """That of each level. Without a horizon, they are all 0."""
        if self.calendar.horizon == math.inf:
            return torch.zeros(len(self), dtype=torch.float64)
        ends = self.calendar.ends.flip(0)
        stages = zip(ends[1:], ends[:-1], self._sizes, strict=True)
        return torch.cat([begin + (end - begin) * self._elapsed(n) for begin, end, n in stages])

    @cached_property
    def before_dates(self) -> frozenset[int]:
        """The levels that end a stage, but for the horizon's. No time step leads to them."""
        return frozenset(accumulate(self._sizes[:-1]))

    def level(self, t: Tensor, padding: int = 0) -> Tensor:
        """The inverse of `times`, with fractions, in a table that pads each stage at both ends."""
        calendar = self.calendar
        if not calendar:
            return self._ungraded(1 - t / calendar.horizon) * self.steps + padding
        begin, end, steps, first, later = self._stages.to(t)[calendar.stage_of(t)].unbind(1)
        left = ((end - t) / (end - begin)).clamp(0, 1)
        return first + (2 * later + 1) * padding + self._ungraded(left) * steps

    def by_stage(self, change: Callable[[Tensor], Tensor], table: Tensor) -> Tensor:
        """A table with a row for each level, once each stage's rows have been changed alone."""
        return torch.cat([change(rows) for rows in table.split(self._sizes)])

    @cached_property
    def _sizes(self) -> list[int]:
        """The number of levels in each stage, from the last to the first."""
        return [self.steps * share + 1 for share in reversed(self.calendar.shares)]

    @cached_property
    def _stages(self) -> Tensor:
        """For each: its two ends, its steps, the level at its end, and how many stages follow."""
        ends = self.calendar.ends
        sizes = ends.new_tensor(self._sizes[::-1])
        first = sizes.sum() - sizes.cumsum(0)
        later = torch.arange(len(sizes)).flip(0)
        return torch.stack([ends[:-1], ends[1:], sizes - 1, first, later], 1)

    def _elapsed(self, levels: int) -> Tensor:
        """The share of a stage that lies before each of its levels."""
        left = torch.linspace(0, 1, levels, dtype=torch.float64)
        if self.lead != EVEN:
            left = left * (left + self.lead) / (1 + self.lead)
        return (1 - left).clamp(min=0)

    def _ungraded(self, left: Tensor) -> Tensor:
        """The share of a stage's steps that lies in the last share `left` of its time."""
        if self.lead == EVEN:
            return left
        return (left * (1 + self.lead) + self.lead**2 / 4).sqrt() - self.lead / 2
