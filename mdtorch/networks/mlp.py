"""A small tanh network that carries jets and yields per-point Jacobians."""

from collections.abc import Callable
from itertools import pairwise, repeat
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.networks.jet import Field, Jet
from mdtorch.networks.layers import ShiftValue, TanhOfJet, first_layer, outer_products, tanh

Tape = list[tuple[int, Any, Tensor]]  # a layer's number, its input and its output
SIZES = {"batch_size": (16, 10**7), "width": (2, 1024), "depth": (1, 16)}  # that may be asked for
SPARES = -1  # their number on a tape


class MLP(nn.Module):
    """All weights lie in one vector, as Gauss-Newton wants them. The output starts near zero.

    The vector ends with so many `spare` numbers, which are fitted along with the network.
    """

    def __init__(self, inputs: int, width: int, depth: int, outputs: int, spare: int = 0) -> None:
        super().__init__()
        self.spare = spare
        self.shapes = [shape[::-1] for shape in pairwise([inputs, *[width] * depth, outputs])]
        parts = []
        for index, (rows, columns) in enumerate(self.shapes):
            gain = 0.01 if index == depth else 1.0
            parts.append(gain * torch.randn(rows * columns) / columns**0.5)
            parts.append(0.3 * gain * torch.randn(rows))
        self.weights = nn.Parameter(torch.cat([*parts, torch.zeros(spare)]).float())
        self._tape: Tape | None = None

    def forward(self, *blocks: Field) -> Field:
        """The inputs come in `blocks` of columns. A jet's noise may have one row for all points,
        as the coordinates' does under a constant σ, which spares d² numbers a point.
        """
        first, *layers = self.layers(self._weights().to(blocks[0].dtype))
        if isinstance(blocks[0], Tensor):
            hidden = torch.cat(blocks, 1).to(blocks[0])
            for index, (weight, bias) in enumerate([first, *layers]):
                given = tanh(hidden) if index else hidden
                hidden = self._note(index, given, nn.functional.linear(given, weight, bias))
            return hidden

        channels = self._note(0, blocks, first_layer(blocks, *first))
        for index, (weight, bias) in enumerate(layers, 1):
            given = TanhOfJet.apply(channels)
            channels = self._note(index, given, ShiftValue.apply(given @ weight.T, bias))
        value, noise, rate = channels.split([1, len(channels) - 2, 1])
        return Jet(value[0], noise, rate[0])

    def spares(self, like: Tensor) -> Tensor:
        """A row of them for each row of `like`."""
        numbers = self._weights()[len(self.weights) - self.spare :].to(like)
        return self._note(SPARES, None, numbers.expand(len(like), -1) + 0)

    def layers(self, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of each layer's matrix and bias, along the last axis."""
        sizes = [size for rows, columns in self.shapes for size in (rows * columns, rows)]
        parts = weights.split([*sizes, self.spare], -1)[:-1]
        matrices = map(Tensor.unflatten, parts[::2], repeat(-1), self.shapes)
        return list(zip(matrices, parts[1::2], strict=True))

    @torch.enable_grad()
    def linearise(self, residual: Callable[[], Tensor]) -> tuple[Tensor, Callable[[Tensor], None]]:
        """The residuals (n,), and a function that writes their Jacobian into an (n, weights).

        `residual` may call this network many times, but its row i must use row i of each call
        alone, or of each of the batches that a call stacks. Then one backward pass gives every
        row's sensitivity to every layer's output.
        """
        tape: Tape = []
        self._tape = tape
        try:
            values = residual()
        finally:
            self._tape = None
        outputs = [output for *_, output in tape]
        sensitivities = torch.autograd.grad(values.sum(), outputs, materialize_grads=True)

        @torch.no_grad()
        def fill(jacobian: Tensor) -> None:
            layers, spares = self.layers(jacobian), jacobian[:, len(self.weights) - self.spare :]
            spares.zero_()
            written = set()
            for (layer, given, _), sensitivity in zip(tape, sensitivities, strict=True):
                if layer == SPARES:
                    spares += sensitivity
                    continue
                (matrix, bias), again = layers[layer], layer in written
                earlier = (matrix.clone(), bias.clone()) if again else ()
                own = sensitivity if sensitivity.ndim == 2 else sensitivity[0]
                if len(own) > len(values):
                    sensitivity, given = (
                        one.unflatten(0, (-1, len(values))) for one in (own, given)
                    )
                    own = sensitivity.sum(0)
                outer_products(sensitivity, given, matrix)
                bias.copy_(own)
                for part, before in zip((matrix, bias), earlier, strict=False):
                    part += before
                written.add(layer)

        return values.detach(), fill

    def _weights(self) -> Tensor:
        return self.weights if self._tape is None else self.weights.detach()

    def _note(self, layer: int, given: Any, output: Tensor) -> Tensor:
        if self._tape is not None:
            self._tape.append((layer, given, output.requires_grad_()))
        return output
