"""The value networks that are fitted along paths, and have no boundary data built in."""

import math
from abc import abstractmethod
from functools import partial

import torch
from torch import Tensor, nn

from mdtorch.equation import Equation, Expansion
from mdtorch.networks.embedding import Embedding
from mdtorch.networks.own import MakeNetwork, OwnModule, central_differences
from mdtorch.networks.time_basis import TimeBasis
from mdtorch.networks.value import ValueNetwork
from mdtorch.preparation.affine_guess import AffineGuess
from mdtorch.support import differentiate, in_chunks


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


class OwnPathNetwork(PathNetwork):
    """A user's module as the part of V that depends on the state."""

    learning_rate = 1e-2

    def __init__(self, equation: Equation, layer: float, make: MakeNetwork) -> None:
        super().__init__(equation, layer)
        inputs = self._module_inputs(*self.problem.examples()[:2]).shape[1]
        self.module = OwnModule(make, inputs)
        self.weights = nn.ParameterList(self.module.first_parameters)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self._body(t, x)[:, 0] + self.time_functions(t, x) @ self.constant.to(x)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        value = self(t, x)
        return value, differentiate(value, x, again=True)

    def expand(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
        """V, ∇V and LV. The last is by differences along each noise, and along (1, b)."""
        time_scale = self.problem.horizon * self.basis.layer if self.basis.size > 1 else 1.0
        scale = torch.cat([torch.tensor([time_scale]), self.inputs.spread]).to(x.device)
        noises = self.problem.matrix(sigma).expand(len(x), -1, -1).permute(2, 0, 1)
        flow = nn.functional.pad(drift, (1, 0), value=1.0)
        directions = torch.cat([nn.functional.pad(noises, (1, 0)), flow[None]]).double()
        points = torch.cat([t[:, None], x], 1).double()

        def body(scaled: Tensor) -> Tensor:
            point = scaled * scale
            return self._body(point[:, 0], point[:, 1:])

        _, slopes, curvatures = central_differences(body, points / scale, directions / scale)
        generator = (slopes[-1] + curvatures[:-1].sum(0) / 2)[:, 0].to(x)
        generator = generator + self.time_derivatives(t, x) @ self.constant.to(x)
        return self(t, x), self.derivatives_at(t, x).gradient, generator

    def resize(self, size: Tensor, *, is_first: bool) -> None:
        """Only the first size counts, since a later one would change what has been learned."""
        if is_first:
            self.size = size

    def _body(self, t: Tensor, x: Tensor) -> Tensor:
        return self.size.to(x) * self.module(list(self.weights), self._module_inputs(t, x))

    def _module_inputs(self, t: Tensor, x: Tensor) -> Tensor:
        """The features, the nearness to the horizon, and an indicator of each regime."""
        left = self.basis.left(t)[:, None]
        nearness = self.basis.layer / (self.basis.layer + left)
        regimes = self.inputs.by_regime(torch.ones_like(left), x)
        return torch.cat([self.features(t, x), nearness, regimes], 1)
