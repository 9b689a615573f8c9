"""Bounds that move with time and state: a = Φ(t, x, u), for u in a fixed set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.support import CheckedFunction, checks, loops


class Bounds(NamedTuple):
    """As their user gave them. At least one is a function of (t, x)."""

    low: Any
    high: Any


@dataclass(frozen=True)
class Moving:
    """Sets side by side, some of which are `Bounds`. Only a problem can try their functions."""

    factors: Sequence[Any]


class Placement:
    """Φ for some coordinates. u is the share of the way between two bounds, or the offset from one.

    `fixed` has the corners of the box of the u.
    """

    def __init__(self, bounds: Bounds, first: int, t: Tensor, x: Tensor) -> None:
        self.sides = [_side(name, given, t, x) for name, given in bounds._asdict().items()]
        try:
            low, high = self._bounds(t, x)
        except RuntimeError:
            raise InputError("low, high: expected as many numbers in one as in the other") from None
        self.columns = slice(first, first + low.shape[1])
        self.finite = torch.stack([low, high])[:, 0].isfinite()
        both, inf = self.finite.all(0), torch.tensor(torch.inf)
        self.fixed = (-inf).where(~self.finite[0], 0), inf.where(~self.finite[1], both)
        self.require_ordered(t, x)

    def place(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        origin, width = self._frame(t, x)
        return origin + width * u

    def inverse(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        origin, width = self._frame(t, x)
        return ((a - origin) / width).nan_to_num(0, 0, 0)

    def confine(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """Exactly within the bounds, which rounding in `place` may have left."""
        if not loops.tracing():
            self.require_ordered(t, x)
        low, high = self._bounds(t, x)
        return a.minimum(high).maximum(low)

    def require_ordered(self, t: Tensor, x: Tensor) -> None:
        low, high = self._bounds(t, x)
        if (crossed := ~(low <= high).all(1)).any():
            first = (part[crossed][0].detach().cpu().numpy().round(4) for part in (low, high, t, x))
            place = "low = {} and high = {} at t = {:g}, x = {}".format(*first)
            raise InputError(
                f"low, high: the bounds cross, and leave no action: {place}. Clamp one of them, or "
                "narrow the domain"
            )

    def _bounds(self, t: Tensor, x: Tensor) -> Sequence[Tensor]:
        found = (side(t, x) if callable(side) else side.to(x)[None] for side in self.sides)
        columns = (one[:, None] if one.ndim == 1 else one for one in found)
        return torch.broadcast_tensors(*columns)

    def _frame(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        (low, high), (below, above) = self._bounds(t, x), self.finite.to(x.device)
        low, high = torch.where(below, low, 0), torch.where(above, high, 0)
        return torch.where(below, low, high), torch.where(below & above, high - low, 1).clamp(min=0)


def _side(name: str, given: Any, t: Tensor, x: Tensor) -> Any:
    if not callable(given):
        return checks.array(
            name, torch.atleast_1d(checks.as_tensor(given, name)), "p", finite=False
        )
    side = CheckedFunction(f"{name}(t, x)", given, (t, x), None, finite=False)
    if (found := side(t, x)).ndim > 2 or (found.isfinite() != found[0].isfinite()).any():
        raise InputError(
            f"{name}(t, x): expected shape (n, p), with each column finite everywhere or nowhere; "
            f"got shape {checks.describe(found.shape)}"
        )
    return side
