from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.errors import InputError
from mdtorch.support import dot

LEAST_ROOM = 1e-14  # in radii, so that a point on its bound still tells which way is in


class Choice(NamedTuple):
    """One action per row, held both ways: `primal` = ∇ψ*(`dual`)."""

    dual: Tensor
    primal: Tensor

    def rows(self, index: Tensor | slice) -> "Choice":
        return Choice(self.dual[index], self.primal[index])

    def expand(self, n: int) -> "Choice":
        return Choice(self.dual.expand(n, -1), self.primal.expand(n, -1))

    def to(self, like: Tensor) -> "Choice":
        return Choice(self.dual.to(like), self.primal.to(like))

    def join(self, other: "Choice") -> "Choice":
        return Choice(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def where(self, keep: Tensor, other: "Choice") -> "Choice":
        return Choice(*(torch.where(keep[:, None], a, b) for a, b in zip(self, other, strict=True)))


class ActionSet(nn.Module, ABC):
    """A convex set with a potential ψ. Calling the module applies the mirror map ∇ψ*.

    Dual and primal points have `size` coordinates and physical actions have `dim`; the two
    differ for `Finite` alone. `radii` are the primal set's half-widths or, along an unbounded
    axis, those of the actions that matter. Every method works in the precision and on the device
    of its argument.
    """

    effort = 1.0  # the cost of `resolve`, relative to that of a closed form
    bounded = True

    def __init__(self, radii: Tensor) -> None:
        super().__init__()
        self.radii = radii
        self.size = self.dim = len(radii)
        self.potential_scale = torch.ones(1).double()  # how much ψ rises over each axis's radius

    @abstractmethod
    def forward(self, z: Tensor) -> Tensor:
        """∇ψ*(z): a point of the set, for any z."""

    @abstractmethod
    def potential(self, a: Tensor) -> Tensor:
        """ψ(a)."""

    @abstractmethod
    def dual(self, a: Tensor) -> Tensor:
        """∇ψ(a), the inverse of the mirror map."""

    @abstractmethod
    def contains(self, a: Tensor) -> Tensor:
        """Whether each point lies in the closed set."""

    @abstractmethod
    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        """Solve z + stiffness ⊙ ∇ψ*(z) = y: the implicit mirror step of a quadratic."""

    def conjugate(self, z: Tensor) -> Tensor:
        """ψ*(z)."""
        choice = self.choose(z.double())
        return (dot(choice.dual, choice.primal) - self.potential_of(choice)).to(z)

    def divergence(self, z: Tensor, z_from: Tensor) -> Tensor:
        """The Bregman divergence D_ψ(∇ψ*(z), ∇ψ*(z_from)), accurate where actions saturate."""
        return self.bregman(self.choose(z.double()), self.choose(z_from.double())).to(z)

    def project(self, a: Tensor) -> Tensor:
        """The nearest point of the set."""
        raise InputError(f"{type(self).__name__} has no Euclidean projection. Use a mirror update")

    def confine(self, a: Tensor) -> Tensor:
        """The nearest point of the set, or for a set that cannot project, a point near it."""
        if type(self).project is not ActionSet.project:
            return self.project(a)
        firm = (1e6 * self.potential_scale / self.radii.square()).to(a).expand_as(a)
        return self.resolve(firm * a, firm).primal

    def narrow(self, a: Tensor, like: Tensor) -> Tensor:
        """Points of the set in the precision of `like`, and still inside after rounding."""
        return a.to(like) if a.dtype == like.dtype else self.confine(a.to(like))

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each coordinate."""
        centre = self(torch.zeros_like(self.radii))
        return centre - self.radii, centre + self.radii

    def typical_box(self) -> tuple[Tensor, Tensor]:
        """A finite box that holds the actions that matter."""
        return self.bounding_box()

    def room(self, a: Tensor) -> Tensor:
        """Each coordinate less its nearer bound, or infinity if it has no bounds of its own."""
        return torch.full_like(a, torch.inf)

    def around(self, low: Tensor, high: Tensor) -> "ActionSet":
        """The same set, scaled for the actions in this box."""
        return self

    def choose(self, z: Tensor) -> Choice:
        return Choice(z, self(z))

    def lift(self, a: Tensor) -> Choice:
        """A point of the closed set, moved in by a rounding error so that it has a dual."""
        inner = torch.lerp(a, self(a.new_zeros(1, self.size)), 16 * torch.finfo(a.dtype).eps)
        return Choice(self.dual(inner), inner)

    def near(self, a: Tensor) -> Choice:
        """The choice that stands for a physical action."""
        return Choice(self.lift(a).dual, a)

    def potential_of(self, choice: Choice) -> Tensor:
        """ψ(choice.primal). Sets override it to use the dual, which keeps its digits."""
        return self.potential(choice.primal)

    def bregman(self, choice: Choice, origin: Choice) -> Tensor:
        rise = self.potential_of(choice) - self.potential_of(origin)
        return (rise - dot(origin.dual, choice.primal - origin.primal)).clamp(min=0)

    def action(self, primal: Tensor) -> Tensor:
        """The physical action that a primal point stands for."""
        return primal

    def sample(self, n: int) -> Tensor:
        """Physical actions spread from the middle of the set to its edge."""
        spread = 3 * torch.randn(n, self.size, dtype=torch.float64)
        return self(spread / self.radii)


def inward_limits(low: Tensor, high: Tensor) -> dict[torch.dtype, tuple[Tensor, Tensor]]:
    """Bounds such as 0.1 round outwards in float32, so each precision needs its own."""
    precisions = torch.float32, torch.float64
    return {dtype: (_round_up(low, dtype), -_round_up(-high, dtype)) for dtype in precisions}


def _round_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = bound.to(dtype)
    above = torch.nextafter(rounded, torch.full_like(rounded, torch.inf))
    return torch.where(rounded < bound, above, rounded)
