"""The linear equation of one policy at some points, and its residual.

Once the policy is fixed, and any term that is nonlinear in V is linearised, the HJB equation is
linear in V. Whoever fits or checks a V on this form need not know which terms went into it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mdtorch.equation.value import Expansion, ValueModel
from mdtorch.support import ValueFunction, loops

ZERO: Any = 0.0  # A coefficient that no term has given. Unlike a tensor, it is free to add.


@dataclass(frozen=True)
class Transitions:
    """The k ways in which the state may change at once, from each of n states. False if k is 0.

    Attributes:
        rates: how often each happens, (k, n).
        targets: the state after it, (k, n, d).
        costs: what it costs, (k, n).
        ends: whether it ends the path, (k, n). Its cost then includes all that is due for that.
    """

    rates: Tensor
    targets: Tensor
    costs: Tensor
    ends: Tensor

    def __bool__(self) -> bool:
        return self.rates.shape[0] > 0

    @classmethod
    def join(cls, parts: Sequence["Transitions"]) -> "Transitions":
        """All the transitions of several sets, from the same states."""
        parts = [part for part in parts if part]
        if len(parts) < 2:
            return parts[0] if parts else NO_TRANSITIONS
        return cls(
            rates=torch.cat([part.rates for part in parts]),
            targets=torch.cat([part.targets for part in parts]),
            costs=torch.cat([part.costs for part in parts]),
            ends=torch.cat([part.ends for part in parts]),
        )

    def scaled(self, factor: Tensor) -> "Transitions":
        """The same transitions at `factor` times their rates."""
        return replace(self, rates=self.rates * factor)

    def rows(self, index: Tensor | slice) -> "Transitions":
        """Those from some of the states."""
        return self._map(lambda part: part[:, index])

    def pick(self, which: Tensor) -> "Transitions":
        """One transition from each state, by its number."""

        def picked(part: Tensor) -> Tensor:
            if part.ndim == 2:
                return part.gather(0, which[None])
            return part.gather(0, which[None, :, None].expand(-1, -1, part.shape[2]))

        return self._map(picked)

    def landing(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The k · n points at which V is wanted. One that ends the path needs none, and has x."""
        states = torch.where(self.ends[..., None], x, self.targets)
        return t.repeat(self.rates.shape[0]), states.flatten(0, 1)

    def values_after(self, value: ValueFunction, t: Tensor, x: Tensor) -> Tensor | None:
        """V at the `landing` points, or None if there are none."""
        return value(*self.landing(t, x)).to(x) if self else None

    def changes(self, here: Tensor, after: Tensor) -> Tensor:
        """cost + V(target) − V for each transition, (k, n)."""
        onward = torch.where(self.ends, 0, after.view_as(self.rates))
        return self.costs + (onward - here)

    def mean_change(self, here: Tensor, after: Tensor | None) -> Tensor:
        """Σ rate · (cost + V(target) − V), which is their part of the residual, (n,)."""
        if not self:
            return ZERO
        assert after is not None
        return (self.rates * self.changes(here, after)).sum(0)

    def applied_to(self, value: ValueFunction, t: Tensor, x: Tensor, here: Tensor) -> Tensor:
        """The `mean_change` of a function V, whose values at the states are `here`."""
        return self.mean_change(here, self.values_after(value, t, x))

    def gaps(
        self, value: ValueFunction, t: Tensor, x: Tensor, here: Tensor | None = None
    ) -> Tensor:
        """What each would cost beyond V if it were taken by choice, (k, n).

        One whose rate is 0 is not open, and its gap is infinite.
        """
        if not loops.tracing() and self.ends.all():
            after = torch.zeros_like(self.rates)
        else:
            after = value(*self.landing(t, x)).to(x)
        here = value(t, x).to(x) if here is None else here
        return torch.where(self.rates > 0, self.changes(here, after), torch.inf)

    def variances(self, x: Tensor) -> Tensor:
        """The variance (n, d) that they add to each coordinate in a unit of time."""
        if not self:
            return ZERO
        return (self.rates[..., None] * (self.targets - x).square()).sum(0)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Transitions":
        if not self:
            return self
        return Transitions(*map(change, (self.rates, self.targets, self.costs, self.ends)))


NO_TRANSITIONS = Transitions(*[torch.empty(0, 0)] * 4)


@dataclass(frozen=True)
class LinearEquation:
    """∂ₜV + b·∇V + ½Tr(σσᵀ∇²V) − ρV + f + Σ rate · (cost + V(target) − V) = λ, at n points.

    Equations add up part by part, and a part that is left out is zero.

    Attributes:
        drift: b, (n, d).
        sigma: σ, (n, d, m). A constant one has one row for all the points.
        discount: ρ, (n,).
        source: f, (n,), with the policy's penalty.
        transitions: the sum's rates, targets and costs.
    """

    drift: Tensor = ZERO
    sigma: Tensor = ZERO
    discount: Tensor = ZERO
    source: Tensor = ZERO
    transitions: Transitions = NO_TRANSITIONS

    def residual(self, v: Expansion) -> Tensor:
        """The left side less the right, (n,). This is the Bellman residual."""
        local = v.generator - self.discount * v.value + self.source - v.ergodic_cost
        return _sum(local, self.transitions.mean_change(v.value, v.after))

    def size_of_terms(self, v: Expansion) -> Tensor:
        """|LV| + |ρV| + |f|, beside which a residual is large or small."""
        return v.generator.abs() + (self.discount * v.value).abs() + self.source.abs()

    def expand(self, v: ValueModel, t: Tensor, x: Tensor) -> Expansion:
        """All that the `residual` needs of V, at the points where this equation holds."""
        local = v.expansion_at(t, x, self.drift, self.sigma)
        return local._replace(after=self.transitions.values_after(v._value_at, t, x))

    def with_pseudo_time(self, previous: Tensor, rate: Tensor | float) -> "LinearEquation":
        """The equation of one implicit Euler step, residual = rate · (V − previous).

        A high rate keeps V near `previous`, and so away from the spurious solutions of a truncated
        domain. This is pseudo-transient continuation (Kelley and Keyes, 1998).
        """
        return replace(self, discount=self.discount + rate, source=self.source + rate * previous)

    def __add__(self, other: "LinearEquation") -> "LinearEquation":
        return LinearEquation(
            drift=_sum(self.drift, other.drift),
            sigma=_sum(self.sigma, other.sigma),
            discount=_sum(self.discount, other.discount),
            source=_sum(self.source, other.source),
            transitions=Transitions.join([self.transitions, other.transitions]),
        )

    def rows(self, index: Tensor | slice) -> "LinearEquation":
        """The equation at some of its points."""
        return LinearEquation(
            drift=self.drift[index],
            sigma=self.sigma if self._shares_sigma else self.sigma[index],
            discount=self.discount[index],
            source=self.source[index],
            transitions=self.transitions.rows(index),
        )

    @staticmethod
    def stack(parts: Sequence["LinearEquation"]) -> "LinearEquation":
        """One equation at the points of several, none of which has transitions."""
        shared = any(part._shares_sigma for part in parts)
        return LinearEquation(
            drift=torch.cat([part.drift for part in parts]),
            sigma=parts[0].sigma if shared else torch.cat([part.sigma for part in parts]),
            discount=torch.cat([part.discount for part in parts]),
            source=torch.cat([part.source for part in parts]),
        )

    @property
    def _shares_sigma(self) -> bool:
        return len(self.sigma) < len(self.drift)


def _sum(first: Tensor, second: Tensor) -> Tensor:
    if first is ZERO:
        return second
    return first if second is ZERO else first + second
