"""What the equation is made of: a policy's coefficients, and what it asks of a value function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.support import calculus


class Coefficients(NamedTuple):
    """b, ρ, f with the policy's penalty, and σ at some points. A constant σ has one row for all."""

    drift: Tensor
    discount: Tensor
    cost: Tensor
    sigma: Tensor

    def rows(self, index: Tensor | slice) -> "Coefficients":
        sigma = self.sigma if self._shared else self.sigma[index]
        return Coefficients(self.drift[index], self.discount[index], self.cost[index], sigma)

    @staticmethod
    def join(parts: Sequence["Coefficients"]) -> "Coefficients":
        *own, sigmas = zip(*parts, strict=True)
        sigma = sigmas[0] if any(part._shared for part in parts) else torch.cat(sigmas)
        return Coefficients._make([*map(torch.cat, own), sigma])

    @property
    def _shared(self) -> bool:
        return len(self.sigma) < len(self.drift)


class Derivatives(NamedTuple):
    """∇V, ∇²V and V at some points. H leaves out the term of one that is None.

    Jumps need V elsewhere too: as their `gains`, or where the action steers them, as a `function`.
    """

    gradient: Tensor
    hessian: Tensor | None = None
    value: Tensor | None = None
    gains: Tensor | None = None
    function: calculus.ValueFunction | None = None

    def rows(self, index: slice) -> "Derivatives":
        return self.map(lambda part: part[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Derivatives":
        return Derivatives._make(change(part) if torch.is_tensor(part) else part for part in self)


class Expansion(NamedTuple):
    """V and LV = ∂ₜV + b·∇V + ½Tr(σσᵀ∇²V) at some points, and the ergodic cost λ."""

    value: Tensor
    generator: Tensor
    ergodic_cost: Tensor | float = 0.0


class ValueModel(ABC):
    """V as a normalised cost. Derivatives come from autograd, unless a subclass has a faster way.

    Every solution is one. Its user wants V in their own sign and unit, so `_value_at` and
    `_gradient_at` are private to the package.
    """

    @abstractmethod
    def _value_at(self, t: Tensor, x: Tensor) -> Tensor: ...

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        if hessian:
            value, gradient, second = calculus.with_hessian(lambda x: self._value_at(t, x), x)
            return Derivatives(gradient, second, value)
        value, gradient = calculus.value_and_gradient(lambda x: self._value_at(t, x), x)
        return Derivatives(gradient, value=value)

    def _gradient_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.derivatives_at(t, x).gradient

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        found = calculus.value_and_generator(self._value_at, t, x, drift, sigma)
        return Expansion(*found, self.ergodic_cost())

    def ergodic_cost(self) -> float:
        """The long-run average, which the equation takes off the running cost; or else 0."""
        return 0.0


class ClosedForm(ValueModel):
    def __init__(self, function: calculus.ValueFunction) -> None:
        self.function = function

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.function(t, x)
