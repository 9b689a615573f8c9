"""A network's layers on jets, whose channels are stacked as (value, noise..., rate)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.networks.jet import Jet, Squares


def tanh(x: Tensor) -> Tensor:
    """tanh x. Torch's own goes through MKL, which takes four times as long on some processors."""
    return (2 * x).sigmoid_().mul(2).sub_(1)


def first_layer(blocks: Sequence[Jet], matrix: Tensor, bias: Tensor) -> Tensor:
    """The channels after a linear layer. At least one block has its own noise at each point."""
    pairs = zip(blocks, matrix.split([block.shape[1] for block in blocks], 1), strict=True)
    (block, weight), *others = sorted(pairs, key=lambda pair: _shares_noise(pair[0]))
    channels = block.channels @ weight.T
    for block, weight in others:
        channels[0].addmm_(block.value, weight.T)
        channels[-1].addmm_(block.rate, weight.T)
        if not isinstance(block, Squares):
            channels[1:-1].add_(block.noise @ weight.T)
        elif (own := _diagonal(block.noise)) is not None:
            channels[1:-1].addcmul_(block.gain.T[..., None], (own * weight).T.contiguous()[:, None])
        else:
            gains = block.gain.expand(len(block.noise), -1, -1)
            channels[1:-1].baddbmm_(gains, block.noise.mT * weight.T)
    return ShiftValue.apply(channels, bias)


def outer_products(sensitivity: Tensor, given: Tensor | Sequence[Jet], out: Tensor) -> None:
    """Write into `out`, for each point, the sum over channels of sensitivity ⊗ a layer's input."""
    if sensitivity.ndim == 2:
        assert isinstance(given, Tensor)
        torch.mul(sensitivity[:, :, None], given[:, None], out=out)
        return
    by_point = sensitivity.permute(1, 2, 0)
    if isinstance(given, Tensor):
        out.copy_(by_point @ given.transpose(0, 1))
        return
    by_point = by_point.contiguous()
    by_noise = by_point[..., 1:-1]
    shared = None  # The squares share the noise of the coordinates, so its product is kept.
    for block, part in zip(given, out.split([block.shape[1] for block in given], 2), strict=True):
        if not _shares_noise(block):
            part.copy_(by_point @ block.channels.transpose(0, 1))
            continue
        if block.noise is not shared:
            shared = block.noise
            diagonal = _diagonal(shared)
            of_noise = by_noise @ shared[:, 0] if diagonal is None else by_noise * diagonal
        scaled = of_noise * block.gain[:, None] if isinstance(block, Squares) else of_noise
        torch.addcmul(scaled, sensitivity[0, :, :, None], block.value[:, None], out=part)
        part.addcmul_(sensitivity[-1, :, :, None], block.rate[:, None])


def _shares_noise(block: Jet) -> bool:
    return isinstance(block, Squares) or block.noise.shape[1] < len(block.value)


def _diagonal(noise: Tensor) -> Tensor | None:
    """The diagonal of a shared noise, if each channel moves its own column and no other."""
    matrix = noise[:, 0]
    own = matrix.diagonal()
    return own if torch.equal(matrix, own.diag()) else None


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """The inner product over the channels, taken one at a time so that nothing large is stored."""
    total = torch.zeros_like(first[0])
    for pair in zip(first, second, strict=True):
        total.addcmul_(*pair)
    return total


class ShiftValue(torch.autograd.Function):
    """Adds a bias to the first of the stacked channels (value, noise..., rate), with no copy."""

    @staticmethod
    def forward(ctx: Any, channels: Tensor, bias: Tensor) -> Tensor:
        ctx.mark_dirty(channels)
        channels[0] += bias
        return channels

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, grad[0].sum(0)


class TanhOfJet(torch.autograd.Function):
    """`Jet.tanh` on stacked channels, with a backward pass written out for speed."""

    @staticmethod
    def forward(ctx: Any, given: Tensor) -> Tensor:
        value = tanh(given[0])
        first = 1 - value.square()
        variation = _inner(given[1:-1], given[1:-1])
        output = given * first
        output[0] = value
        output[-1] -= value * first * variation
        ctx.save_for_backward(given, value, first, variation)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        given, value, first, variation = ctx.saved_tensors
        second = -2 * value * first
        result = grad * first
        result[1:-1].addcmul_(given[1:-1], grad[-1] * second)
        result[0] += second * _inner(grad[1:], given[1:])
        result[0] += grad[-1] * variation * first * (2 - 3 * first)
        return result
