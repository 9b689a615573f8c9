import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains.base import KINDS, STATIC, Domain, no_wall
from mdtorch.domains.chart import Chart, Faces
from mdtorch.errors import InputError
from mdtorch.support import checks, uniform

UNBOUNDED = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64)
LEAST_DEPTH = 1e-3  # the share of its depth below a constraining face that a step's drift leaves


class Box(Domain):
    """The states with low < x < high. An infinite side is no boundary.

    `boundary` says what the finite sides do: one word for all, or a list with a word or a
    (low, high) pair for each axis. At "exit" a path stops and pays, at "reflect" it is pushed
    back, at "periodic" it comes in on the other side, and at "constrain" no action may point out.
    """

    def __init__(self, low: Any, high: Any, boundary: Any = "exit") -> None:
        limits = torch.stack(checks.bounds(low, high))
        self._arrange(limits, read_sides(boundary, limits))

    @staticmethod
    def of_sides(limits: Tensor, sides: dict[str, Tensor]) -> "Box":
        """From a low and a high row of limits, and for each kind which of them are of it."""
        box = Box.__new__(Box)
        box._arrange(limits, sides)
        return box

    def _arrange(self, limits: Tensor, sides: dict[str, Tensor]) -> None:
        (self.low, self.high), self.sides = limits, sides
        self.kinds = frozenset(kind for kind, chosen in sides.items() if chosen.any())
        self.constraints = Faces.among(limits, sides["constrain"])
        self._charted = self.constraints  # These always come first among the chart's faces.
        self.periodic_axes = tuple(self.periodic.nonzero()[:, 0].tolist())
        self._reflecting = Faces.among(limits, sides["reflect"])
        # V may be infinite on a constraining side, so a truncation has to say how near it to go.
        self._whole = limits.isfinite().all(0) & ~sides["constrain"]
        self.bounded, self.absorbs = bool(self._whole.all()), "exit" in self.kinds

        # An axis has at most one wall, which serves both of its sides if both are exits.
        exits = sides["exit"]
        self._exits = torch.where(exits, limits, UNBOUNDED)
        self._between, self._walled = exits.all(0), exits.any(0).nonzero()[:, 0]
        self._closed, self._inwards = bool(exits.all()), 2.0 * exits[0].double() - 1
        self._face = torch.where(exits[0], self.low, self.high).nan_to_num(0, 0, 0)

        finite = torch.where(self.low.isfinite(), self.low, self.high).nan_to_num(0, 0, 0)
        first = torch.where(limits.isfinite(), limits, torch.stack([finite - 1, finite + 1]))
        super().__init__((first[0] + first[1]) / 2, (first[1] - first[0]) / 2)
        self._truncate(*first)

    @property
    def periodic(self) -> Tensor:
        return self.sides["periodic"][0]

    @property
    def static(self) -> Tensor:
        return self.sides[STATIC][0]

    def sides_of(self, kind: str) -> Tensor:
        return self.sides[kind]

    def signature(self) -> Tensor:
        codes = torch.stack([code * chosen for code, chosen in enumerate(self.sides.values())])
        return codes.sum(0).flatten().double() if codes.any() else super().signature()

    def limits(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def around(self, low: Tensor, high: Tensor) -> "Box":
        if self.bounded:
            return self
        moved = copy.copy(self)
        moved._truncate(low, high)
        return moved

    def stretched_at(self, sides: Tensor | None) -> "Box":
        box = copy.copy(self)
        box._charted = self.constraints
        if sides is not None:
            others = Faces.among(torch.stack(self.limits()), sides)
            box._charted = Faces(*map(torch.cat, zip(self.constraints, others, strict=True)))
        return box

    def reflecting_at(self, sides: Tensor) -> "Box":
        """The same box, but these of its constraining sides reflect."""
        changed = {kind: self.sides[kind] ^ sides for kind in ("reflect", "constrain")}
        box = copy.copy(self)
        box._arrange(torch.stack(self.limits()), self.sides | changed)
        return box

    def walls(self, x: Tensor) -> Tensor:
        if not self.absorbs:
            return no_wall(x)
        if self._closed:
            return 1 - self.to_unit(x).square()
        return self._profiles(x)[0][:, self._walled]

    def outline(self, x: Tensor) -> Tensor:
        return (x - self.low.to(x)).minimum(self.high.to(x) - x) / self.radii.to(x)

    def contains(self, x: Tensor) -> Tensor:
        if self.kinds <= {"exit"}:
            return super().contains(x)
        inside = self.outline(x) >= 0
        if self.discrete:
            inside = torch.where(self.continuous.to(x.device), inside, ~self.between_values(x))
        return super().contains(x) & inside.all(-1)

    def wall_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        if not self.absorbs:
            return torch.zeros_like(x[:, None]), torch.zeros_like(x[:, :1])
        radii, (_, gradients, curvatures) = self.radii.to(x), self._profiles(x)
        traces = sigma.square().sum(2) * curvatures / radii.square()
        gradients = torch.diag_embed(gradients / radii)
        walled = slice(None) if self._closed else self._walled
        return gradients[:, walled], traces[:, walled]

    def wall_noise(self, x: Tensor, sigma: Tensor) -> Tensor:
        if not self.absorbs:
            return super().wall_noise(x, sigma)
        gradients = self._profiles(x)[1].abs() * (sigma.norm(dim=2) / self.radii.to(x))
        return gradients if self._closed else gradients[:, self._walled]

    def wall_distances(self, states: list[Tensor], edge: Tensor, sigma: Tensor) -> list[Tensor]:
        """The wall of a lone side levels off, and so does not tell how far that is."""
        (low, high), noise = self._exits.to(edge), sigma.norm(dim=2) + 1e-15 * self.radii.to(edge)
        depths = ((x - low).minimum(high - x).clamp(min=0) / noise for x in states)
        return [depth[:, self._walled] for depth in depths]

    def clip(self, x: Tensor) -> Tensor:
        return self.snap(self._wrap(x).clamp(self.low.to(x), self.high.to(x))) if self.kinds else x

    def fold(self, x: Tensor) -> Tensor:
        if self.kinds <= {"exit"}:
            return x
        faces = self._reflecting
        push = -2 * faces.depths(x).clamp(max=0) * faces.inwards.to(x)
        x = self._wrap(x.index_add(1, faces.axes.to(x.device), push))
        return self.snap(x.clamp(*self._stops(x)))

    def advance(self, x: Tensor, travel: Tensor, shock: Tensor, variances: Tensor) -> Tensor:
        """Noise multiplies the depth below the nearer constraining face, which so stays above 0."""
        after = x + travel + shock
        if not self.constrains:
            return after
        least, most = torch.where(self.sides["constrain"].to(x.device), self._stops(x), math.nan)
        below = (x - least).nan_to_num(math.inf) <= (most - x).nan_to_num(math.inf)
        face, inwards = torch.where(below, least, most), 2.0 * below.to(x) - 1
        depth = (inwards * (x - face)).clamp(min=0)
        moved = (depth + inwards * travel).maximum(LEAST_DEPTH * depth)
        unit = (depth.maximum(moved) + 1e-30).maximum(variances.sqrt() / 3)
        factor = (inwards * shock / unit - (variances.sqrt() / unit).square() / 2).exp()
        return torch.where(face.isnan(), after, face + inwards * moved * factor)

    def crossing(self, inside: Tensor, outside: Tensor) -> Tensor:
        low, high = self._exits.to(inside)
        room = torch.where(outside < inside, inside - low, high - inside)
        return (room / (outside - inside).abs()).amin(1).clamp(max=1)

    def reflecting_points(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._reflecting.beside(x)

    def reflected(self, vectors: Tensor, push: Tensor) -> Tensor:
        return torch.where(push == 0, vectors, -vectors) if self.reflects else vectors

    def sample(self, n: int) -> Tensor:
        """Uniform in the chart."""
        return self._any_values(self.chart.from_unit(2 * uniform(n, self.dim) - 1))

    def sample_all_depths(self, n: int) -> Tensor:
        if self._closed:
            return super().sample_all_depths(n)
        unit = 2 * uniform(n, self.dim) - 1
        reach = torch.where(self._whole.all(0) & ~self._between, 1, uniform(n, 1))
        return self._any_values(self.chart.from_unit(unit * reach ** (1 / min(self.dim, 2))))

    def nearest_boundary(self, x: Tensor) -> Tensor:
        """Of its exits. Without one there is no such point, and a state stays where it is."""
        if not self.absorbs:
            return x
        low, high = self._exits.to(x)
        depth = (x - low).minimum(high - x) / self.radii.to(x)
        face = torch.where(x - low < high - x, low, high)
        return torch.where(depth == depth.amin(-1, keepdim=True), face, self.clip(x))

    def _any_values(self, x: Tensor) -> Tensor:
        for axis, values in self.discrete.items():
            x[:, axis] = values[torch.randint(len(values), (len(x),))]
        return x

    def _truncate(self, low: Tensor, high: Tensor) -> None:
        low = torch.where(self._whole[0], self.low, low.maximum(self.low))
        high = torch.where(self._whole[1], self.high, high.minimum(self.high))
        self.chart = Chart(low, high, self._charted)
        self.centre, self.radii = (low + high) / 2, (high - low) / 2

    def _stops(self, like: Tensor) -> Tensor:
        """The limits that no path passes."""
        limits = torch.stack([self.low, self.high])
        return torch.where(self.sides["exit"], UNBOUNDED, limits).to(like)

    def _wrap(self, x: Tensor) -> Tensor:
        if "periodic" not in self.kinds:
            return x
        turns = ((self.to_unit(x) + 1) / 2).floor() * self.periodic.to(x)
        return x - turns * (2 * self.radii.to(x))

    def _profiles(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each axis's wall, with its first and half its second derivative in units of the radii."""
        unit = self.to_unit(x)
        between = 1 - unit.square(), -2 * unit, -torch.ones_like(unit)
        if self._closed:
            return between
        inwards = self._inwards.to(x)
        rise = (inwards * (x - self._face.to(x)) / self.radii.to(x)).tanh()
        beyond = rise, inwards * (1 - rise.square()), rise * (rise.square() - 1)
        level, first, second = map(torch.where, [self._between.to(x.device)] * 3, between, beyond)
        return level, first, second


class Space(Box):
    """All states in `dim` dimensions."""

    def __init__(self, dim: int) -> None:
        dim = checks.dimension("dim", dim)
        super().__init__([-math.inf] * dim, [math.inf] * dim)


class Parameter(Box):
    """An axis that never moves, so that one solve covers the models from `low` to `high`."""

    parameter_axes = (0,)

    def __init__(self, low: float, high: float) -> None:
        limits = torch.stack(checks.bounds(checks.number("low", low), checks.number("high", high)))
        self._arrange(limits, static_sides())


def static_sides() -> dict[str, Tensor]:
    return {kind: torch.full((2, 1), kind == STATIC) for kind in (*KINDS, STATIC)}


def read_sides(boundary: Any, limits: Tensor) -> dict[str, Tensor]:
    """For each kind, a low and a high row that say which finite sides are of that kind."""
    finite, dim = limits.isfinite(), limits.shape[1]
    if isinstance(boundary, str):
        # One word speaks of the finite sides alone, so it leaves a whole line as it is.
        checks.option("boundary", boundary, KINDS)
        if boundary != "exit" and not finite.any():
            raise InputError(f"boundary: {boundary!r} needs a finite side. Give one, or drop it")
        boundary = [boundary if has_side else "exit" for has_side in finite.any(0).tolist()]
    if not isinstance(boundary, Sequence) or len(boundary) != dim:
        raise InputError(
            f"boundary: expected one word, or a list with a word or a (low, high) pair for each "
            f"of the {dim} axes; got {boundary!r}"
        )
    pairs = [_pair(given, axis, bool(finite[:, axis].all())) for axis, given in enumerate(boundary)]
    words = np.array(pairs).T
    return {kind: finite & torch.from_numpy(words == kind) for kind in (*KINDS, STATIC)}


def _pair(given: Any, axis: int, closed: bool) -> list[str]:
    pair = [given, given] if isinstance(given, str) else given
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(f"boundary[{axis}]: expected a word or a (low, high) pair; got {given!r}")
    words = [checks.option(f"boundary[{axis}]", word, KINDS) for word in pair]
    if "periodic" in words and not closed:
        raise InputError(
            f"boundary: axis {axis} is periodic, but has an infinite side. Give it finite ends, "
            "one period apart, or list another word for it"
        )
    if words.count("periodic") == 1:
        raise InputError(
            f"boundary[{axis}]: a periodic axis joins its two sides, so both are 'periodic'; "
            f"got {given!r}"
        )
    return words
