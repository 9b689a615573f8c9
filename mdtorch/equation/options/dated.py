"""What dates do to V, and what is decided on them.

V just before a date follows from V just after it. Each impulse may be taken once, in the order in
which they were listed; then one may stop; and then the sure jumps come in their order. An
adversary may stop before all that, and again after any impulses.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from mdtorch.domains.chart import Chart
from mdtorch.equation.linear import Transitions
from mdtorch.equation.options.base import Instant
from mdtorch.equation.options.impulse import Impulse
from mdtorch.equation.options.stop import AdversaryStop, Stop
from mdtorch.equation.terms import Jumps, Quadrature
from mdtorch.problem import Problem
from mdtorch.problem.events import Agenda, no_action
from mdtorch.problem.jumps import CheckedJump
from mdtorch.support import ValueFunction, loops, seeded

SIZES = Quadrature("fixed", 24)  # An error in the mean over a sure jump's sizes reaches every path.

# Whether to take an option, from the option itself and from its cost and its gap at each state.
Rule = Callable[[Instant, Tensor, Tensor], Tensor]


class DatedImpulse(Impulse):
    """It is open once on a date, so it may pay without moving the state."""

    @cached_property
    @seeded(0)
    def may_earn(self) -> bool:
        """Whether it pays its user in some states, as the exercise of an option does."""
        t, x, _ = self.problem.examples()
        t = self.problem.events.times_of(self.impulse.name, t)
        return bool((self.impulse.cost(t, x, self.impulse.sizes.sample(len(x))) < 0).any())

    def _only_open(self, moves: Transitions, x: Tensor) -> Transitions:
        is_within = self.reaches(x, moves.targets) | moves.ends
        return moves.scaled(is_within & moves.costs.isfinite())


@dataclass(frozen=True)
class Dates:
    """A problem's dates. No impulse leads out of the `chart`'s box.

    Its methods take times that are on dates, and V as a `value` that on a date is the one after it.
    """

    problem: Problem
    chart: Chart

    def value_before(self, t: Tensor, x: Tensor, value: ValueFunction) -> Tensor:
        """V just before each date."""

        def of_agenda(agenda: Agenda, t: Tensor, x: Tensor) -> list[Tensor]:
            decided = self._once_decided(agenda, value)
            return [_before_options(self._options(agenda), decided, t, x)]

        return self.by_agenda(of_agenda, t, [x], [torch.zeros_like(x[:, 0])])[0]

    def decide(
        self, t: Tensor, x: Tensor, value: ValueFunction, pays: Rule, is_ready: Tensor
    ) -> list[Tensor]:
        """The state after the decisions, their normalised cost, and whether the path stops or ends.

        An option is taken where the rule says that it `pays`, and if it is the controller's, where
        that player `is_ready`.
        """
        free = torch.zeros_like(x[:, 0])

        def of_agenda(agenda: Agenda, t: Tensor, x: Tensor, is_ready: Tensor) -> list[Tensor]:
            cost = torch.zeros_like(x[:, 0])
            stops = ends = cost > 0
            options = self._options(agenda)
            decided = self._once_decided(agenda, value)
            for number, option in enumerate(options):
                after = partial(_before_options, options[number + 1 :], decided)
                move = option.transitions(t, x, after)
                (gap,) = move.gaps(after, t, x)
                is_taken = pays(option, move.costs[0], option.sign * gap) & ~ends
                is_taken = is_taken & is_ready if option.sign > 0 else is_taken
                cost = cost + torch.where(is_taken, move.costs[0], 0)
                x = torch.where(is_taken[:, None], move.targets[0], x)
                ends = ends | (is_taken & move.ends[0])
                stops = stops | is_taken if option.ends_the_path else stops
            return [x, cost, stops, ends]

        return self.by_agenda(of_agenda, t, [x, is_ready], [x, free, free > 0, free > 0])

    def value_once_decided(self, t: Tensor, x: Tensor, value: ValueFunction) -> Tensor:
        """V on each date when only its sure jumps are still to come."""

        def of_agenda(agenda: Agenda, t: Tensor, x: Tensor) -> list[Tensor]:
            return [self._once_decided(agenda, value)(t, x)]

        return self.by_agenda(of_agenda, t, [x], [torch.zeros_like(x[:, 0])])[0]

    def stop_cost(self, t: Tensor, x: Tensor) -> Tensor:
        """What a stop costs on each date, or infinity if that date allows none."""

        def of_agenda(agenda: Agenda, t: Tensor, x: Tensor) -> list[Tensor]:
            is_open = self._stop in self._options(agenda)
            return [self._stop.cost(t, x) if is_open else torch.full_like(t, torch.inf)]

        return self.by_agenda(of_agenda, t, [x], [torch.zeros_like(x[:, 0])])[0]

    @cached_property
    def only_earns(self) -> bool:
        """Whether nothing that comes of waiting has a cost, so that V is never above 0."""
        problem = self.problem
        t, x, a = problem.examples()
        costs = [problem.running_cost(t, x, a), problem.terminal_cost(x)]
        if problem.domain.absorbs:
            costs.append(problem.exit_cost(t, problem.domain.boundary_from(x)))
        for jump in [*problem.jumps, *problem.events.jumps]:
            sizes = seeded(0)(jump.draw)(len(x))
            costs.append(jump.cost(problem.events.times_of(jump.name, t), x, a, sizes))
        is_forced_to_pay = problem.tau or problem.recursive or len(problem.pushed_faces.axes)
        is_forced_to_pay = is_forced_to_pay or problem.adversary_may_stop
        return not (is_forced_to_pay or (torch.cat(costs) > 0).any())

    def by_agenda(
        self,
        function: Callable[..., list[Tensor]],
        t: Tensor,
        given: list[Tensor],
        others: list[Tensor],
    ) -> list[Tensor]:
        """A function of (agenda, t, *given), called once for all the dates that hold the same."""
        calendar = self.problem.calendar
        agendas, numbers = self._agendas
        nearest = calendar.nearest(t)
        dates = calendar.dates.to(t)[nearest]  # The user's functions get the exact ones.
        functions = [partial(function, agenda) for agenda in agendas]
        return loops.by_group(numbers.to(t.device)[nearest], functions, [dates, *given], others)

    @cached_property
    def impulses(self) -> list[Impulse]:
        return [DatedImpulse(self.problem, self.chart, one) for one in self.problem.events.impulses]

    @cached_property
    def _stop(self) -> Stop:
        return Stop(self.problem, self.chart)

    @cached_property
    def _agendas(self) -> tuple[list[Agenda], Tensor]:
        """Those that differ, and the number of each date's among them."""
        each = self.problem.events.agendas(self.problem.calendar)
        numbers = {agenda: number for number, agenda in enumerate(dict.fromkeys(each))}
        return list(numbers), torch.tensor([numbers[agenda] for agenda in each])

    def _options(self, agenda: Agenda) -> list[Instant]:
        """Whoever may stop at any time may also do so just before a sure jump."""
        options: list[Instant] = [self.impulses[number] for number in agenda.impulses]
        if self.problem.adversary_may_stop:
            opposed = AdversaryStop(self.problem, self.chart)
            options = [opposed, *options, opposed] if options else [opposed]
        return [*options, self._stop] if agenda.may_stop or self.problem.stoppable else options

    def _once_decided(self, agenda: Agenda, value: ValueFunction) -> ValueFunction:
        """V before a date's sure jumps. After the horizon's, the terminal cost is due."""
        problem = self.problem

        def after_the_date(t: Tensor, x: Tensor) -> Tensor:
            return problem.terminal_cost(x) if agenda.is_the_horizon else value(t, x).to(x)

        onward: ValueFunction = after_the_date
        for number in reversed(agenda.jumps):
            onward = partial(self._before_a_jump, problem.events.jumps[number], onward)
        return onward

    def _before_a_jump(
        self, jump: CheckedJump, after: ValueFunction, t: Tensor, x: Tensor
    ) -> Tensor:
        """E[cost + V(target)], over the jump's sizes."""
        here = after(t, x)
        outcomes = Jumps(self.problem).outcomes(jump, (t, x, no_action(x)), SIZES)
        return here + outcomes.applied_to(after, t, x, here)


def _before_options(options: list[Instant], decided: ValueFunction, t: Tensor, x: Tensor) -> Tensor:
    """V while some options are still open in turn: the better of taking the first, and of not."""
    if not options:
        return decided(t, x)
    first, *later = options
    after = partial(_before_options, later, decided)
    if_taken = first.transitions(t, x, after).gaps(after, t, x, here=torch.zeros_like(t))
    return first.best_of(after(t, x), if_taken[0])
