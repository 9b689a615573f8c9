"""The trainable part of an ansatz: a network that carries jets and yields per-point Jacobians."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.networks.jet import Field
from mdtorch.optimisers import Residual

SPARES = -1  # Their place on a tape, where layers count from 0.


class Call(NamedTuple):
    """One use of some of a backbone's weights, as a tape records it."""

    layer: int
    given: Any
    output: Tensor


class Backbone(nn.Module, ABC):
    """All its weights lie in one vector, as Gauss-Newton wants them.

    The vector ends with so many `spare` numbers, which are fitted along with the network.
    `width` is about that of its layers.
    """

    def __init__(self, weights: Tensor, spare: int, width: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.cat([weights, weights.new_zeros(spare)]).float())
        self.spare = spare
        self.width = width
        self._tape: list[Call] | None = None

    @abstractmethod
    def forward(self, *blocks: Field) -> Field:
        """Its outputs, as values or as jets, from inputs that come in `blocks` of columns."""

    @abstractmethod
    def _fill(self, jacobian: Tensor, calls: list[Call], sensitivities: list[Tensor]) -> None:
        """Write the columns of all but the spare numbers, from each call's sensitivities."""

    def spares(self, like: Tensor) -> Tensor:
        """A row of the spare numbers for each row of `like`."""
        numbers = self._weights()[len(self.weights) - self.spare :].to(like)
        return self._record(SPARES, None, numbers.expand(like.shape[0], -1) + 0)

    @torch.enable_grad()
    def linearise(self, residual: Residual) -> tuple[Tensor, Callable[[Tensor], None]]:
        """The residuals (n,), and a function that writes their Jacobian into an (n, weights).

        `residual` may call this network many times, but its row i must use row i of each call
        alone, or of each of the batches that a call stacks. Then one backward pass gives every
        row's sensitivity to every call's output.
        """
        tape: list[Call] = []
        self._tape = tape
        try:
            residuals = residual()
        finally:
            self._tape = None
        outputs = [call.output for call in tape]
        sensitivities = torch.autograd.grad(residuals.sum(), outputs, materialize_grads=True)

        @torch.no_grad()
        def fill(jacobian: Tensor) -> None:
            of_spares = jacobian[:, len(self.weights) - self.spare :].zero_()
            calls = []
            of_calls = []
            for call, sensitivity in zip(tape, sensitivities, strict=True):
                if call.layer == SPARES:
                    of_spares += sensitivity.unflatten(0, (-1, len(jacobian))).sum(0)
                else:
                    calls.append(call)
                    of_calls.append(sensitivity)
            self._fill(jacobian, calls, of_calls)

        return residuals.detach(), fill

    def _weights(self) -> Tensor:
        """The weights, which autograd need not follow while a tape does."""
        return self.weights if self._tape is None else self.weights.detach()

    def _record(self, layer: int, given: Any, output: Tensor) -> Tensor:
        """The `output`, which is first put on the tape if one is running."""
        if self._tape is not None:
            self._tape.append(Call(layer, given, output.requires_grad_()))
        return output
