"""A value network for any function of up to a few dozen variables."""

import torch
from torch import Tensor, nn

from mdtorch.equation import Derivatives, Equation
from mdtorch.networks.own import MakeNetwork, TrainedModule
from mdtorch.networks.path_network import PathNetwork
from mdtorch.networks.residual_mlp import ResidualMLP
from mdtorch.preparation.affine_guess import DEVIATIONS
from mdtorch.support import CHUNK, dot, loops

FULL_FORM = 32  # In more dimensions the quadratic form is diagonal.
# Of a second difference, in the spread of the states. Each balances truncation against rounding.
DIFFERENCE_STEPS = {torch.float32: 3e-2, torch.float64: 1e-3}
# The verdict's work for a point, over that with a small network. Each noise takes two more values.
LEAST_WORK, MOST_WORK = 3.0, 8.0
NOISES_IN_WORK = 3
INPUT_RANGE = 2.0  # Times and logarithms run over about this much to either side of 0.


class DeepNetwork(PathNetwork):
    """V = a trend + `size` · (a module + a quadratic form whose coefficients follow the time).

    The module is its user's if they `make` one, and otherwise a `ResidualMLP` of this `width`.
    """

    learning_rate = 2e-3

    def __init__(
        self, equation: Equation, layer: float, width: int = 0, make: MakeNetwork | None = None
    ) -> None:
        super().__init__(equation, layer)
        t, x, _ = self.problem.examples()
        noises = int(equation.typical_sigma(t, x).flatten(0, 1).any(0).sum())
        self.work = min(max(noises / NOISES_IN_WORK, LEAST_WORK), MOST_WORK)
        inputs = self._module_inputs(t, x, self.inputs(x)).shape[1]
        self.module = TrainedModule(make, inputs) if make else ResidualMLP(inputs, width)
        dim = len(self.inputs.axes)
        rows = dim + 1 if dim <= FULL_FORM else 2  # The first row has the linear terms.
        self.form = nn.Parameter(torch.zeros(len(self.constant), rows, dim))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        if loops.tracing():  # Chunks would fix the number of points.
            return self._value(t, x)
        return torch.cat(list(map(self._value, t.split(CHUNK), x.split(CHUNK))))

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        """V and ∇V, and on request ∇²V."""
        if hessian:
            return super().derivatives_at(t, x, hessian)
        value, gradient = self.value_and_gradient(t, x)
        return Derivatives(gradient, value=value)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, _ = self._value_and_slopes(t, x)
        return value, gradient

    def expand(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
        """V, ∇V and LV, whose trace is a sum of second differences along the noises."""
        value, gradient, by_time_inputs = self._value_and_slopes(t, x)
        rates = self.time_derivatives(t, x)
        of_form, _ = self._quadratic(rates, self.inputs(x))
        in_time = self.size.to(x) * (of_form + dot(by_time_inputs, self._time_input_rates(t)))
        generator = in_time + rates @ self.constant.to(x) + dot(drift, gradient)
        for noise in self._noises(sigma, len(x)):
            generator = generator + self._curvature(t, x, value, noise) / 2
        return value, gradient, generator

    def resize(self, size: Tensor, *, is_first: bool) -> None:
        """Only the first size counts, since a later one would change what has been learned."""
        if is_first:
            self.size = size

    def _value(self, t: Tensor, x: Tensor) -> Tensor:
        scaled = self.inputs(x)
        basis = self.time_functions(t, x)
        of_module = self.module(self._module_inputs(t, x, scaled))[:, 0]
        of_form, _ = self._quadratic(basis, scaled)
        return self.size.to(x) * (of_module + of_form) + basis @ self.constant.to(x)

    def _value_and_slopes(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V, and the module's slopes in its two `_time_inputs`."""
        scaled = self.inputs(x)
        basis = self.time_functions(t, x)
        of_module, slope = self.module.value_and_slope(self._module_inputs(t, x, scaled))
        of_form, form_slope = self._quadratic(basis, scaled)
        value = self.size.to(x) * (of_module + of_form) + basis @ self.constant.to(x)

        dim = scaled.shape[1]
        first, _ = self.inputs.derivatives(x)
        gradient = self.inputs.along_axes((slope[:, :dim] + form_slope) * first)
        chart = self.problem.domain.chart
        if not chart.linear:
            of_chart = INPUT_RANGE * slope[:, -x.shape[1] :]
            gradient = gradient + of_chart * chart.derivatives(x)[0]
        return value, self.size.to(x) * gradient, slope[:, dim : dim + 2]

    def _quadratic(self, basis: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """The form under these functions of time, and its gradient in the scaled state."""
        dim = scaled.shape[1]
        form = self.form.to(scaled) / dim**0.5
        linear = basis @ form[:, 0]
        if dim > FULL_FORM:
            curved = basis @ form[:, 1] * scaled
        else:
            timed = (basis[:, :, None] * scaled[:, None]).flatten(1)
            curved = timed @ (form[:, 1:] + form[:, 1:].mT).flatten(0, 1)
        return dot(linear + curved / 2, scaled), linear + curved

    def _noises(self, sigma: Tensor, n: int) -> list[Tensor]:
        """The columns of σ. In training, one sum of them with random signs stands in for all."""
        if not sigma.any():
            return []
        if self.training:
            signs = 2 * torch.randint(2, (n, self.problem.noises_of(sigma))).to(sigma) - 1
            return [self.problem.scatter(sigma, signs)]
        return list(self.problem.matrix(sigma).expand(n, -1, -1).unbind(2))

    def _curvature(self, t: Tensor, x: Tensor, value: Tensor, along: Tensor) -> Tensor:
        """The second derivative of V along a vector at each point."""
        spreads = self.problem.domain.chart.units(x.detach()) / DEVIATIONS
        length = (along.detach() / spreads).norm(dim=1)
        step = DIFFERENCE_STEPS[x.dtype] / torch.where(length > 0, length, 1)
        move = step[:, None] * along
        return ((self(t, x + move) - value) + (self(t, x - move) - value)) / step.square()

    def _module_inputs(self, t: Tensor, x: Tensor, scaled: Tensor) -> Tensor:
        """The scaled state, the time, any regime, and beside constraints the state's logarithms."""
        parts = [scaled, self._time_inputs(t)]
        if self.inputs.regimes:
            parts.append(self.inputs.by_regime(torch.ones_like(t)[:, None], x))
        chart = self.problem.domain.chart
        if not chart.linear:
            parts.append(INPUT_RANGE * chart.to_unit(x))
        return torch.cat(parts, 1)

    def _time_inputs(self, t: Tensor) -> Tensor:
        """The time that is left, and the nearness to the horizon on the scale of V's layer."""
        left = self.basis.left(t)
        nearness = self.basis.layer / (self.basis.layer + left)
        return INPUT_RANGE * torch.stack([2 * left - 1, nearness], 1)

    def _time_input_rates(self, t: Tensor) -> Tensor:
        left = self.basis.left(t)
        of_nearness = self.basis.layer / (self.basis.layer + left).square()
        return INPUT_RANGE / self.problem.horizon * torch.stack([0 * left - 2, of_nearness], 1)
