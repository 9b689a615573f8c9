"""The time between two dates, as a problem that has no dates."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from mdtorch.problem.definition import Problem
from mdtorch.problem.events import Events
from mdtorch.support import RowFunction

Owner = TypeVar("Owner")


class Stage(Problem):
    """One stage of a `whole` problem. Its clock starts at 0, which is the whole's `begin`.

    Args:
        number: the stage's, counted from 0.
        start: the states in which paths may enter it.
        terminal_cost: V just before the date that ends it, as a normalised cost.
    """

    def __init__(self, whole: Problem, number: int, start: Any, terminal_cost: RowFunction) -> None:
        vars(self).update(vars(whole))
        self.whole = whole
        self.number = number
        self.begin, end = whole.calendar.ends[number : number + 2].tolist()
        self.horizon = end - self.begin
        self._take_events(Events())
        self.start = start
        self.terminal_cost = terminal_cost
        self.has_exit_cost = whole.domain.absorbs
        self.factory = None
        self._take_the_functions_of_time(whole)

    @property
    def has_dates(self) -> bool:
        return self.whole.has_dates

    def around(self, stored: Sequence[Any] | None) -> "Stage":
        """The same stage in another truncated domain. The costs keep their unit."""
        return Stage(self.whole.around(stored), self.number, self.start, self.terminal_cost)

    def on_own_clock(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the whole's time and more, as one of the stage's.

        The end of the stage stays just short of its date, where the next stage begins.
        """
        last = self.horizon - self.whole.calendar.margin

        def shifted(t: Tensor, *rest: Any) -> Any:
            return function(t.clamp(max=last) + self.begin, *rest)

        return shifted

    def _take_the_functions_of_time(self, whole: Problem) -> None:
        """Every one has to be listed here. A test compares them all with the whole's."""
        names = ["drift", "sigma", "reference", "running_cost", "recursive_cost", "exit_cost"]
        names += ["stop_cost", "adversary_stop_cost", "due_without_a_stop"]
        names += ["discount"] * callable(whole.discount)
        for name in names:
            setattr(self, name, self.on_own_clock(getattr(whole, name)))
        self.controls = self._shifted(whole.controls, "arguments", "action", "inverse")
        self.jumps = [self._shifted(jump, "rate", "to", "cost", "depth") for jump in whole.jumps]
        self.impulses = [self._shifted(impulse, "to", "cost") for impulse in whole.impulses]
        self.pushes = self._shifted(whole.pushes, "prices", "cost")

    def _shifted(self, owner: Owner, *names: str) -> Owner:
        """A copy whose functions of these names run on the stage's clock."""
        shifted = copy.copy(owner)
        for name in names:
            setattr(shifted, name, self.on_own_clock(getattr(owner, name)))
        return shifted
