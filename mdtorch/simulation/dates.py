"""Paths through dates: a walk over each stage, and a step of no length on each date."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from mdtorch.equation import Decision
from mdtorch.problem import Problem
from mdtorch.problem.events import Agenda, no_action
from mdtorch.problem.landing import land
from mdtorch.simulation import acting
from mdtorch.simulation.step import Step
from mdtorch.simulation.walker import Running, Walker
from mdtorch.support import seeded


def through_dates(walker: Walker, x: Tensor, times: Tensor) -> Iterator[Step]:
    """The steps of paths from the states `x`, whose `times` (steps + 1, n) hold every date.

    A path joins the others in the stage in which it starts, so that each step lies in one stage.
    One that starts on a date meets that date first.
    """
    calendar = walker.problem.calendar
    starts = times[0]
    clock = times.amin(1)
    on_a_date = calendar.is_on_a_date(clock)
    dates = torch.where(on_a_date, calendar.nearest(clock), -1)
    paths = Running.at(x)
    has_joined = torch.zeros_like(starts, dtype=torch.bool)
    running = paths.where(has_joined)

    def joined(running: Running, is_due: Tensor) -> Running:
        newcomers = paths.where(is_due & ~has_joined)
        has_joined[newcomers.rows] = True
        return running.with_those_of(newcomers)

    for first, last in _legs(dates):
        if last > first:
            running = joined(running, starts < clock[last] - calendar.rounding)
            running = yield from walker.diffuse(running, times[first : last + 1])
        if on_a_date[last]:
            arrivals = len(running.rows)
            running = joined(running, starts <= clock[last] + calendar.rounding)
            if len(running.rows):
                step, running = _step_of_a_date(walker, running, times[last], arrivals)
                yield step
    running = joined(running, ~has_joined)
    if len(running.rows):
        is_decided = bool(on_a_date[-1])
        yield walker.closing_step(running, times[-1], decides=not is_decided)


def _legs(dates: Tensor) -> list[tuple[int, int]]:
    """The first and the last row of each run of times that ends on a date, or at the last time.

    `dates` has the number of each row's date, or −1 if it has none.
    """
    is_new = dates.diff(prepend=dates.new_tensor([-1])) != 0
    lasts = (is_new & (dates >= 0)).nonzero()[:, 0].tolist()
    if dates[-1] < 0:
        lasts.append(len(dates) - 1)
    return list(zip([0, *lasts], lasts, strict=False))


def _step_of_a_date(
    walker: Walker, running: Running, clock: Tensor, arrivals: int
) -> tuple[Step, Running]:
    """The step of a date, and the paths that go on. The first `arrivals` came from earlier."""
    problem = walker.problem
    t = clock[running.rows]
    decision = acting.decide_on_a_date(walker.equation, t, running.x)
    step = walker.instant(running, t, decision)
    after, cost, escapes = _sure_jumps(walker, t, decision, running.rows)
    has_arrived = torch.arange(len(t), device=t.device) < arrivals
    step = step._replace(
        contact=torch.where(decision.ends[:, None], step.x, after),
        end_state=after,
        jump_cost=running.weight * cost / problem.unit,
        ends_at_once=decision.ends | escapes,
        arriving_weight=running.weight * has_arrived,
    )
    goes_on = ~step.ends_at_once & walker.is_allowed(after)
    return step, running._replace(x=after).where(goes_on)


def _sure_jumps(walker: Walker, t: Tensor, decision: Decision, rows: Tensor) -> list[Tensor]:
    """The state after them, their cost with that of any exit, and whether they led to one."""
    unmoved = [decision.after, torch.zeros_like(t), torch.zeros_like(decision.ends)]
    if not walker.problem.events.jumps:
        return unmoved
    key = int(torch.randint(2**31, ()))
    streams = walker.randomness.streams
    jumps = partial(_jumps_of, walker.problem, key, streams)
    given = [decision.after, decision.ends, rows % streams]
    return walker.equation.options.dates.by_agenda(jumps, t, given, unmoved)


def _jumps_of(
    problem: Problem,
    key: int,
    streams: int,
    agenda: Agenda,
    t: Tensor,
    x: Tensor,
    has_ended: Tensor,
    stream: Tensor,
) -> list[Tensor]:
    """The same for one agenda. Paths with the same `stream` draw the same sizes."""
    cost = torch.zeros_like(t)
    escapes = torch.zeros_like(has_ended)
    for number in agenda.jumps:
        jump = problem.events.jumps[number]
        sizes = seeded(key, number)(jump.draw)(streams).to(x)[stream]
        arguments = t, x, no_action(x), sizes
        after, happens, exits = land(problem, x, jump.to(*arguments))
        happens = happens & ~has_ended & ~escapes
        cost = cost + torch.where(happens, jump.cost(*arguments), 0)
        x = torch.where(happens[:, None], after, x)
        escapes = escapes | (happens & exits)
    if escapes.any():
        cost = cost + torch.where(escapes, problem.unit * problem.exit_cost(t, x), 0)
    return [x, cost, escapes]
