"""Whoever chooses an action: H as a function of it, with the means to find its minimum."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation.exact import ExactMinimum
from mdtorch.equation.hamiltonian import FEW_STARTS, Exact, Hamiltonian, Multistart, starting_points
from mdtorch.equation.heights import heights, table_of_heights
from mdtorch.equation.terms import Term
from mdtorch.equation.traits import ActionTraits
from mdtorch.equation.value import Derivatives
from mdtorch.problem import Problem
from mdtorch.problem.constraint import Constraint


@dataclass(frozen=True)
class Player:
    """The controller of a problem, or one side of a game.

    Attributes:
        terms: those of its H. The first is the running cost.
        approach_rate: that of the state constraints.
    """

    problem: Problem
    terms: Sequence[Term]
    traits: ActionTraits
    approach_rate: float

    def hamiltonian(
        self, t: Tensor, x: Tensor, v: Derivatives, starts: Choice | None = None
    ) -> Hamiltonian:
        """H at these points: the terms that the action moves, as a function of the action.

        If its structure is known, its minimum is exact. If it may have several minima, it is
        searched from many starts. Given `starts`, it is searched from those in any case.
        """
        problem = self.problem
        hamiltonian_with = partial(
            Hamiltonian,
            problem.actions,
            curvature=self.traits.action_curvature.to(x),
            tau=problem.tau,
            reference=problem.reference(t, x),
            admit=partial(self.admit, t, x),
        )
        if not problem.controls.present:
            return hamiltonian_with(0 * x[:, :1])
        if isinstance(problem.actions, Finite):
            return hamiltonian_with(table_of_heights(self.terms, t, x, v, problem.actions.points))
        # Newton's method sets the running cost against the rest of H.
        running_cost = partial(heights, self.terms[:1], t, x, v)
        return hamiltonian_with(
            partial(heights, self.terms, t, x, v),
            exact=None if starts else self._exact_minimum_at(t, x, v),
            at_rows=lambda rows: self.hamiltonian(t[rows], x[rows], v.rows(rows)),
            multistart=self._multistart(t, x, v, starts or self._starts),
            running_cost=running_cost if self.traits.ill_conditioned else None,
            special_actions=self.traits.special_actions,
        )

    def admit(self, t: Tensor, x: Tensor, choice: Choice, rate: float | None = None) -> Choice:
        """A nearby choice that keeps the state constraints, at their own rate or a stricter one."""
        if not ((rate or self.traits.may_violate) and self.problem.domain.constrains):
            return choice
        return Constraint(self.problem, t, x, rate or self.approach_rate).admit(choice)

    def _multistart(
        self, t: Tensor, x: Tensor, v: Derivatives, starts: Choice | None
    ) -> Multistart | None:
        if starts is None:
            return None
        return Multistart(starts, partial(table_of_heights, self.terms, t, x, v, starts.primal))

    def _exact_minimum_at(self, t: Tensor, x: Tensor, v: Derivatives) -> Exact | None:
        if not self._exact_minimum:
            return None
        # With one coordinate, the nearest action that keeps a constraint is already the best.
        needs_multiplier = self.traits.may_violate and self.problem.actions.size > 1
        rate = self.approach_rate if needs_multiplier else None
        return partial(self._exact_minimum, self.terms, t, x, v, rate)

    @cached_property
    def _exact_minimum(self) -> ExactMinimum | None:
        structure = self.traits.structure
        return ExactMinimum(self.problem, structure) if structure else None

    @cached_property
    def _starts(self) -> Choice | None:
        problem = self.problem
        if not self.traits.nonconvex:
            return None
        is_a_smooth_mean = any(jump.steered and jump.size for jump in problem.jumps)
        if is_a_smooth_mean and not problem.domain.absorbs:
            return starting_points(problem.actions, FEW_STARTS)
        return starting_points(problem.actions)
