"""A small tanh network, with its jets and its Jacobian written out for speed."""

from itertools import pairwise, repeat

import torch
from torch import Tensor, nn

from mdtorch.networks.backbone import Backbone, Call
from mdtorch.networks.jet import Field, Jet
from mdtorch.networks.layers import ShiftValue, TanhOfJet, first_layer, outer_products, tanh

# The least and the most that a user may ask for.
SIZES = {"batch_size": (16, 10**7), "width": (2, 1024), "depth": (1, 16)}
OUTPUT_GAIN = 0.01  # The output starts near zero, and so V near its boundary data.
BIAS_SPREAD = 0.3  # Without biases, every unit would bend at the centre of the domain.


class MLP(Backbone):
    """A multilayer perceptron with `depth` hidden layers."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int, spare: int = 0) -> None:
        shapes = [shape[::-1] for shape in pairwise([inputs, *[width] * depth, outputs])]
        parts = []
        for index, (rows, columns) in enumerate(shapes):
            gain = OUTPUT_GAIN if index == depth else 1.0
            parts.append(gain * torch.randn(rows * columns) / columns**0.5)
            parts.append(BIAS_SPREAD * gain * torch.randn(rows))
        super().__init__(torch.cat(parts), spare, width)
        self.inputs = inputs
        self.depth = depth
        self.shapes = shapes

    @staticmethod
    def count_weights(dim: int, width: int, depth: int) -> int:
        """About how many weights it has for a state of this dimension."""
        return width * (2 * dim + 12 + depth * width)

    def forward(self, *blocks: Field) -> Field:
        """Its outputs, as values or as jets.

        A jet's noise may have one row for all points, as that of the coordinates does under a
        constant σ. That spares d² numbers at each point.
        """
        first, *layers = self.layers(self._weights().to(blocks[0].dtype))
        if isinstance(blocks[0], Tensor):
            hidden = torch.cat(blocks, 1).to(blocks[0])
            for index, (matrix, bias) in enumerate([first, *layers]):
                given = tanh(hidden) if index else hidden
                hidden = self._record(index, given, nn.functional.linear(given, matrix, bias))
            return hidden

        channels = self._record(0, blocks, first_layer(blocks, *first))
        for index, (matrix, bias) in enumerate(layers, 1):
            given = TanhOfJet.apply(channels)
            channels = self._record(index, given, ShiftValue.apply(given @ matrix.T, bias))
        value, noise, rate = channels.split([1, len(channels) - 2, 1])
        return Jet(value[0], noise, rate[0])

    def layers(self, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of each layer's matrix and bias, along the last axis."""
        sizes = [size for rows, columns in self.shapes for size in (rows * columns, rows)]
        parts = weights.split([*sizes, self.spare], -1)[:-1]
        matrices = map(Tensor.unflatten, parts[::2], repeat(-1), self.shapes)
        return list(zip(matrices, parts[1::2], strict=True))

    def _fill(self, jacobian: Tensor, calls: list[Call], sensitivities: list[Tensor]) -> None:
        layers = self.layers(jacobian)
        written = set()
        for call, sensitivity in zip(calls, sensitivities, strict=True):
            matrix, bias = layers[call.layer]
            if call.layer in written:
                earlier_matrix = matrix.clone()
                earlier_bias = bias.clone()
            _write_layer(call, sensitivity, matrix, bias)
            if call.layer in written:
                matrix += earlier_matrix
                bias += earlier_bias
            written.add(call.layer)


def _write_layer(call: Call, sensitivity: Tensor, matrix: Tensor, bias: Tensor) -> None:
    """Write each row's derivatives by one layer's matrix and bias."""
    given = call.given
    of_values = sensitivity if sensitivity.ndim == 2 else sensitivity[0]
    if len(of_values) > len(bias):  # The call stacks several batches, which add up like channels.
        sensitivity = of_values.unflatten(0, (-1, len(bias)))
        given = given.unflatten(0, (-1, len(bias)))
        of_values = sensitivity.sum(0)
    outer_products(sensitivity, given, matrix)
    bias.copy_(of_values)
