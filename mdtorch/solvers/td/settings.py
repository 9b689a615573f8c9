"""The settings of the model-free solver."""

from dataclasses import dataclass
from typing import NamedTuple

from mdtorch.networks.mlp import SIZES
from mdtorch.support import checks, require_counts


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

    def __post_init__(self) -> None:
        require_counts(self, transitions=(1000, 10**12), iterations=(1, 10**8), **SIZES)
        if self.eta is not None:
            checks.number("eta", self.eta, above=0)


class Budget(NamedTuple):
    transitions: int
    iterations: int
    batch_size: int
    planned: int  # the transitions of the first attempt
