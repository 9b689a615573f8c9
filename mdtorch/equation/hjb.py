"""The Hamilton-Jacobi-Bellman equation of a problem:

    min over a of { ∂ₜV + b·∇V + ½Tr(σσᵀ∇²V) − ρV + f + τ D_ψ(a, u⁰) + jumps } = λ,

where f may depend on V, and λ is 0 unless the cost is ergodic. V equals the cost that is due
where a path ends, and has no derivative across a reflecting boundary. Where one may stop or
intervene, the equation holds only where one waits. In a game, `game.py` puts the maximum over
the adversary's action inside the minimum.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation.game import Game, Saddle
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.linear import LinearEquation, Transitions
from mdtorch.equation.mirror_step import LONGEST_STEP, minimise
from mdtorch.equation.options import Options
from mdtorch.equation.player import Player
from mdtorch.equation.strategy import Strategy
from mdtorch.equation.terms import (
    DRAWN,
    Drift,
    Mixture,
    Noise,
    Play,
    Quadrature,
    Rule,
    Term,
    terms_of,
)
from mdtorch.equation.traits import Traits
from mdtorch.equation.value import Derivatives, ValueModel
from mdtorch.problem import Problem
from mdtorch.problem.stage import Stage
from mdtorch.support import ValueFunction, loops

LONGEST_MOVE = 3.0  # Of a bounded step, in the size of its anchor plus the set's radius.


class Balance(NamedTuple):
    """V at some points, its Bellman residual, and the size of the terms that make that up."""

    value: Tensor
    residual: Tensor
    size: Tensor


@dataclass(frozen=True)
class Equation:
    """A problem's `terms` and `options`, in the two forms that mirror descent alternates between.

    `linearise` gives the equation for the V of a policy, and `hamiltonian` the function of the
    action that the next policy should lower.

    Attributes:
        value_in_hand: the V, as a cost in the user's unit, to linearise nonlinear terms about.
        rule: the quadrature's, for the sizes of jumps in H.
        strategy: by which paths stop and intervene. Without one they always wait.
        extra_terms: those that a method adds to the problem's own.
    """

    # What it can hold, by the names in `Task.terms`.
    TERMS: ClassVar = frozenset(
        ["horizon", "average", "discount", "recursive", "actions", "low, high", "Parameter"]
        + ["Discrete", "jumps", "stop_cost", "stop_reward", "interventions", "stop_times, at"]
        + ["adversary"]
    )

    problem: Problem
    traits: Traits
    value_in_hand: ValueFunction | None = None
    rule: Rule = "fixed"
    strategy: Strategy | None = None
    extra_terms: tuple[Term, ...] = ()

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return *terms_of(self.problem), *self.extra_terms

    @cached_property
    def options(self) -> Options:
        own_rate = 1 / self.typical_time + 1 / self.problem.horizon
        approach_rate = self.traits.approach_rate if self.traits.may_violate else None
        chart = self.problem.domain.chart
        return Options(self.problem, chart, own_rate, approach_rate, self.traits.kinked_stops)

    @cached_property
    def game(self) -> Game | None:
        return Game(self.problem, self.terms, self.traits) if self.problem.adversary_acts else None

    @cached_property
    def is_linear(self) -> bool:
        """Whether a policy's equation is linear in V as it stands."""
        return all(term.is_linear for term in self.terms)

    @property
    def fits_the_data(self) -> bool:
        """Whether V is fitted to what is due at its ends, in place of having that built in.

        Rough data would pass their kinks on. Those of a date would bring in all the later stages.
        """
        return self.traits.weak_boundary or self.problem.has_dates

    def about(self, v: ValueModel) -> "Equation":
        """The same equation, with its nonlinear terms linearised about V."""
        if self.is_linear:
            return self
        return replace(self, value_in_hand=lambda t, x: self.problem.unit * v._value_at(t, x))

    def of_stage(self, number: int, start: Tensor, value: ValueFunction) -> "Equation":
        """The equation between two dates, from the states `start`. `value` is V at later times."""
        problem = self.problem
        end = problem.calendar.ends[number + 1]
        terminal_cost = problem.terminal_cost
        if problem.calendar.is_on_a_date(end[None]):

            def terminal_cost(x: Tensor) -> Tensor:
                return self.options.dates.value_before(end.to(x).expand(len(x)), x, value)

        traits = replace(self.traits, pulse_times=[])
        return Equation(Stage(problem, number, start, terminal_cost), traits)

    def without_stops(self) -> "Equation":
        """The same equation, whose paths go on where its strategy would stop them."""
        return replace(self, strategy=self.strategy and self.strategy.without_stops())

    @cached_property
    def sampled(self) -> "Equation":
        """The same equation for training, where a few drawn sizes of each jump will do in H."""
        return replace(self, rule="own")

    # The linear equation of one policy

    def linearise(
        self,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        value: Tensor | None = None,
        quadrature: Quadrature = DRAWN,
    ) -> LinearEquation:
        """The linear equation that V solves at these points, if the policy makes this `choice`.

        A `value` stands in for the V about which nonlinear terms are linearised.
        """
        transitions = self.transitions(t, x, choice, quadrature)
        return self.local_part(t, x, choice, value) + LinearEquation(transitions=transitions)

    def local_part(
        self,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        value: Tensor | None = None,
        *,
        with_sigma: bool = True,
    ) -> LinearEquation:
        """The same without its transitions. A path draws those instead of summing over them.

        A caller that has no use for σ saves its evaluation with `with_sigma=False`.
        """
        terms = [term for term in self.terms if term.is_local]
        terms = terms if with_sigma else [term for term in terms if not isinstance(term, Noise)]
        play = self._play(t, x, choice, value=self._linearisation_point(t, x, value))
        return _sum_of(terms, play) + LinearEquation(source=self.problem.penalty(t, x, choice))

    def transitions(
        self, t: Tensor, x: Tensor, choice: Choice, quadrature: Quadrature = DRAWN
    ) -> Transitions:
        """The transitions of the linear equation alone."""
        terms = [term for term in self.terms if not term.is_local]
        return _sum_of(terms, self._play(t, x, choice, quadrature=quadrature)).transitions

    def drift(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        """The problem's own drift b under a choice."""
        return Drift(self.problem).contribute(self._play(t, x, choice)).drift

    def local_part_at_action(
        self, t: Tensor, x: Tensor, a: Tensor, value: Tensor | None = None
    ) -> LinearEquation:
        """The `local_part` under a physical action, with σ as a matrix."""
        problem = self.problem
        play = Play(t, x, a, self._linearisation_point(t, x, value))
        equation = _sum_of((term for term in self.terms if term.is_local), play)
        if problem.tau and problem.steers_smoothly:  # Of finite actions, only a mixture has one.
            equation += LinearEquation(source=problem.penalty(t, x, problem.actions.near(a)))
        return replace(equation, sigma=problem.matrix(equation.sigma))

    def transitions_at_action(
        self, t: Tensor, x: Tensor, a: Tensor, quadrature: Quadrature = DRAWN
    ) -> Transitions:
        """The `transitions` under a physical action."""
        terms = (term for term in self.terms if not term.is_local)
        return _sum_of(terms, Play(t, x, a, quadrature=quadrature)).transitions

    def balance(
        self,
        v: ValueModel,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        quadrature: Quadrature = DRAWN,
        after: ValueModel | None = None,
    ) -> Balance:
        """How far V is from solving a policy's equation. Another V may serve `after` a jump."""
        if loops.tracing():  # A mixture and a network's own LV both branch on their numbers.
            action = self.problem.actions.action(choice.primal).to(x)
            local = self.local_part_at_action(t, x, action)
            expansion = ValueModel.expansion_at(v, t, x, local.drift, local.sigma)
        else:
            local = self.local_part(t, x, choice)
            expansion = v.expansion_at(t, x, local.drift, self.problem.matrix(local.sigma))
        whole = replace(local, transitions=self.transitions(t, x, choice, quadrature))
        values_after = whole.transitions.values_after((after or v)._value_at, t, x)
        expansion = expansion._replace(after=values_after)
        return Balance(expansion.value, whole.residual(expansion), whole.size_of_terms(expansion))

    def boundary_value(self, t: Tensor, x: Tensor, *, terminal: bool) -> Tensor:
        """The cost that is due at the horizon, or else on an absorbing boundary."""
        return self.problem.terminal_cost(x) if terminal else self.problem.exit_cost(t, x)

    # The minimum over the actions

    def hamiltonian(
        self, t: Tensor, x: Tensor, v: ValueModel | Derivatives, starts: Choice | None = None
    ) -> Hamiltonian:
        """H at these points, as a function of the action. In a game that is both players'.

        Given `starts`, its minimum is searched from those.
        """
        if isinstance(v, ValueModel):
            v = self.derivatives(v, t, x) if self.problem.controls.present else Derivatives(x)
        hamiltonian = self._player.hamiltonian(t, x, v, starts)
        return replace(hamiltonian, saddle=Saddle(self.game, t, x, v)) if self.game else hamiltonian

    def greedy(
        self, t: Tensor, x: Tensor, v: ValueModel | Derivatives, length: float = LONGEST_STEP
    ) -> Choice:
        """The choice that minimises H, or in a game its saddle."""
        return minimise(self.hamiltonian(t, x, v), x.shape[0], length=length)

    def derivatives(
        self, v: ValueModel, t: Tensor, x: Tensor, gradient: Tensor | None = None
    ) -> Derivatives:
        """What H needs of V, and no more. A `gradient` that is given stands in for V's own."""
        needs_hessian = any(term.needs_hessian for term in self.terms)
        needs_value = any(term.needs_value for term in self.terms)
        if gradient is not None and not (needs_hessian or needs_value):
            return Derivatives(gradient)
        local = v.derivatives_at(t, x, hessian=needs_hessian)
        whole = self.with_values_elsewhere(local, t, x, v._value_at)
        return whole if gradient is None else whole._replace(gradient=gradient)

    def with_values_elsewhere(
        self, v: Derivatives, t: Tensor, x: Tensor, value: ValueFunction
    ) -> Derivatives:
        """`v`, with whatever H needs of the function V away from the states."""
        for term in self.terms:
            v = term.with_values_elsewhere(v, t, x, value, self.rule)
        return v

    def admit(self, t: Tensor, x: Tensor, choice: Choice, rate: float | None = None) -> Choice:
        """A nearby choice that keeps the state constraints, at their own rate or a stricter one."""
        return self._player.admit(t, x, choice, rate)

    def bound(self, step: Choice, anchor: Choice) -> Choice:
        """A step cut to a few times its anchor's size, for where V's errors leave H no minimum."""
        actions = self.problem.actions
        start = anchor.primal.to(step.primal)
        longest = LONGEST_MOVE * (start.abs() + actions.radii.to(start))
        move = step.primal - start
        cut = actions.near(actions.confine(start + move.nan_to_num().clamp(-longest, longest)))
        return step.where((move.abs() <= longest).all(1), cut)

    @property
    def may_run_away(self) -> bool:
        """Whether the costs alone do not give H a minimum."""
        return self.traits.ill_conditioned and not self.problem.actions.bounded

    # Typical sizes

    def typical_sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """σ as a matrix, under an action whose noise is of middling size."""
        return self.problem.diffusion(t, x, self._typical_action(x))

    def typical_variances(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.variances(self.problem.sigma(t, x, self._typical_action(x)))

    @property
    def typical_time(self) -> float:
        """The mixing time, or the time to cross the domain, cut short by the discount."""
        truncation = self.problem.truncation
        if truncation and truncation.mixing_time is not None:
            return float(truncation.mixing_time)
        return 1 / (self.traits.crossing_rate + self.traits.discount + 1e-30)

    @property
    def effective_horizon(self) -> float:
        """How far ahead costs count."""
        discount = self.traits.discount
        time = min(self.problem.horizon, 1 / discount if discount else math.inf)
        return time if time < math.inf else self.typical_time

    def _typical_action(self, x: Tensor) -> Tensor:
        return self.traits.typical_action.to(x).expand(len(x), -1)

    def _play(
        self,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        value: Tensor | None = None,
        quadrature: Quadrature = DRAWN,
    ) -> Play:
        actions = self.problem.actions
        primal = choice.primal.to(x)
        if not (isinstance(actions, Finite) and self.problem.controls.present):
            return Play(t, x, primal, value, quadrature)
        return Mixture(
            t,
            x,
            actions.action(primal),
            value,
            quadrature,
            points=actions.points.to(x),
            probabilities=primal,
            is_sure=not self.problem.tau,
        )

    @torch.no_grad()
    def _linearisation_point(self, t: Tensor, x: Tensor, given: Tensor | None) -> Tensor | None:
        """The V about which to linearise, if one is known."""
        if given is None and self.value_in_hand:
            return self.value_in_hand(t, x) / self.problem.unit
        return given

    @cached_property
    def _player(self) -> Player:
        return Player(self.problem, self.terms, self.traits, self.traits.approach_rate)


def _sum_of(terms: Iterable[Term], play: Play) -> LinearEquation:
    return sum((term.contribute(play) for term in terms), LinearEquation())
