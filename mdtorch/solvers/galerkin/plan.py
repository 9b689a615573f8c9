"""What the solver asks of each kind of critic."""

from abc import ABC, abstractmethod
from typing import Any

from torch.optim import Optimizer

from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.neural.critic import Critic


class Plan(ABC):
    """How one critic goes about a problem. Making a plan refuses what it cannot solve."""

    problem: Problem  # in its window, if the critic needs one
    width: int
    iterations: int

    def can_improve(self, loss: float) -> bool:
        """Whether more work could help, after an attempt that ended at this loss."""
        return True

    @abstractmethod
    def blueprint(self) -> dict[str, Any]:
        """The arguments of the value network and the actor."""

    @abstractmethod
    def learners(self, model: GalerkinModel) -> tuple[Critic, Optimizer]:
        """The critic, and the actor's optimiser."""
