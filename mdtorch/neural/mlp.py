"""A small tanh network that carries jets and yields per-point Jacobians."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.neural.jet import Field, Jet


class MLP(nn.Module):
    """All weights lie in one vector, as Gauss-Newton wants them. The output starts near zero."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.shapes = [
            (rows, columns) for columns, rows in pairwise([inputs, *[width] * depth, outputs])
        ]
        parts = []
        for index, (rows, columns) in enumerate(self.shapes):
            gain = 0.01 if index == depth else 1.0
            parts += [
                gain * torch.randn(rows * columns) / columns**0.5,
                0.3 * gain * torch.randn(rows),
            ]
        self.weights = nn.Parameter(torch.cat(parts).float())
        self._tape: list[tuple[Tensor, Tensor]] | None = None

    def forward(self, features: Field) -> Field:
        if isinstance(features, Tensor):
            return self._run(features.to(self.weights), torch.tanh).to(features)
        channels = torch.cat([features.value[None], features.noise, features.rate[None]])
        output = self._run(channels, _TanhOfJet.apply)
        value, noise, rate = output.split([1, len(output) - 2, 1])
        return Jet(value[0], noise, rate[0])

    @torch.enable_grad()
    def linearise(self, residual: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        """The residuals (n,) and their Jacobian (n, weights).

        `residual` must call this network once, and its row i must use the network's row i alone.
        Then one backward pass gives every row's sensitivity to every layer's output.
        """
        self._tape = tape = []
        try:
            values = residual()
        finally:
            self._tape = None
        sensitivities = torch.autograd.grad(values.sum(), [output for _, output in tape])
        blocks = []
        for (given, _), sensitivity in zip(tape, sensitivities, strict=True):
            if given.ndim == 2:
                given, sensitivity = given[None], sensitivity[None]
            outer = torch.bmm(sensitivity.permute(1, 2, 0), given.detach().transpose(0, 1))
            blocks += [outer.flatten(1), sensitivity[0]]
        return values.detach(), torch.cat(blocks, 1)

    def _run(self, hidden: Tensor, activation: Callable[[Tensor], Tensor]) -> Tensor:
        sizes = [size for rows, columns in self.shapes for size in (rows * columns, rows)]
        parts = self.weights.split(sizes)
        for index, shape in enumerate(self.shapes):
            given = activation(hidden) if index else hidden
            weight, bias = parts[2 * index].view(shape), parts[2 * index + 1]
            if given.ndim == 2:
                hidden = nn.functional.linear(given, weight, bias)
            else:
                hidden = _ShiftValue.apply(given @ weight.T, bias)
            if self._tape is not None:
                self._tape.append((given, hidden))
        return hidden


class _ShiftValue(torch.autograd.Function):
    """Adds a bias to the first of the stacked channels (value, noise..., rate), with no copy."""

    @staticmethod
    def forward(ctx: Any, channels: Tensor, bias: Tensor) -> Tensor:
        ctx.mark_dirty(channels)
        channels[0] += bias
        return channels

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, grad[0].sum(0)


class _TanhOfJet(torch.autograd.Function):
    """`Jet.tanh` on stacked channels, with a backward pass that touches each channel twice."""

    @staticmethod
    def forward(ctx: Any, given: Tensor) -> Tensor:
        value = given[0].tanh()
        slope = 1 - value.square()
        variation = _channel_dot(given[1:-1], given[1:-1])
        output = given * slope
        output[0] = value
        output[-1] -= value * slope * variation
        ctx.save_for_backward(given, value, slope, variation)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        given, value, slope, variation = ctx.saved_tensors
        bend = -2 * value * slope
        result = grad * slope
        result[1:-1].addcmul_(given[1:-1], grad[-1] * bend)
        result[0] += bend * _channel_dot(grad[1:], given[1:])
        result[0] += grad[-1] * variation * slope * (2 - 3 * slope)
        return result


def _channel_dot(left: Tensor, right: Tensor) -> Tensor:
    """Σ over the first axis, without a temporary as large as the arguments."""
    total = left[0] * right[0]
    for one, other in zip(left[1:], right[1:], strict=True):
        total.addcmul_(one, other)
    return total
