"""A coarse scheme for the initial guess, marched back from T by implicit Euler steps."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions.pair import CONTROLLER
from mdtorch.equation import FIXED, Derivatives, Equation, LinearEquation, Options
from mdtorch.equation.game import Saddle
from mdtorch.errors import DivergedError
from mdtorch.grid.howard import Round, policy_iteration
from mdtorch.grid.times import TimeLevels
from mdtorch.preparation.action_search import search
from mdtorch.problem import Problem
from mdtorch.simulation import Policy
from mdtorch.support import caps

LEVELS = 12
LEVELS_AGAINST_GROWTH = 36  # An adversary without bounds may make V grow fast, back from T.
# The most rounds of policy iteration: without a horizon, in the first step, and in each later one.
ROUNDS = 60
FIRST_ROUNDS = 30
LATER_ROUNDS = 3
MOST_GROWTH = 10.0  # Of a V of one sign in a round, as a multiple of itself.
NEWS = 0.05  # A relative change at a node.
CALM = 0.01  # A change in V, over its deviation.
# The share of the actions that may still move far: without a horizon, and in a time step.
MOVING = 0.01
MOVING_IN_A_STEP = 0.05
FASTEST = 1e8  # Crossings of the domain in the effective horizon, where H has no minimum.
Heights = tuple[Tensor, Tensor, Tensor]


class TimeStep(NamedTuple):
    """An implicit step to the time `t`, in which ∂ₜV is gain · (later − V)."""

    t: Tensor
    gain: float
    later: Tensor


class Levels(NamedTuple):
    """V and the actions at each of the time levels."""

    values: Tensor
    policies: Tensor
    settled: bool  # whether the rounds at the last of them did


class Scheme(ABC):
    """The equation at a few nodes `x`, where a vector of numbers stands for V."""

    equation: Equation
    options: Options
    x: Tensor
    patience = (
        0  # Rounds at each time for news to spread, which against the drift takes one a node.
    )

    @abstractmethod
    def from_nodes(self, values: Tensor) -> Tensor:
        """The numbers that stand for these values at the nodes."""

    @abstractmethod
    def begin(self, step: TimeStep) -> None:
        """Get ready for the rounds of a step."""

    @abstractmethod
    def solve(self, step: TimeStep, linear: LinearEquation, v: Tensor) -> Tensor:
        """V from (gain + ρ − L) V = gain · later + f, but acting wherever that pays under `v`."""

    @property
    @abstractmethod
    def acts_in_full(self) -> bool:
        """Whether the last solve did. The first ones act at a low rate, to find the region fast."""

    @abstractmethod
    def heights(self, t: Tensor, v: Tensor, linear: LinearEquation) -> Heights:
        """H (n, k) at k actions a node, and rates (n, k, c) to keep below some limits (n, c)."""

    @abstractmethod
    def derivatives(self, t: Tensor, v: Tensor) -> Derivatives:
        """V's at the nodes."""

    @abstractmethod
    def at_nodes(self, v: Tensor) -> Tensor:
        """The values that the numbers stand for."""

    @abstractmethod
    def between_nodes(self, v: Tensor, x: Tensor) -> Tensor:
        """Those at any states."""

    @cached_property
    def time_levels(self) -> TimeLevels:
        problem = self.equation.problem
        levels = LEVELS_AGAINST_GROWTH if problem.adversary_is_unbounded else LEVELS
        steps = 1 if problem.stationary else math.ceil(problem.calendar.steps_in_a_stage(levels))
        return TimeLevels(problem.calendar, steps, lead=0.0)

    def level(self, t: Tensor) -> Tensor:
        """The number of the time level, with fractions."""
        return self.time_levels.level(t.double().clamp(0, self.equation.problem.horizon))

    def terminal(self) -> Tensor:
        """V at T."""
        problem = self.equation.problem
        v = self.from_nodes(problem.terminal_cost(problem.domain.clip(self.x)))
        return self._before_any_date(self.time_levels.times[0], v)

    def tame(self, a: Tensor) -> Tensor:
        """The actions to evaluate, given those that a search found."""
        return a

    def march(self, first: Policy | None) -> Levels:
        """The optimum at each level. The search for it begins with the `first` policy."""
        problem = self.equation.problem
        values = [self.terminal()]
        policies: list[Tensor] = []
        settled = True
        for number in range(1, len(self.time_levels)):
            if number in self.time_levels.before_dates:
                values.append(self._before_any_date(self.time_levels.times[number], values[-1]))
                policies.append(policies[-1])
                continue
            step = self.step_to(number, later=values[-1])
            if policies:
                a = policies[-1]
                rounds = LATER_ROUNDS
            else:
                a = _first_actions(problem, first, step.t, self.x)
                rounds = ROUNDS if problem.stationary else FIRST_ROUNDS
            # Patience that was in vain at one level would be so at the next.
            v, a, settled = self._optimum(step, a, max(rounds, self.patience * settled))
            values.append(v)
            policies.append(a)
        return Levels(torch.stack(values), torch.stack(policies[:1] + policies), settled)

    def step_to(self, number: int, later: Tensor) -> TimeStep:
        """The step to the level with this number, from V at the one before it."""
        later_time, time = self.time_levels.times[number - 1 : number + 1].tolist()
        gain = 1 / (later_time - time) if later_time > time else 0.0
        return TimeStep(torch.full_like(self.x[:, 0], time), gain, later)

    def linearised(self, t: Tensor, v: Tensor, a: Tensor) -> LinearEquation:
        """The linear equation of some actions, with its jumps."""
        transitions = self.equation.transitions_at_action(t, self.x, a, FIXED)
        local = _local_part(self.equation, t, self.x, a, self.at_nodes(v))
        return replace(local, transitions=transitions)

    def _before_any_date(self, time: Tensor, v: Tensor) -> Tensor:
        """V just before a time, from `v` just after it."""
        problem = self.equation.problem
        t = time.repeat(len(self.x))
        if not problem.calendar.is_on_a_date(t[:1]):
            return v

        def after(_: Tensor, x: Tensor) -> Tensor:
            return self.between_nodes(v, x)

        x = problem.domain.clip(self.x)
        return self.from_nodes(self.options.dates.value_before(t, x, after))

    def _optimum(self, step: TimeStep, a: Tensor, most: int) -> tuple[Tensor, Tensor, bool]:
        """V and the actions after at `most` so many rounds from `a`, and whether they settled."""
        moving = 1.0
        was_calm = False
        most_moving = MOVING if self.equation.problem.stationary else MOVING_IN_A_STEP
        most_moving = math.inf if self.patience else most_moving

        def improve(v: Tensor) -> Tensor:
            nonlocal a, moving
            a, moving = self._improved(step, v, a)
            a = self.tame(a)
            return a

        def evaluate(v: Tensor, a: Tensor) -> Tensor:
            return self.solve(step, self.linearised(step.t, v, a), v)

        def has_settled(last: Round) -> bool:
            """Whether V has been calm for two rounds, and the search found little to move."""
            nonlocal was_calm
            is_calm = self.acts_in_full and self._is_calm(last)
            settled = is_calm and (was_calm or not self._needs_two_rounds) and moving < most_moving
            was_calm = is_calm
            return settled

        self.begin(step)
        rounds = caps.rounds("the initial guess", most)
        v, settled = policy_iteration(
            evaluate(step.later, a), improve, evaluate, has_settled, rounds
        )
        return v, a, settled

    @property
    def _needs_two_rounds(self) -> bool:
        return bool(self.equation.options or self.patience or self.equation.problem.stationary)

    def _is_calm(self, last: Round) -> bool:
        """Whether V changed little in a round. A time step holds it near its later values."""
        v = last.after
        change = v - last.before
        if self.patience:
            spread = (v - v.median()).abs()
            return bool((change.abs() <= NEWS * (spread + spread.quantile(0.1))).all())
        if not self.equation.problem.stationary:
            return True
        return bool(change.norm() <= CALM * v.std() * len(v) ** 0.5)

    def _improved(self, step: TimeStep, v: Tensor, a: Tensor) -> tuple[Tensor, float]:
        """The result of a `search`. In a game each trial action meets the adversary's reply.

        It replies to the later V, if there is one. Within a long implicit step a strong adversary
        could feed on its own gains without end.
        """
        equation = self.equation
        t = step.t
        if not (game := equation.game):
            return search(equation.problem.actions, a, partial(self._best, t, v))

        seen = step.later if step.gain else v

        def value(_: Tensor, x: Tensor) -> Tensor:
            return self.between_nodes(seen, x)

        derivatives = equation.with_values_elsewhere(self.derivatives(t, seen), t, self.x, value)
        with_replies = Saddle(game, t, self.x, derivatives).with_replies

        def best_of(tried: Tensor) -> Tensor:
            return game.pair.split(self._best(t, v, with_replies(tried)))[CONTROLLER]

        own, moved = search(game.pair.players[CONTROLLER], game.pair.split(a)[CONTROLLER], best_of)
        return with_replies(own[:, None])[:, 0], moved

    def _best(self, t: Tensor, v: Tensor, tried: Tensor) -> Tensor:
        """The action of least H among those that keep the limits, as far as any of them can."""
        equation = self.equation
        linear = self._at_trials(t, v, tried)
        height, rates, limits = self.heights(t, v, linear)
        if game := equation.game:  # The limits are not for the controller to enforce on w.
            a, w = game.pair.split(tried)
            _, idle = game.pair.split(equation.problem.reference_action(t, self.x))
            alone = torch.cat([a, idle[:, None].expand_as(w)], 2)
            _, rates, _ = self.heights(t, v, self._at_trials(t, v, alone))

        lengths = equation.problem.domain.chart.lengths(self.x)[:, None]
        speed = (linear.drift.abs() / lengths + linear.sigma.square().sum(3) / lengths**2).sum(2)
        excess = (rates - rates.amin(1, True).clamp(min=0) - limits[:, None]).clamp(min=0).sum(2)
        excess += (speed - FASTEST / equation.effective_horizon).clamp(min=0)
        excess = torch.where(height.isfinite(), excess, torch.inf).nan_to_num(torch.inf)

        height[:, 0] -= 1e-12 * height[:, 0].abs()  # A tie keeps the old action.
        is_allowed = excess <= excess.amin(1, True)
        height = torch.where(is_allowed, height.nan_to_num(torch.inf), torch.inf)
        return tried[torch.arange(len(tried)), height.argmin(1)]

    def _at_trials(self, t: Tensor, v: Tensor, tried: Tensor) -> LinearEquation:
        """The local equation (n, k, ...) of trial actions, whose source has any jumps they move."""
        equation = self.equation
        n, count, _ = tried.shape
        at = t.repeat_interleave(count), self.x.repeat_interleave(count, 0)
        a = tried.flatten(0, 1)
        here = self.at_nodes(v).repeat_interleave(count)
        found = equation.local_part_at_action(*at, a, here)
        if equation.problem.controls_jumps:
            jumps = equation.transitions_at_action(*at, a, FIXED)
            change = jumps.applied_to(lambda _, x: self.between_nodes(v, x), *at, here)
            found += LinearEquation(source=change)
        parts = found.drift, found.sigma, found.discount, found.source
        by_node = (part.unflatten(0, (n, -1)) if len(part) > 1 else part[None] for part in parts)
        return LinearEquation(*by_node)  # type: ignore[arg-type]


