"""The module inside a deep network, unless its user gives their own."""

import torch
from torch import Tensor, nn

BLOCKS = 2
SQUARES = 16
FIRST_OUTPUT = 0.1  # Times the usual weights, so that a new V is nearly flat.


class ResidualMLP(nn.Module):
    """A number plus a sum of squares, from residual SiLU blocks.

    The squares let it multiply its inputs, and grow as the V of a regulator does.
    """

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.first = _weights(inputs, width)
        self.inner = nn.ParameterList(_weights(width, width) for _ in range(BLOCKS))
        self.outer = nn.ParameterList(_weights(width, width) for _ in range(BLOCKS))
        self.biases = _weights(1 + 2 * BLOCKS, width)
        self.last = _weights(width, 1 + SQUARES, FIRST_OUTPUT)

    def forward(self, inputs: Tensor) -> Tensor:
        """Its value, (n, 1)."""
        outputs, _ = self._outputs(inputs)
        return _combined(outputs)[:, None]

    def value_and_slope(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Its value (n,) and its gradient in the inputs, several times faster than by autograd."""
        outputs, activations = self._outputs(inputs)
        of_outputs = nn.functional.pad(2 * outputs[:, 1:], (1, 0), value=1.0)
        slope = of_outputs @ self.last.T.to(inputs)
        for block, (gate, active) in reversed(list(enumerate(activations))):
            derivative = torch.lerp(active, gate.new_ones(()), gate)  # That of SiLU.
            of_active = slope @ self.outer[block].T.to(inputs)
            slope = torch.addmm(slope, of_active * derivative, self.inner[block].T.to(inputs))
        return _combined(outputs), slope @ self.first.T.to(inputs)

    def _outputs(self, inputs: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """The last layer, and each block's sigmoid and SiLU."""
        first_bias, *biases = self.biases.to(inputs)
        hidden = torch.addmm(first_bias, inputs, self.first.to(inputs))
        activations = []
        for block in range(BLOCKS):
            before = torch.addmm(biases[2 * block], hidden, self.inner[block].to(inputs))
            gate = before.sigmoid()
            active = before * gate
            hidden = torch.addmm(
                hidden + biases[2 * block + 1], active, self.outer[block].to(inputs)
            )
            activations.append((gate, active))
        return hidden @ self.last.to(inputs), activations


def _combined(outputs: Tensor) -> Tensor:
    return outputs[:, 0] + outputs[:, 1:].square().sum(1)


def _weights(rows: int, columns: int, gain: float = 1.0) -> nn.Parameter:
    """Uniform ones, as `nn.Linear` has."""
    return nn.Parameter(gain * rows**-0.5 * (2 * torch.rand(rows, columns) - 1))
