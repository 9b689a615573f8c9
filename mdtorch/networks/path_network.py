"""The value networks that are fitted along paths, and have no boundary data built in."""

import math
from abc import abstractmethod
from functools import partial

import torch
from torch import Tensor

from mdtorch.equation import Equation, Expansion
from mdtorch.networks.embedding import Embedding
from mdtorch.networks.time_basis import TimeBasis
from mdtorch.networks.value import ValueNetwork
from mdtorch.preparation.affine_guess import AffineGuess
from mdtorch.support import in_chunks


class PathNetwork(ValueNetwork):
    """V = a trend in time + `size` · a function of the state and the time, which a subclass gives.

    The trend is large and linear in its coefficients, so a critic solves for it exactly.

    Attributes:
        basis: its `layer` is the share of the horizon in which V leaves the terminal cost.
        lengths: the spread of each axis, by which errors in ∇V are weighed.
        constant: the trend's coefficients.
        long_run: the ergodic cost.
        learning_rate: one that suits its weights.
    """

    size: Tensor
    constant: Tensor
    long_run: Tensor
    learning_rate: float

    def __init__(self, equation: Equation, layer: float) -> None:
        super().__init__(equation)
        self.basis = TimeBasis(self.problem.horizon, layer)
        self.inputs = Embedding(self.problem)
        self.lengths = self.inputs.spread * self.problem.domain.continuous
        terms = self.basis.size * math.prod(self.inputs.regimes.values())
        self.register_buffer("size", torch.ones(()))
        self.register_buffer("constant", torch.zeros(terms, dtype=torch.float64))
        self.register_buffer("long_run", torch.zeros((), dtype=torch.float64))

    @abstractmethod
    def expand(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
        """V, ∇V and LV. Autograd can differentiate the first and the last in x."""

    @abstractmethod
    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """V and ∇V, which autograd can differentiate in the weights."""

    @abstractmethod
    def resize(self, size: Tensor, *, is_first: bool) -> None:
        """Let a unit of the weights stand for about this much of V."""

    def start_from(self, guess: AffineGuess) -> bool:
        """Whether it could take on this guess as its first V."""
        return False

    def redirect(self, gradient_misses: Tensor) -> None:
        """Turn idle parts of itself to where ∇V misses most, if it has such parts."""

    def decay(self, learning_rate: float) -> None:
        """Shrink the weights that may only be cancelling each other, after a step of this size."""

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        """V and LV."""
        if len(sigma) == 1:
            value, _, generator = in_chunks(partial(self.expand, sigma=sigma), t, x, drift)
        else:
            value, _, generator = in_chunks(self.expand, t, x, drift, sigma)
        return Expansion(value, generator, self.ergodic_cost())

    def ergodic_cost(self) -> float:
        return float(self.long_run)

    def time_functions(self, t: Tensor, x: Tensor) -> Tensor:
        """The functions of time and of the regime, of which the trend is a combination."""
        return self.inputs.by_regime(self.basis(t), x)

    def time_derivatives(self, t: Tensor, x: Tensor) -> Tensor:
        """The derivatives of the `time_functions`."""
        return self.inputs.by_regime(self.basis.rates(t), x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.inputs(x) * 0.5, 2 * self.basis.left(t)[:, None] - 1], 1)
