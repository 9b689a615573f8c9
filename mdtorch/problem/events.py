"""What happens on a problem's dates, as its user writes it, and checked."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem.calendar import Calendar, checked_dates
from mdtorch.problem.controls import Controls
from mdtorch.problem.interventions import CheckedImpulse, Impulse
from mdtorch.problem.jumps import CheckedJump, Jump
from mdtorch.problem.task import EXAMPLES, Task

SEARCH_WORK = 6


class Agenda(NamedTuple):
    """What one date holds, in the order in which it happens. The numbers are those in `Events`."""

    impulses: tuple[int, ...]
    may_stop: bool
    jumps: tuple[int, ...]
    is_the_horizon: bool


@dataclass(frozen=True)
class Events:
    """The impulses and the sure jumps that have dates.

    Attributes:
        dates: those of each by its name, and as "stop_times" those on which one may stop.
        payments: the names of the jumps that move nothing.
    """

    impulses: list[CheckedImpulse] = field(default_factory=list)
    jumps: list[CheckedJump] = field(default_factory=list)
    dates: dict[str, Tensor] = field(default_factory=dict)
    payments: set[str] = field(default_factory=set)

    @property
    def may_stop(self) -> bool:
        return "stop_times" in self.dates

    @property
    def work(self) -> int:
        """About that of V before a date, over that of V after it. A size has to be searched for."""
        return 1 + SEARCH_WORK * sum(impulse.has_sizes for impulse in self.impulses)

    @property
    def moving(self) -> "Events":
        """Those that can move the state, and so have a say in where paths go."""
        jumps = [jump for jump in self.jumps if jump.name not in self.payments]
        names = [impulse.name for impulse in self.impulses] + [jump.name for jump in jumps]
        return Events(self.impulses, jumps, {name: self.dates[name] for name in names})

    def with_finer_jumps(self) -> Self:
        return replace(self, jumps=[jump.finer() for jump in self.jumps])

    def agendas(self, calendar: Calendar) -> list[Agenda]:
        """That of each date of the calendar."""
        held = {name: set(calendar.nearest(own).tolist()) for name, own in self.dates.items()}

        def on(number: int, events: Sequence[Any]) -> tuple[int, ...]:
            return tuple(k for k, event in enumerate(events) if number in held[event.name])

        return [
            Agenda(
                impulses=on(number, self.impulses),
                may_stop=number in held.get("stop_times", ()),
                jumps=on(number, self.jumps),
                is_the_horizon=date == calendar.horizon,
            )
            for number, date in enumerate(calendar.dates.tolist())
        ]

    def times_of(self, name: str, t: Tensor) -> Tensor:
        """Times at which to try a jump or an impulse: its dates in turn, or if it has none, `t`."""
        dates = self.dates.get(name, t)
        return dates[torch.arange(len(t)) % len(dates)].to(t)


def check_events(task: Task, stop_times: Any, jumps: list[Any], moves: list[Any]) -> Events:
    """Those of a user's jumps and interventions that have dates. One with none never happens."""
    given = {f"interventions[{k}]": one for k, one in enumerate(moves)}
    given |= {f"jumps[{k}]": one for k, one in enumerate(jumps)}
    events = Events()
    dates = checked_dates("stop_times", stop_times, task.horizon)
    if len(dates):
        events.dates["stop_times"] = dates
    for name, event in given.items():
        dates = checked_dates(f"{name}.at", getattr(event, "at", None), task.horizon)
        if not len(dates):
            continue
        events.dates[name] = dates
        if isinstance(event, Impulse):
            events.impulses.append(CheckedImpulse(_as_seen_on(dates, task), name, event))
            continue
        events.jumps.append(CheckedJump(_as_seen_on(dates, task), name, _made_sure(name, event)))
        if event.to is None:
            events.payments.add(name)
    return events


def no_action(x: Tensor) -> Tensor:
    """What stands for the action in a call of a sure jump's functions, which never see it."""
    return torch.zeros_like(x[:, :1])


def _as_seen_on(dates: Tensor, task: Task) -> Task:
    """The task as an event's functions see it: on their own dates, and with no action."""
    seen = copy.copy(task)
    seen.sample_times = lambda n: dates[torch.arange(n) % len(dates)]  # type: ignore[method-assign]
    seen.controls = Controls(None, seen.sample_times(EXAMPLES), task.domain.centre)
    seen.actions = seen.controls.fixed
    return seen


def _made_sure(name: str, jump: Jump) -> Jump:
    """The jump at a rate of 1, so that its transitions' rates are their probabilities."""
    if jump.rate is not None:
        raise InputError(
            f"{name}: it has both a rate and dates. Keep `rate` for a jump that comes at random "
            "times, or `at` for one that surely comes on those dates"
        )
    if jump.to is None and jump.cost is None and jump.reward is None:
        raise InputError(f"{name}: it does nothing. Give it `to`, a cost or a reward")
    stays = (lambda t, x, z: x) if jump.size is not None else (lambda t, x: x)
    return replace(jump, rate=1.0, to=stays if jump.to is None else jump.to)
