"""A value network for regression in many dimensions, whose inputs include soft extremes."""

import math

import torch
from torch import Tensor, nn

from mdtorch.equation import Equation
from mdtorch.networks.embedding import Embedding
from mdtorch.networks.own import MakeNetwork, TrainedModule
from mdtorch.networks.residual_mlp import ResidualMLP
from mdtorch.networks.value import ValueNetwork

# The first sharpness of each soft maximum, or if it is negative, of each soft minimum.
SHARPNESSES = 1.5, 3.0, 5.0, -1.5, -3.0, -5.0
INPUT_RANGE = 2.0  # The chart's coordinates are stretched to so much on either side of 0.


class PooledNetwork(ValueNetwork):
    """V = `level` + `size` · a module of the state, the time, and the state's soft extremes.

    Payoffs often turn on the best or the worst of many coordinates, for which a plain layer would
    need a few units each. The module is its user's if they `make` one.
    """

    level: Tensor
    size: Tensor
    work = 3.0  # Each of the verdict's points takes hundreds of inner paths.

    def __init__(self, equation: Equation, width: int, make: MakeNetwork | None = None) -> None:
        super().__init__(equation)
        self.inputs = Embedding(self.problem)
        self.sharpnesses = nn.Parameter(torch.tensor(SHARPNESSES))
        self.handicaps = nn.Parameter(torch.zeros(len(SHARPNESSES), self.problem.domain.dim))
        inputs = self.features(*self.problem.examples()[:2]).shape[1]
        self.module = TrainedModule(make, inputs) if make else ResidualMLP(inputs, width)
        self.register_buffer("level", torch.zeros(()))
        self.register_buffer("size", torch.ones(()))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.level.to(x) + self.size.to(x) * self.module(self.features(t, x))[:, 0]

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """The scaled state, its logarithms beside constraints, any regime, the extremes and time.

        A kink at the horizon spreads as the root of the time that is left.
        """
        chart = self.problem.domain.chart
        charted = INPUT_RANGE * chart.to_unit(x)
        left = (1 - t / self.problem.horizon).clamp(min=0)[:, None]
        parts = [self.inputs(x), self._soft_extremes(charted), 2 * left - 1]
        parts.append(2 * (left + 1e-4).sqrt() - 1)
        if not chart.linear:
            parts.append(charted)
        if self.inputs.regimes:
            parts.append(self.inputs.by_regime(torch.ones_like(left), x))
        return torch.cat(parts, 1)

    def _soft_extremes(self, charted: Tensor) -> Tensor:
        """log(mean of exp(β · coordinate + handicap)) / β, for each sharpness β."""
        sharpnesses = self.sharpnesses.to(charted)
        scores = torch.addcmul(self.handicaps.to(charted), charted[:, None], sharpnesses[:, None])
        means = scores.logsumexp(2) - math.log(charted.shape[1])
        return INPUT_RANGE * means / sharpnesses
