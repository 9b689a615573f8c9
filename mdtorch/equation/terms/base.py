"""What every term of the equation is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from mdtorch.equation.linear import LinearEquation
from mdtorch.equation.terms.play import Play, Rule, Trials
from mdtorch.equation.value import Derivatives
from mdtorch.problem import Problem
from mdtorch.support import ValueFunction


@dataclass(frozen=True)
class Term(ABC):
    """One summand of the HJB equation.

    It has two forms. To evaluate a policy, the action is given and V is the unknown: that is
    `contribute`. To improve one, V is given and the action is the unknown: `in_hamiltonian`.

    Paths follow the local terms through their drift, noise and cost. A term that is not local
    adds transitions, and `simulation.stepper` has to draw those as it draws the jumps.
    """

    problem: Problem

    is_local = True  # It needs V and its derivatives at the state alone.
    is_linear = True  # Otherwise it is linearised about `Play.value`, which is V without ∇V.

    @abstractmethod
    def contribute(self, play: Play) -> LinearEquation:
        """Its part of the linear equation of the policy that plays these actions."""

    @abstractmethod
    def in_hamiltonian(self, trials: Trials) -> Tensor | None:
        """Its part of H at each trial action, or None if that is the same for all actions."""

    @property
    def needs_value(self) -> bool:
        """Whether its part of H needs V itself."""
        return False

    @property
    def needs_hessian(self) -> bool:
        """Whether its part of H needs ∇²V."""
        return False

    def with_values_elsewhere(
        self, v: Derivatives, t: Tensor, x: Tensor, value: ValueFunction, rule: Rule
    ) -> Derivatives:
        """`v`, with whatever its part of H needs of the function V away from the states."""
        return v
