"""Forward-mode arithmetic for the generator L = ∂ₜ + b·∇ + ½Tr(σσᵀ∇²)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor


@dataclass(frozen=True)
class Jet:
    """Functions h at n points, with what Itô's formula needs: dh = Lh dt + σᵀ∇h · dW.

    `value` and `rate` (that is, Lh) have shape (n, k), and `noise` (σᵀ∇h) has shape (m, n, k).
    The methods mirror those of a tensor, so one formula serves for values and for the generator.
    """

    value: Tensor
    noise: Tensor
    rate: Tensor

    @classmethod
    def of(cls, value: Tensor, slope: Tensor, rest: Tensor, drift: Tensor, sigma: Tensor) -> "Jet":
        """From gradients `slope` (n, k, d) and the `rest` (n, k) of L: ∂ₜ + ½Tr(σσᵀ∇²)."""
        noise = slope @ (sigma[0] if len(sigma) == 1 else sigma)
        return cls(value, noise.permute(2, 0, 1), rest + (slope * drift[:, None]).sum(-1))

    def __getitem__(self, index: tuple[Any, Any]) -> "Jet":
        columns = index[1]
        return Jet(self.value[:, columns], self.noise[..., columns], self.rate[:, columns])

    @property
    def shape(self) -> torch.Size:
        return self.value.shape

    @property
    def dtype(self) -> torch.dtype:
        return self.value.dtype

    def __add__(self, other: "Jet | Tensor | float") -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.noise + other.noise, self.rate + other.rate)
        return Jet(self.value + other, self.noise, self.rate)

    def __mul__(self, other: "Jet | Tensor | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, self.noise * other, self.rate * other)
        covariation = (self.noise * other.noise).sum(0)
        return Jet(
            self.value * other.value,
            self.noise * other.value + self.value * other.noise,
            self.rate * other.value + self.value * other.rate + covariation,
        )

    def __sub__(self, other: "Jet | Tensor | float") -> "Jet":
        return self + -other

    def __neg__(self) -> "Jet":
        return self * -1.0

    def linear(self, weight: Tensor) -> "Jet":
        return Jet(self.value @ weight.T, self.noise @ weight.T, self.rate @ weight.T)

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self._compose(value, value, value)

    def expm1(self) -> "Jet":
        slope = self.value.exp()
        return self._compose(self.value.expm1(), slope, slope)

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
        slope = 1 - value.square()
        return self._compose(value, slope, -2 * value * slope)

    def _compose(self, value: Tensor, slope: Tensor, bend: Tensor) -> "Jet":
        """Itô's formula: L(k∘h) = k′ Lh + ½ k″ |σᵀ∇h|²."""
        variation = self.noise.square().sum(0)
        return Jet(value, slope * self.noise, slope * self.rate + bend * variation / 2)


@dataclass(frozen=True)
class Squares(Jet):
    """The squares of a jet whose noise is the same at every point, kept for a linear layer alone.

    Their noise is `noise` (m, 1, k) times `gain` (n, k). Multiplied out it would hold m·k numbers
    a point.
    """

    gain: Tensor

    def linear(self, weight: Tensor) -> Jet:
        noise = (self.gain[:, None] * weight) @ self.noise[:, 0].T
        return Jet(self.value @ weight.T, noise.permute(2, 0, 1), self.rate @ weight.T)


Field = TypeVar("Field", Tensor, Jet)


def squares(field: Field) -> Field:
    if isinstance(field, Tensor) or field.noise.shape[1] > 1:
        return field * field
    rate = 2 * field.value * field.rate + field.noise.square().sum(0)
    return Squares(field.value.square(), field.noise, rate, 2 * field.value)


def join(parts: Sequence[Field]) -> Field:
    """Side by side, along the last axis."""
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts), -1)
    channels = zip(*((part.value, part.noise, part.rate) for part in parts), strict=True)
    return Jet(*(torch.cat(channel, -1) for channel in channels))


def product(factors: Field) -> Field:
    """The product of the columns, by halves, so that a box of d walls takes log d steps."""
    count = factors.shape[1]
    if count == 1:
        return factors
    half = count // 2
    pairs = factors[:, :half] * factors[:, half : 2 * half]
    return product(join([pairs, factors[:, 2 * half :]]) if count % 2 else pairs)
