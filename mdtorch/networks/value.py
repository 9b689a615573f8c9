"""What every network for V is."""

import math
from abc import abstractmethod

from torch import Tensor, nn

from mdtorch.domains.chart import Chart
from mdtorch.equation import Equation, ValueModel


class ValueNetwork(nn.Module, ValueModel):
    """V as a normalised cost. Call it on times (n,) and states (n, d) for its values (n,).

    Attributes:
        equation: the one that it is to solve, with any nonlinear term linearised about itself.
        escape_radius: how far it can be trusted, in radii of the truncated domain.
        work: that of one value, over a small network's.
    """

    escape_radius = math.inf
    work = 1.0

    def __init__(self, equation: Equation) -> None:
        super().__init__()
        self.equation = equation.about(self)
        self.problem = equation.problem

    @abstractmethod
    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """V."""

    @abstractmethod
    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """Functions of (t, x), (n, count), which also serve as the inputs of the Z network."""

    def artificial_boundary(self) -> Chart | None:
        """The box on whose artificial sides it has to be given a condition, if any."""
        return None

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self(t, x)
