"""The settings of the model-free solver."""

from dataclasses import dataclass
from typing import NamedTuple

from mdtorch.networks.mlp import SIZES
from mdtorch.support import require_counts
from mdtorch.updates import Update, update_from


@dataclass(frozen=True)
class Settings:
    """Documented in `conf/solver/td.yaml`. None means: derive it from the problem."""

    transitions: int | None = None
    dt: float | None = None
    iterations: int | None = None
    batch_size: int | None = None
    width: int | None = None
    depth: int = 3
    eta: float | None = None
    update: str | Update | None = None

    def __post_init__(self) -> None:
        require_counts(self, transitions=(1000, 10**12), iterations=(1, 10**8), **SIZES)
        update_from(self.update, self.eta)

    @property
    def chosen_update(self) -> Update:
        return update_from(self.update, self.eta)


class Budget(NamedTuple):
    """What a learner may spend by the end of an attempt."""

    transitions: int
    iterations: int
    batch_size: int
    planned: int  # the transitions of the first attempt

    def times(self, effort: int) -> "Budget":
        return self._replace(
            transitions=effort * self.transitions, iterations=effort * self.iterations
        )

    def spent_after(self, iterations: int) -> int:
        """The transitions that so many iterations use."""
        return int(self.transitions * iterations // self.iterations)
