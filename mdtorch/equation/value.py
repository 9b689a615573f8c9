"""What the equation asks of a value function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.support import ValueFunction, calculus


class Derivatives(NamedTuple):
    """What the Hamiltonian needs of V at n points. It leaves out the term of a part that is None.

    Attributes:
        gradient: ∇V, (n, d).
        hessian: ∇²V, (n, d, d).
        value: V, (n,).
        jump_gains: what V gains from each jump whose target no action moves.
        function: V at any point, for the jumps whose targets an action does move.
        other: in one player's H, the action of the other player.
    """

    gradient: Tensor
    hessian: Tensor | None = None
    value: Tensor | None = None
    jump_gains: Tensor | None = None
    function: ValueFunction | None = None
    other: Tensor | None = None

    def rows(self, index: Tensor | slice) -> "Derivatives":
        return self.map(lambda part: part[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Derivatives":
        return Derivatives._make(change(part) if torch.is_tensor(part) else part for part in self)


class Expansion(NamedTuple):
    """What the residual of a linear equation needs of V at n points.

    Attributes:
        value: V, (n,).
        generator: LV = ∂ₜV + b·∇V + ½Tr(σσᵀ∇²V), (n,).
        ergodic_cost: the long-run average λ, which is 0 for any other kind of cost.
        after: V where each of k transitions lands, (k · n,), if there are any.
    """

    value: Tensor
    generator: Tensor
    ergodic_cost: Tensor | float = 0.0
    after: Tensor | None = None


class ValueModel(ABC):
    """V as a normalised cost. Derivatives come from autograd, unless a subclass has a faster way.

    Every solution is one. Its user wants V in their own sign and unit, so `_value_at` and
    `_gradient_at` are private to the package.
    """

    @abstractmethod
    def _value_at(self, t: Tensor, x: Tensor) -> Tensor: ...

    def _gradient_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.derivatives_at(t, x).gradient

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        """V and ∇V, and on request ∇²V."""

        def value_now(x: Tensor) -> Tensor:
            return self._value_at(t, x)

        if hessian:
            value, gradient, second = calculus.with_hessian(value_now, x)
            return Derivatives(gradient, second, value)
        value, gradient = calculus.value_and_gradient(value_now, x)
        return Derivatives(gradient, value=value)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        """V and LV, for the diffusion that has this drift and this σ."""
        value, generator = calculus.value_and_generator(self._value_at, t, x, drift, sigma)
        return Expansion(value, generator, self.ergodic_cost())

    def ergodic_cost(self) -> float:
        """The long-run average, which the equation takes off the running cost; or else 0."""
        return 0.0


class ClosedForm(ValueModel):
    """A V that is given as a function of (t, x)."""

    def __init__(self, function: ValueFunction) -> None:
        self.function = function

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.function(t, x)
