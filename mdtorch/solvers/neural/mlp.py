"""A small tanh network that carries jets and yields per-point Jacobians."""

import functools
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.solvers.neural.jet import Field, Jet, Squares


class MLP(nn.Module):
    """All weights lie in one vector, as Gauss-Newton wants them. The output starts near zero.

    The vector ends with so many `spare` numbers, which are fitted along with the network.
    """

    def __init__(self, inputs: int, width: int, depth: int, outputs: int, spare: int = 0) -> None:
        super().__init__()
        self.spare = spare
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
        self.weights = nn.Parameter(torch.cat([*parts, torch.zeros(spare)]).float())
        self._tape: list[tuple[Any, Tensor]] | None = None

    def forward(self, *blocks: Field) -> Field:
        """The inputs come in `blocks` of columns. A jet's noise may have one row for all points,
        as the coordinates' does under a constant σ, which spares d² numbers a point.
        """
        first, *layers = self.layers(self.weights.to(blocks[0].dtype))
        if isinstance(blocks[0], Tensor):
            hidden = torch.cat(blocks, 1).to(blocks[0])
            for index, (weight, bias) in enumerate([first, *layers]):
                given = _tanh(hidden) if index else hidden
                hidden = self._note(given, nn.functional.linear(given, weight, bias))
            return hidden

        columns = first[0].split([block.shape[1] for block in blocks], 1)
        terms = (block.linear(weight) for block, weight in zip(blocks, columns, strict=True))
        jet = functools.reduce(Jet.__add__, terms) + first[1]
        channels = self._note(blocks, torch.cat([jet.value[None], jet.noise, jet.rate[None]]))
        for weight, bias in layers:
            given = _TanhOfJet.apply(channels)
            channels = self._note(given, _ShiftValue.apply(given @ weight.T, bias))
        value, noise, rate = channels.split([1, len(channels) - 2, 1])
        return Jet(value[0], noise, rate[0])

    def spares(self, like: Tensor) -> Tensor:
        """A row of them for each row of `like`. A residual asks for them after the network."""
        numbers = self.weights[len(self.weights) - self.spare :].to(like)
        return self._note(like[:, :0], numbers.expand(len(like), -1) + 0)

    def layers(self, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of each layer's matrix and bias."""
        sizes = [size for rows, columns in self.shapes for size in (rows * columns, rows)]
        parts = weights.split([*sizes, self.spare])[:-1]
        return list(zip(map(Tensor.view, parts[::2], self.shapes), parts[1::2], strict=True))

    def embed(self, narrow: "MLP") -> None:
        """Take over a narrower network's function. The other units start unheard."""
        pairs = zip(self.layers(self.weights.data), narrow.layers(narrow.weights.data), strict=True)
        for (matrix, bias), (old_matrix, old_bias) in pairs:
            rows, columns = old_matrix.shape
            matrix[:rows] = 0
            matrix[:rows, :columns], bias[:rows] = old_matrix, old_bias
        if self.spare:
            self.weights.data[-self.spare :] = narrow.weights.data[-self.spare :]

    @torch.enable_grad()
    def linearise(self, residual: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        """The residuals (n,) and their Jacobian (n, weights).

        `residual` must call this network once, and its row i must use the network's row i alone.
        Then one backward pass gives every row's sensitivity to every layer's output.
        """
        tape: list[tuple[Any, Tensor]] = []
        self._tape = tape
        try:
            values = residual()
        finally:
            self._tape = None
        sensitivities = torch.autograd.grad(values.sum(), [output for _, output in tape])
        with torch.no_grad():
            columns = [
                part
                for (given, _), sensitivity in zip(tape, sensitivities, strict=True)
                for part in _layer_jacobian(given, sensitivity)
            ]
            unused = len(self.weights) - sum(part.shape[1] for part in columns)
            return values.detach(), torch.cat([*columns, values.new_zeros(len(values), unused)], 1)

    def _note(self, given: Any, output: Tensor) -> Tensor:
        if self._tape is not None:
            self._tape.append((given, output))
        return output


def _tanh(x: Tensor) -> Tensor:
    """Torch's own goes through MKL, which takes four times as long on some processors."""
    return (2 * x).sigmoid_().mul(2).sub_(1)


def _layer_jacobian(given: Tensor | Sequence[Jet], sensitivity: Tensor) -> tuple[Tensor, Tensor]:
    """For a layer's weights and its biases: the sum over channels of sensitivity ⊗ input."""
    if not isinstance(given, Tensor):
        outer = torch.cat([_block_jacobian(block, sensitivity) for block in given], 2)
        return outer.flatten(1), sensitivity[0]
    if given.ndim == 2:
        return (sensitivity[:, :, None] * given[:, None]).flatten(1), sensitivity
    return torch.bmm(sensitivity.permute(1, 2, 0), given.transpose(0, 1)).flatten(1), sensitivity[0]


def _block_jacobian(block: Jet, sensitivity: Tensor) -> Tensor:
    noise = block.noise[:, 0] if block.noise.shape[1] == 1 else block.noise.transpose(0, 1)
    outer = sensitivity[1:-1].permute(1, 2, 0) @ noise
    if isinstance(block, Squares):
        outer *= block.gain[:, None]
    outer.addcmul_(sensitivity[0, :, :, None], block.value[:, None])
    return outer.addcmul_(sensitivity[-1, :, :, None], block.rate[:, None])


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
    """`Jet.tanh` on stacked channels, with a backward pass written out for speed."""

    @staticmethod
    def forward(ctx: Any, given: Tensor) -> Tensor:
        value = _tanh(given[0])
        slope = 1 - value.square()
        variation = given[1:-1].square().sum(0)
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
        result[0] += bend * (grad[1:] * given[1:]).sum(0)
        result[0] += grad[-1] * variation * slope * (2 - 3 * slope)
        return result
