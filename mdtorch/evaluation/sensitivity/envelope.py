"""The envelope theorem: ∂V/∂θ is the sum, along optimal paths, of the change in V's misses.

V and the places where one acts are held while θ changes. The action minimises the new H, so that it
follows any bound or constraint that θ moves.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.equation.strategy import ON_A_PATH
from mdtorch.equation.terms.play import FIXED
from mdtorch.evaluation.misses import LEAST_END_WEIGHT
from mdtorch.evaluation.sensitivity.bridge import Bridge
from mdtorch.evaluation.sensitivity.variations import Variation
from mdtorch.simulation import Step, path_length, visits
from mdtorch.solution import Solution
from mdtorch.support import dot

LOOKS = 12  # The steps of a path at which its residual is found. Their neighbours add little.
LIFETIMES = 4  # Without a horizon, a path runs for so many times as long as costs count.
QUARTERS = 4
SLOWEST_FADING = 0.9
SETTLING = 1 / 3  # The share of a path in which it forgets its start, under a long-run average.

# At some rows of a step, one of V's misses under an equation, but for terms that θ leaves alone.
Miss = Callable[[Step, Tensor, Equation], Tensor]


class Envelope:
    """The means to sample the derivatives of V, as a normalised cost."""

    def __init__(self, solution: Solution, variations: Sequence[Variation]) -> None:
        self.solution = solution
        self.equation = solution.equation
        self.variations = variations
        self.length = path_length(self.equation)
        if self.equation.problem.stationary:
            self.length = max(self.length, LIFETIMES * self.equation.effective_horizon)

    def samples(self, t: Tensor, x: Tensor, steps: int) -> Tensor:
        """One (parameters, n) from each point: the mean of a path and of its mirror image.

        Under a long-run average they are derivatives of that, from the paths' later steps.
        """
        solution = self.solution
        paths = 2 * len(x)
        walk = visits(
            self.equation,
            solution.choice_at,
            t.repeat(2),
            x.repeat(2, 1),
            steps,
            copies=2,
            antithetic=True,
            allowed=solution.covers,
            length=self.length,
        )
        is_ergodic = self.equation.problem.average
        first = round(SETTLING * steps) if is_ergodic else 0
        stride = max(steps // LOOKS, 1)
        turns = torch.randint(stride, (paths,))
        bridge = Bridge(solution, paths)
        sums = torch.zeros(len(self.variations), QUARTERS * paths, dtype=torch.float64)
        ages, time = torch.zeros(paths, dtype=torch.float64), 0.0
        for number, (step, time_spent) in islice(enumerate(walk), first, None):
            survival, chances = bridge.cross(step)
            is_its_turn = turns[step.rows] == number % stride
            weighted = self._sudden_misses(step, survival)
            weighted.append((self._residual, stride * is_its_turn * survival * time_spent))
            for which, chance in enumerate(chances):
                weighted.append((partial(_stop_cost, which), chance * step.weight))
            quarter = (QUARTERS * ages[step.rows] / self.length).long().clamp(max=QUARTERS - 1)
            ages[step.rows] += step.dt
            places = quarter * paths + step.rows
            for miss, weights in weighted:
                if len(rows := weights.nonzero()[:, 0]):
                    derivatives = self._derivatives(partial(miss, step, rows))
                    sums.index_add_(1, places[rows], (weights[rows] * derivatives).double())
            time += float(time_spent.sum()) / paths
        quarters = sums.view(len(sums), QUARTERS, 2, len(x)).mean(2)
        if is_ergodic:
            return quarters.sum(1) / time
        return quarters.sum(1) + (_tail(quarters) if self.equation.problem.stationary else 0)

    def _derivatives(self, miss: Callable[[Equation], Tensor]) -> Tensor:
        """Those (parameters, n) of a function of the equation."""
        usual = miss(self.equation)
        return torch.stack([(miss(one.equation) - usual) / one.step for one in self.variations])

    def _sudden_misses(self, step: Step, survival: Tensor) -> list[tuple[Miss, Tensor]]:
        """Each kind that comes at once, with its weight on each path."""
        weight = survival * step.weight
        if step.is_on_a_date:
            return [(self._before_a_date, weight)]
        is_guarded = bool(self.equation.options.pushes.guarded_axes)
        # A date at the horizon has already counted what is due there.
        is_counted = self.equation.problem.calendar.is_on_a_date(step.t) & step.closing
        ending = survival * step.end_weight * ~is_counted
        return [
            (_due_at_the_end, ending * (ending > LEAST_END_WEIGHT)),
            (self._acting, weight * (step.halts | step.moved)),
            (self._guarding, weight * step.reflection.any(1) * is_guarded),
        ]

    def _residual(self, step: Step, rows: Tensor, equation: Equation) -> Tensor:
        t = step.t[rows]
        x = step.x[rows]
        choice = equation.greedy(t, x, self.solution)
        return equation.balance(self.solution, t, x, choice, FIXED).residual

    def _before_a_date(self, step: Step, rows: Tensor, equation: Equation) -> Tensor:
        t = step.t[rows].double()
        x = step.origin[rows].double()
        if equation.strategy:
            return equation.strategy.value_before_a_date(t, x)
        return equation.options.dates.value_before(t, x, self.solution._value_at)

    def _acting(self, step: Step, rows: Tensor, equation: Equation) -> Tensor:
        """The cost of a stop, an impulse or a push, with V after it."""
        assert equation.strategy is not None
        t = step.t[rows]
        decision = equation.strategy.decide(t, step.origin[rows], ON_A_PATH)
        onward = self.solution._value_at(t, decision.after).where(~decision.ends, 0)
        return decision.cost / equation.problem.unit + onward

    def _guarding(self, step: Step, rows: Tensor, equation: Equation) -> Tensor:
        """The cost of the push that kept a path from a guarded side, with its change in V."""
        t = step.t[rows]
        x = step.contact[rows]
        gradient = self.solution._gradient_at(t, x).to(x)
        is_on_a_side = torch.isclose(
            x, torch.stack(equation.problem.domain.limits()).to(x)[:, None]
        )
        depths = step.reflection[rows] * is_on_a_side.any(0)
        costs = torch.zeros_like(t)
        for axis in equation.options.pushes.guarded_axes:
            normal = depths.sign() * (torch.arange(x.shape[1]) == axis)
            move, price = equation.options.pushes.reflection(t, x, normal, gradient)
            costs += depths[:, axis].abs() * (price + dot(gradient, move))
        return costs


def _tail(quarters: Tensor) -> Tensor:
    """What paths would add after their last quarter, if that went on fading as it has."""
    third, last = quarters[:, -2:].abs().sum(2, keepdim=True).unbind(1)
    fading = (last / third).nan_to_num().clamp(max=SLOWEST_FADING)
    return quarters[:, -1] * fading / (1 - fading)


def _due_at_the_end(step: Step, rows: Tensor, equation: Equation) -> Tensor:
    t = step.end_time[rows].double()
    return equation.boundary_value(t, step.end_state[rows].double(), terminal=step.closing)


def _stop_cost(which: int, step: Step, rows: Tensor, equation: Equation) -> Tensor:
    return equation.options.stops[which].cost(step.t[rows].double(), step.origin[rows].double())
