"""Forward-mode arithmetic for the generator L = ∂ₜ + b·∇ + ½Tr(σσᵀ∇²)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

PACKED = 600  # The most numbers of noise at a point for which one block is faster than several.


@dataclass(frozen=True)
class Jet:
    """Functions h at n points, with what Itô's formula needs: dh = Lh dt + σᵀ∇h · dW.

    `value` and `rate` (that is, Lh) have shape (n, k), and `noise` (σᵀ∇h) has shape (m, n, k).
    The methods are those of a tensor, so one formula serves for values and for the generator.
    """

    value: Tensor
    noise: Tensor
    rate: Tensor

    @classmethod
    def of(cls, h: Tensor, gradient: Tensor, rest: Tensor, drift: Tensor, sigma: Tensor) -> Self:
        """The jet of h, from its `gradient` (n, k, d) and the `rest` of Lh: ∂ₜh + ½Tr(σσᵀ∇²h)."""
        noise = gradient @ (sigma[0] if len(sigma) == 1 else sigma)
        rate = rest + torch.einsum("nkd,nd->nk", gradient, drift)
        return cls(h, noise.permute(2, 0, 1), rate)

    def __getitem__(self, index: tuple[Any, Any]) -> "Jet":
        columns = index[1]
        return Jet(self.value[:, columns], self.noise[..., columns], self.rate[:, columns])

    @property
    def shape(self) -> torch.Size:
        return self.value.shape

    @property
    def dtype(self) -> torch.dtype:
        return self.value.dtype

    @cached_property
    def channels(self) -> Tensor:
        """Value, noise and rate in one tensor (m + 2, n, k)."""
        return torch.cat([self.value[None], self.noise.expand(-1, *self.shape), self.rate[None]])

    def __add__(self, other: "Jet | Tensor | float") -> "Jet":
        if not isinstance(other, Jet):
            return self._like(self.value + other, self.noise, self.rate)
        rate = self.rate + other.rate
        return self._like(self.value + other.value, self.noise + other.noise, rate)

    def __mul__(self, other: "Jet | Tensor | float") -> "Jet":
        if not isinstance(other, Jet):
            return self._like(self.value * other, self.noise * other, self.rate * other)
        rate = self._covariation(other).addcmul(self.rate, other.value)
        noise = (self.noise * other.value).addcmul(self.value, other.noise)
        return self._like(self.value * other.value, noise, rate.addcmul(self.value, other.rate))

    def __matmul__(self, matrix: Tensor) -> "Jet":
        return self._like(self.value @ matrix, self.noise @ matrix, self.rate @ matrix)

    def __sub__(self, other: "Jet | Tensor | float") -> "Jet":
        return self + -other

    def __neg__(self) -> "Jet":
        return self * -1.0

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self._compose(value, value, value)

    def expm1(self) -> "Jet":
        gradient = self.value.exp()
        return self._compose(self.value.expm1(), gradient, gradient)

    def log(self) -> "Jet":
        gradient = self.value.reciprocal()
        return self._compose(self.value.log(), gradient, -gradient.square())

    def reciprocal(self) -> "Jet":
        inverse = self.value.reciprocal()
        return self._compose(inverse, -inverse.square(), 2 * inverse**3)

    def rsqrt(self) -> "Jet":
        root = self.value.rsqrt()
        return self._compose(root, -(root**3) / 2, 0.75 * root**5)

    def sin(self) -> "Jet":
        value = self.value.sin()
        return self._compose(value, self.value.cos(), -value)

    def tanh(self) -> "Jet":
        value = self.value.tanh()
        gradient = 1 - value.square()
        return self._compose(value, gradient, -2 * value * gradient)

    def _compose(self, value: Tensor, gradient: Tensor, second: Tensor) -> "Jet":
        """Itô's formula: L(k∘h) = k′ Lh + ½ k″ |σᵀ∇h|²."""
        rate = (gradient * self.rate).addcmul(second, self._covariation(self), value=0.5)
        return self._like(value, gradient * self.noise, rate)

    def _covariation(self, other: "Jet") -> Tensor:
        return (self.noise * other.noise).sum(0)

    def _like(self, value: Tensor, noise: Tensor, rate: Tensor) -> "Jet":
        return Jet(value, noise, rate)


@dataclass(frozen=True)
class Squares(Jet):
    """The squares of a jet whose noise is the same at every point, kept for a linear layer alone.

    Their noise is `noise` (m, 1, k) times `gain` (n, k). Multiplied out it would hold m·k numbers
    a point.
    """

    gain: Tensor

    @cached_property
    def channels(self) -> Tensor:
        return Jet(self.value, self.noise * self.gain, self.rate).channels


Field = TypeVar("Field", Tensor, Jet)


def squares(field: Field) -> Field:
    """The square of each column."""
    if isinstance(field, Tensor) or field.noise.shape[1] > 1:
        return field * field
    rate = 2 * field.value * field.rate + field.noise.square().sum(0)
    return Squares(field.value.square(), field.noise, rate, 2 * field.value)


def join(parts: Sequence[Field]) -> Field:
    """The parts side by side, along the last axis."""
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts), -1)
    channels = zip(*((part.value, part.noise, part.rate) for part in parts), strict=True)
    return Jet(*(torch.cat(channel, -1) for channel in channels))


def packed(blocks: list[Field]) -> list[Field]:
    """The same jets as one block if that is small, which saves more than it costs."""
    if isinstance(blocks[0], Tensor):
        return blocks
    if len(blocks[0].noise) * sum(block.shape[1] for block in blocks) > PACKED:
        return blocks
    channels = torch.cat([block.channels for block in blocks], -1)
    return [Jet(channels[0], channels[1:-1], channels[-1])]
