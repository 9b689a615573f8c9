"""The start of each stage between two dates, from that of the whole problem."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from mdtorch.equation import ClosedForm, Strategy
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.start import Start
from mdtorch.preparation.truncation import STEPS, Visits, within_escape_radius
from mdtorch.problem.stage import Stage
from mdtorch.simulation import refinement, time_grid, walk
from mdtorch.support import ValueFunction, seeded

MOST_NUMBERS = 2**24  # In the states of all the stages.
FEWEST_STATES = 512
PROBES = 256
SMALLEST_SIZE = 1e-3
CHANCE = 0.7  # That a path takes an impulse. V is also wanted where one does not.
EARLIER = 4  # One of so many states comes from an earlier stage, since users ask about the start.


@torch.no_grad()
@seeded(0)
def entry_states(start: Start, count: int) -> list[Tensor]:
    """For each stage, about so many states in which the guess's paths enter it. None stops."""
    guess = start.any_guess
    assert guess is not None
    equation = guess.leading(start.equation).without_stops()
    if equation.strategy:
        equation = replace(equation, strategy=replace(equation.strategy, chance=CHANCE))
    problem = equation.problem
    calendar = problem.calendar
    affordable = MOST_NUMBERS // (calendar.stages * problem.domain.dim)
    x = problem.sample_start(max(FEWEST_STATES, min(count, affordable))).float()

    times = time_grid(equation, torch.zeros(1), STEPS * refinement(equation, guess.policy, STEPS))
    entries: dict[int, Tensor] = {}
    for step in walk(equation, guess.policy, x, times, allowed=within_escape_radius(problem)):
        if not (step.is_on_a_date or step.closing):
            entries.setdefault(int(calendar.stage_of(step.t[:1])), step.origin)

    found = [torch.cat([entries.get(0, x), x[: len(x) // EARLIER]])]
    for number in range(1, calendar.stages):
        earlier = torch.cat([x[: len(x) // EARLIER], found[torch.randint(number, ())]])
        chosen = torch.randint(len(earlier), (len(x) // EARLIER,))
        found.append(torch.cat([entries.get(number, x[:0]), earlier[chosen]]))
    return found


@torch.no_grad()
@seeded(0)
def relative_sizes(start: Start, entries: list[Tensor]) -> list[float]:
    """The size of the guess's V in each stage, over the largest."""
    assert start.guess is not None
    calendar = start.equation.problem.calendar
    pooled = torch.cat(entries)
    x = pooled[torch.randint(len(pooled), (PROBES,))].double().repeat(2, 1)
    sizes = []
    for begin, end in pairwise(calendar.ends.tolist()):
        t = x.new_tensor([begin, end - calendar.margin]).repeat_interleave(PROBES)
        sizes.append(float(start.guess.value(t, x).abs().view(2, -1).mean(1).max()))
    return [max(size / (max(sizes) or 1.0), SMALLEST_SIZE) for size in sizes]


def start_of_stage(whole: Start, number: int, entries: list[Tensor], later: ValueFunction) -> Start:
    """The start of one stage, which ends in the V of the `later` ones. It keeps the truncation."""
    equation = whole.equation.of_stage(number, entries[number].double(), later)
    stage = equation.problem
    assert isinstance(stage, Stage)
    on_the_way = torch.cat(entries[number : number + 2]).double()
    no_rows = on_the_way[:0]
    return Start(
        equation,
        guess=whole.guess and _on_its_clock(whole.guess, stage),
        affine=whole.affine and whole.affine.during(equation),
        visits=Visits(stage.sample_times(len(on_the_way)), on_the_way, no_rows, no_rows),
    )


def _on_its_clock(guess: Guess, stage: Stage) -> Guess:
    shifted = stage.on_own_clock
    strategy = guess.strategy
    if strategy and strategy.options:
        options = replace(strategy.options, problem=stage)
        value = ClosedForm(shifted(strategy.value._value_at))
        strategy = Strategy(options, value, shifted(strategy.advantages))
    else:
        strategy = None
    return Guess(guess.source, shifted(guess.policy), shifted(guess.value), strategy=strategy)
