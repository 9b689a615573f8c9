"""Coordinates in which a truncated domain is [-1, 1]ᵈ, and V is tame beside a constraint."""

from typing import NamedTuple

import torch
from torch import Tensor

CONTACT = 1 / 30  # of a box that touches its face: below this depth the logarithm turns linear
CLEARANCE = 1e-4  # the same, of the gap between a box and its face


class Faces(NamedTuple):
    """Some faces of a box: the axis of each, its place on that axis, and +1 or −1 for inwards."""

    axes: Tensor
    places: Tensor
    inwards: Tensor

    @classmethod
    def among(cls, limits: Tensor, chosen: Tensor) -> "Faces":
        """From a low and a high row of limits, and which of them to take."""
        sides, axes = chosen.nonzero(as_tuple=True)
        return cls(axes, limits[sides, axes], 1.0 - 2.0 * sides.double())

    def sides(self, dim: int) -> Tensor:
        """The inverse of `among`: a low and a high row that say which sides these are."""
        chosen = torch.zeros(2, dim, dtype=torch.bool)
        return chosen.index_put(((self.inwards < 0).long(), self.axes), torch.tensor(True))

    def along(self, vectors: Tensor) -> Tensor:
        """The inward part (n, faces) of each vector."""
        return vectors[:, self.axes] * self.inwards.to(vectors)

    def depths(self, x: Tensor) -> Tensor:
        return (x[:, self.axes] - self.places.to(x)) * self.inwards.to(x)

    def onto(self, x: Tensor, which: Tensor) -> Tensor:
        """Each state, moved to the face with its number."""
        return x.scatter(1, self.axes[which, None].to(x.device), self.places[which, None].to(x))

    def beside(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each state on one of the faces at random, and the inward normal there."""
        which = torch.randint(len(self.axes), (len(x),))
        return self.onto(x, which), self.normals(x)[which]

    def normals(self, like: Tensor) -> Tensor:
        """The inward normal of each face, (faces, d), for states like these."""
        return (torch.eye(like.shape[1])[self.axes] * self.inwards[:, None]).to(like)


NO_FACES = Faces.among(torch.zeros(2, 1).double(), torch.zeros(2, 1, dtype=torch.bool))


class Chart:
    """Linear along most axes. Along one that has `faces`, the logarithm of the depth below each."""

    def __init__(
        self, low: Tensor, high: Tensor, faces: Faces = NO_FACES, clearance: float = CLEARANCE
    ) -> None:
        self.low, self.high, self.faces, self.linear = low, high, faces, not len(faces.axes)
        self.gaps = faces.depths(torch.stack([low, high])).amin(0).clamp(min=0)
        contact = CONTACT * (high - low)[faces.axes]
        self.softening = torch.where(self.gaps > 0, clearance * self.gaps, contact)
        self._signs = torch.zeros(len(faces.axes), len(low), dtype=torch.float64)
        self._signs[torch.arange(len(faces.axes)), faces.axes] = faces.inwards
        self.stretched = self._signs.any(0)
        first, last = self.stretch(torch.stack([low, high]))
        self.centre, self.radii = (first + last) / 2, (last - first) / 2

    def to_unit(self, x: Tensor) -> Tensor:
        return (self.stretch(x) - self.centre.to(x)) / self.radii.to(x)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.unstretch(self.centre.to(unit) + self.radii.to(unit) * unit)

    def within(self, x: Tensor, radius: Tensor | float) -> Tensor:
        """Whether each state is nearer to the centre than so many radii, along every axis."""
        return (self.to_unit(x).abs() < radius).all(1)

    def stretch(self, x: Tensor) -> Tensor:
        if self.linear:
            return x
        return self._depths(x).log() @ self._signs.to(x) + x * (~self.stretched).to(x)

    def unstretch(self, y: Tensor) -> Tensor:
        if self.linear:
            return y
        poles = ((self.faces.places - self.faces.inwards * self.softening)[:, None]).to(y)
        below, above = (self._signs > 0).to(y), (self._signs < 0).to(y)
        low, high = (poles * below).sum(0), (poles * above).sum(0)
        between, depth = low + (high - low) * y.sigmoid(), (y * (below - above).sum(0)).exp()
        beyond = torch.where(below.any(0), low + depth, high - depth)
        beyond = torch.where(below.any(0) & above.any(0), between, beyond)
        return torch.where(self.stretched.to(y.device), beyond, y)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second of `to_unit`, each of shape (n or 1, d)."""
        radii = self.radii.to(x)
        if self.linear:
            return 1 / radii[None], torch.zeros_like(radii[None])
        inverse, signs = 1 / self._depths(x), self._signs.to(x)
        first = inverse @ signs.abs() + (~self.stretched).to(x)
        return first / radii, -inverse.square() @ signs / radii

    def lengths(self, x: Tensor) -> Tensor:
        """The box's radii, as they look from each state."""
        return 1 / self.derivatives(x)[0]

    def units(self, x: Tensor) -> Tensor:
        """The same, but along a stretched axis no more than the depth."""
        return self.lengths(x) / torch.where(self.stretched, self.radii.clamp(min=1), 1).to(x)

    def widened(self, factor: Tensor | float) -> tuple[Tensor, Tensor]:
        """The corners of a box so many times as wide. A gap shrinks, but never closes."""
        pure = Chart(self.low, self.high, self.faces, clearance=0.0)
        low, high = pure.from_unit(factor * self.low.new_tensor([[-1.0], [1.0]]))
        return low, high

    def _depths(self, x: Tensor) -> Tensor:
        return self.faces.depths(x).clamp(min=0) + self.softening.to(x)
