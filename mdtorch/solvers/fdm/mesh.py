"""The nodes in space and time, and how values on them become a function."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation, Quadrature
from mdtorch.errors import InputError
from mdtorch.grid.arms import Compass
from mdtorch.grid.jumps import TransitionMatrix
from mdtorch.grid.obstacles import Obstacles
from mdtorch.preparation.guess import TrustRegion
from mdtorch.preparation.scales import Scales, extended_data
from mdtorch.solvers.fdm.boundary import ArtificialBoundary
from mdtorch.support import ValueFunction, interpolation, seeded

JUMP_NODES = {True: 96, False: 16}  # For a size that is a number, by whether one solve is all.


class Mesh:
    """`times` run from T down to 0. The fitted scheme crowds them into the terminal layer.

    Tables hold W in V = G + mW, where G extends the boundary data and m is the shape of the
    boundary layer. W is much smoother than V, and the boundary values come out exact. Non-smooth
    data or walls would pass their kinks on to V in that way, so then the tables hold V itself.
    """

    def __init__(
        self,
        equation: Equation,
        scales: Scales,
        points: int,
        steps: int,
        fitted: bool,
        boundary: ArtificialBoundary,
    ) -> None:
        self.equation, self.scales, self.fitted = equation, scales, fitted
        self.problem, self.weak = (problem := equation.problem), equation.traits.weak_boundary
        self.grid = boundary.grid(problem.domain, points)
        self.steps, self.boundary = steps, boundary
        # Beside an artificial boundary a policy would exploit the errors in its data.
        self.held = problem.domain.beside_artificial(self.grid.chart, self.grid.nodes, 0.85)
        if not len(self.grid.nodes):
            raise InputError(f"points: no node of a grid of {points} lies in the domain. Raise it")
        self.compass = Compass(self.grid, fitted) if problem.controls_noise else None
        # The time to go is quadratic in the level, and `lead` sets the length of the first steps.
        self.lead = 0.01 if scales.data_jumps or self.weak else 2 * scales.terminal_layer
        share = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
        if fitted:
            share = share * (share + self.lead) / (1 + self.lead)
        self.times = (0.0 if problem.stationary else problem.horizon) * (1 - share).clamp(min=0)

    @cached_property
    def trust(self) -> TrustRegion:
        assert self.boundary.guess is not None
        return TrustRegion.around(self.equation, self.boundary.guess, radius=100.0)

    @property
    def remedy(self) -> str:
        """What its user can do about its error, by those settings alone that this mesh has."""
        problem = self.problem
        settings = {"steps": not problem.stationary, "points": problem.domain.continuous.any()}
        if names := [name for name, applies in settings.items() if applies]:
            return f"The grid is too coarse; raise {' or '.join(names)}."
        return "The grid has every state, so check the jumps' sizes, or try the galerkin solver."

    def obstacles(self) -> Obstacles | None:
        if not self.equation.options:
            return None
        # A move that ended beyond the last unknown would be cut short there, for free.
        return Obstacles(self.grid, replace(self.equation.options, chart=self.grid.solved_box))

    def jumps(self, t: Tensor, policy: Choice) -> TransitionMatrix | None:
        """A policy's, or None if the problem has none."""
        problem = self.problem
        quadrature = Quadrature("own", JUMP_NODES[problem.stationary and problem.domain.dim <= 2])
        with seeded(0):
            jumps = self.equation.transitions(t, self.grid.nodes, policy, quadrature)
        return TransitionMatrix.of(self.grid, t, jumps, self.rise if self.boundary.guess else None)

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        """V at some states beyond the grid less V at some within, as the initial guess has it."""
        guess = self.boundary.guess
        assert guess is not None
        return (guess.value(t, outer) - guess.value(t, inner)) / self.problem.unit

    def level(self, t: Tensor) -> Tensor:
        """The inverse of `times`, with fractions."""
        share = 1 - t / self.problem.horizon
        if self.fitted:
            share = (share * (1 + self.lead) + self.lead**2 / 4).sqrt() - self.lead / 2
        return share * self.steps

    def data(self, t: Tensor, x: Tensor) -> Tensor:
        if self.weak:
            return 0 * (t + x[:, 0])
        return extended_data(self.problem, self.scales, t, x)

    def mask(self, x: Tensor) -> Tensor:
        mask = torch.ones_like(x[:, 0])
        if self.fitted and not self.weak:  # the paper's scheme does not see the true boundary
            for wall in self.problem.domain.walls(x).clamp(min=0).unbind(1):
                mask = mask * -torch.expm1(-wall / self.scales.boundary_layer)
        return mask

    @cached_property
    def last_values(self) -> Tensor:
        """V at T, or a first guess without a horizon."""
        cost, x = self.problem.terminal_cost, self.grid.nodes
        if self.problem.stationary and self.boundary.guess:
            return self.boundary.guess.value(0 * x[:, 0], x) / self.problem.unit
        data = self.grid.cell_means(cost) if self.weak else cost(x)
        obstacles = None if self.problem.stationary else self.obstacles()
        return obstacles.at_the_horizon(data) if obstacles else data

    def first_policy(self, t: Tensor) -> Choice:
        """The reference policy, unless that might spend a stock at an infinite cost."""
        if self.boundary.guess and not self.problem.bounded:
            return self.boundary.guess.policy(t, self.grid.nodes)
        return self.problem.reference(t, self.grid.nodes).expand(len(t))

    def assemble(self, t: Tensor, x: Tensor, reduced: Tensor) -> Tensor:
        """V from W."""
        return self.data(t, x) + self.mask(x) * reduced

    def reduce(self, values: list[Tensor]) -> Tensor:
        """W on the whole grid, (steps + 1, nodes), from V at the unknowns of levels 1 to steps."""
        x, grid = self.grid.nodes, self.grid
        mask = self.mask(x)
        levels = zip(self.times[1:], values, strict=True)
        rows = [(v - self.data(time.expand_as(v), x)) / mask for time, v in levels]
        last = self.last_values if self.weak else torch.zeros_like(mask)
        first = rows[0] if self.problem.stationary else last
        return self.complete(grid.spread(torch.stack([first, *rows])), degree=2)

    def interpolant(self, values: Tensor) -> ValueFunction:
        """A spline through one level's values, which is flat beyond the grid."""
        grid, nodal = self.grid, list(self.problem.domain.discrete)
        table = grid.extrapolate(grid.spread(values[None]), grid.inside, degree=2).view(grid.shape)
        spline = interpolation.spline_coefficients(table, nodal)

        def value(t: Tensor, x: Tensor) -> Tensor:
            place = grid.coordinates(x.clamp(grid.chart.low, grid.chart.high))
            return interpolation.spline(spline, place, 0, nodal)[0]

        return value

    def complete(self, table: Tensor, degree: int) -> Tensor:
        """Fill in the nodes outside the domain, and those so near its edge that W is rounding."""
        if not self.fitted:
            return table
        grid, known = self.grid, self.grid.inside.clone()
        known[grid.inside] = (grid.region.walls(grid.places) > 0.2 / grid.points).all(-1)
        return grid.extrapolate(table, known, degree)