def require_finite(*parts: Tensor) -> None:
    if not all(part.isfinite().all() for part in parts):
        raise DivergedError(
            "the initial guess is not finite. Check that the problem's functions are finite "
            "wherever its paths may go, and that some policy keeps those from blowing up"
        )


def _first_actions(problem: Problem, first: Policy | None, t: Tensor, x: Tensor) -> Tensor:
    """Those of a policy where their cost is finite, and elsewhere the reference policy's."""
    reference = problem.reference_action(t, x)
    if first is None:
        return reference
    a = problem.actions.action(first(t, x).primal).expand(len(x), -1)
    return torch.where(problem.running_cost(t, x, a).isfinite()[:, None], a, reference)


def _local_part(
    equation: Equation, t: Tensor, x: Tensor, a: Tensor, value: Tensor
) -> LinearEquation:
    """Newton's step for a recursive cost, with a pseudo-time step that keeps V to its sign."""
    linear = equation.local_part_at_action(t, x, a, value)
    if equation.is_linear:
        return linear
    value = equation.problem.admissible(value)
    change = (linear.source - linear.discount * value) / value
    # A fall has to stop short of 0. A rise may be steep, since V can have many decades to climb.
    least = torch.where(change > 0, change / MOST_GROWTH, -change)
    least = least * ~equation.problem.aggregator.admits(-value * equation.problem.unit)
    least = least.nan_to_num(0, 0, 0).clamp(min=equation.traits.discount / 2)
    rate = (least - linear.discount).clamp(min=0)
    return linear.with_pseudo_time(value, rate)
