from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from mdtorch.domains.chart import NO_FACES, Chart
from mdtorch.support import dot, loops, uniform, with_curvature

KINDS = ("exit", "reflect", "periodic", "constrain")
ROUNDING = 1e-6
STATIC = "static"  # the kind of the ends of an axis along which nothing drifts


class Domain(ABC):
    """A region. Its `walls` are level-set functions of its absorbing (Dirichlet) boundary.

    `centre` and `radii` describe its bounding box or, along an unbounded axis, the truncated
    domain. Samples lie in that box, and are float64, on the CPU.
    """

    bounded = True  # whether its box needs no truncation
    absorbs = True
    kinds = frozenset(["exit"])  # of its boundary
    constraints = NO_FACES
    periodic_axes: tuple[int, ...] = ()
    parameter_axes: tuple[int, ...] = ()
    discrete: Mapping[int, Tensor] = {}  # the values of each such axis, in their user's order

    def __init__(self, centre: Tensor, radii: Tensor) -> None:
        self.centre, self.radii, self.dim = centre, radii, len(centre)
        self.chart = Chart(centre - radii, centre + radii)

    @abstractmethod
    def walls(self, x: Tensor) -> Tensor:
        """Shape (n, k): each is zero on its part of the boundary and peaks at about 1 inside."""

    @abstractmethod
    def nearest_boundary(self, x: Tensor) -> Tensor:
        """The closest boundary points, for points on either side."""

    @abstractmethod
    def sample(self, n: int) -> Tensor:
        """Uniform points."""

    @property
    def reflects(self) -> bool:
        return "reflect" in self.kinds

    @property
    def constrains(self) -> bool:
        return "constrain" in self.kinds

    @property
    def periodic(self) -> Tensor:
        """Whether each axis is."""
        return torch.zeros(self.dim, dtype=torch.bool)

    @property
    def static(self) -> Tensor:
        """Whether each axis is one that no drift or noise moves."""
        return torch.zeros(self.dim, dtype=torch.bool)

    @property
    def continuous(self) -> Tensor:
        """Whether each axis is."""
        return torch.tensor([axis not in self.discrete for axis in range(self.dim)])

    def ranks(self, x: Tensor, axis: int) -> Tensor:
        """Along a discrete axis, how many of its values lie below the one nearest to each state."""
        ordered, own = self.discrete[axis].sort().values.to(x), x[:, axis].detach()
        between = (ordered[1:] + ordered[:-1]) / 2
        if loops.tracing():  # ONNX has no search
            return (own[:, None] > between).sum(1)
        return torch.bucketize(own.contiguous(), between)

    def snap(self, x: Tensor) -> Tensor:
        """With each discrete coordinate at its nearest value."""
        if not self.discrete:
            return x
        columns = list(x.unbind(1))
        for axis, values in self.discrete.items():
            columns[axis] = values.sort().values.to(x)[self.ranks(x, axis)]
        return torch.stack(columns, 1)

    def between_values(self, x: Tensor) -> Tensor:
        """Whether each coordinate is a discrete one that is off its values, beyond rounding."""
        return (x - self.snap(x)).abs() > ROUNDING * (x.abs() + self.radii.to(x))

    def sides_of(self, kind: str) -> Tensor:
        """A low and a high row that say which flat sides are of this kind."""
        return torch.zeros(2, self.dim, dtype=torch.bool)

    def signature(self) -> Tensor:
        """Numbers that tell one arrangement of the kinds from another, all 0 for exits alone."""
        return torch.tensor([float(self.reflects)])

    def outline(self, x: Tensor) -> Tensor:
        """Like `walls`, but for the whole boundary, whatever it does."""
        return self.walls(x)

    def curved_levels(self, x: Tensor) -> list[Tensor]:
        """Tables (n, k) that define its curved sides, and that no truncation changes."""
        return []

    def fold(self, x: Tensor) -> Tensor:
        """Bring back the states that have crossed a reflecting or a periodic side."""
        return x

    def advance(self, x: Tensor, travel: Tensor, shock: Tensor, variances: Tensor) -> Tensor:
        """Where an Euler step leads, before it is folded. `variances` are those of the shock."""
        return x + travel + shock

    def reflecting_points(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For a domain that reflects: a point where it does, beside each state, and its normal."""
        raise NotImplementedError

    def reflected(self, vectors: Tensor, push: Tensor) -> Tensor:
        """Each vector's image in the boundary that gave this push, if any did."""
        normal = torch.nn.functional.normalize(push, dim=-1, eps=1e-30)
        return vectors - 2 * normal * (vectors * normal).sum(-1, keepdim=True)

    def limits(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each coordinate."""
        return self.centre - self.radii, self.centre + self.radii

    def artificial_sides(self, chart: Chart) -> Tensor:
        """A low and a high row that say which sides of a chart's box are none of the domain's."""
        corners = torch.stack([chart.low, chart.high])
        return (corners != torch.stack(self.limits())) & (not self.bounded)

    def beside_artificial(self, chart: Chart, x: Tensor, share: float) -> Tensor:
        """Whether states have gone this share of the way from the middle to such a side."""
        unit, (low, high) = chart.to_unit(x), self.artificial_sides(chart).to(x.device)
        return (torch.where(unit < 0, low, high) & (unit.abs() > share)).any(1)

    def around(self, low: Tensor, high: Tensor) -> "Domain":
        """The same region, truncated to this box."""
        return self

    def stretched_at(self, sides: Tensor | None) -> "Domain":
        """The same domain, whose next truncation has a logarithmic chart beside these sides too."""
        return self

    def boundary_from(self, x: Tensor) -> Tensor:
        """A boundary point for each inner point, joined to it by a segment that lies inside."""
        return self.nearest_boundary(x)

    def clip(self, x: Tensor) -> Tensor:
        """Move the points that are outside onto the boundary."""
        return torch.where((self.outline(x) < 0).any(-1, keepdim=True), self.nearest_boundary(x), x)

    def sample_all_depths(self, n: int) -> Tensor:
        """Points that also cover the middle, which uniform ones miss in high dimension."""
        middle = self.centre + uniform(n, 1) * (self.boundary_from(self.sample(n)) - self.centre)
        return torch.where(self.contains(middle)[:, None], middle, self.sample(n))

    def contains(self, x: Tensor) -> Tensor:
        return (self.walls(x) > 0).all(-1)

    def to_unit(self, x: Tensor) -> Tensor:
        """Coordinates in which the bounding box is [-1, 1]ᵈ."""
        return (x - self.centre.to(x)) / self.radii.to(x)

    def wall_derivatives(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The walls' gradients (n, k, d) and their ½Tr(σσᵀ∇²) (n, k)."""
        count = self.walls(x[:1]).shape[1]
        each = (partial(lambda k, y: self.walls(y)[:, k], k) for k in range(count))
        _, gradients, traces = zip(*(with_curvature(wall, x, sigma) for wall in each), strict=True)
        return torch.stack(gradients, 1), torch.stack(traces, 1)

    def wall_noise(self, x: Tensor, sigma: Tensor) -> Tensor:
        """|σᵀ∇φ| for each wall φ, of shape (n, k)."""
        spread = self.wall_derivatives(x, sigma)[0] @ (sigma[0] if len(sigma) == 1 else sigma)
        return dot(spread, spread).sqrt()

    def wall_distances(self, states: list[Tensor], edge: Tensor, sigma: Tensor) -> list[Tensor]:
        """In units of the noise: each wall's level over its mean gradient on the way to `edge`."""
        at_edge = self.wall_noise(edge, sigma) + 1e-15
        return [
            2 * self.walls(x).clamp(min=0) / (self.wall_noise(x, sigma) + at_edge) for x in states
        ]

    def crossing(self, inside: Tensor, outside: Tensor) -> Tensor:
        """The fraction of each segment that lies before the boundary, by bisection."""
        fraction = inside.new_zeros(len(inside))
        for halving in range(1, 41):
            trial = fraction + 0.5**halving
            within = self.contains(torch.lerp(inside, outside, trial[:, None]))
            fraction = torch.where(within, trial, fraction)
        return fraction + 0.5**40


def no_wall(x: Tensor) -> Tensor:
    """One that is never met, so that callers need no second case."""
    return 1 + 0 * x[:, :1]
