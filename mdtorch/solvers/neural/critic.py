"""What the mirror descent loop asks of a critic."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor, nn

from mdtorch.actions import Choice
from mdtorch.equation import Hamiltonian
from mdtorch.simulation import Policy


class Batch(NamedTuple):
    """Points at which to improve the policy, with the current critic's view of them."""

    t: Tensor
    x: Tensor
    hamiltonian: Hamiltonian
    data: Any = None


class Critic(nn.Module, ABC):
    @abstractmethod
    def fitters(self) -> list[Any]:
        """An optimiser for each of its networks."""

    @abstractmethod
    def collect(self, policy: Policy, progress: float) -> Batch:
        """Draw the next batch."""

    @abstractmethod
    def fit(
        self, batch: Batch, policy: Choice, fitters: list[Any], progress: float
    ) -> dict[str, float]:
        """Move towards the value of `policy`, and return metrics that include "critic_loss"."""
