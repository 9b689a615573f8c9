"""The nodes in space and time, and how values on them become a function."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Derivatives, Equation, Options, ValueModel
from mdtorch.errors import InputError
from mdtorch.grid.arms import Compass
from mdtorch.grid.jumps import TransitionMatrix, jumps_of_a_policy
from mdtorch.grid.obstacles import Obstacles
from mdtorch.grid.times import EVEN, TimeLevels
from mdtorch.grid.truncated import beside_artificial_sides, grid_over
from mdtorch.preparation.guess import TrustRegion
from mdtorch.preparation.scales import Scales, extended_data
from mdtorch.solvers.fdm.boundary import ArtificialBoundary
from mdtorch.solvers.fdm.dates import change_on_a_date
from mdtorch.support import ValueFunction, interpolation, on_rows


class Mesh:
    """`times` run from T down to 0. The fitted scheme crowds them into the terminal layer.

    Tables hold W in V = G + mW, where G extends the boundary data and m is the shape of the
    boundary layer. W is much smoother than V, and the boundary values come out exact. Non-smooth
    data or walls would pass their kinks on to V in that way, so then the tables hold V itself.

    A mesh that `follows_paths` is the semi-Lagrangian scheme's.
    """

    def __init__(
        self,
        equation: Equation,
        scales: Scales,
        points: int,
        steps: int,
        fitted: bool,
        boundary: ArtificialBoundary,
        follows_paths: bool = False,
    ) -> None:
        self.equation, self.scales, self.fitted = equation, scales, fitted
        self.problem, self.weak = (problem := equation.problem), equation.fits_the_data
        self.grid = grid_over(problem.domain, points, boundary.margin)
        self.steps, self.boundary = steps, boundary
        # Beside an artificial boundary a policy would exploit the errors in its data.
        self.held = beside_artificial_sides(self.grid)
        if not len(self.grid.nodes):
            raise InputError(f"points: no node of a grid of {points} lies in the domain. Raise it")
        self.compass = Compass(self.grid, fitted) if problem.controls_noise else None
        lead = 0.01 if scales.data_jumps or self.weak else 2 * scales.terminal_layer
        self.follows_paths = follows_paths
        has_a_layer = fitted and not follows_paths
        self.levels = TimeLevels(problem.calendar, steps, lead if has_a_layer else EVEN)
        self.times = self.levels.times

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
        return Obstacles(self.grid, self._options) if self._options else None

    @cached_property
    def _options(self) -> Options:
        # A move that ended beyond the last unknown would be cut short there, for free.
        return replace(self.equation.options, chart=self.grid.solved_box)

    def jumps(self, t: Tensor, policy: Choice) -> TransitionMatrix | None:
        """A policy's, or None if the problem has none."""
        rise = self.rise if self.boundary.guess else None
        return jumps_of_a_policy(self.equation, self.grid, t, policy, rise)

    def rise(self, t: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        """V at some states beyond the grid less V at some within, as the initial guess has it."""
        guess = self.boundary.guess
        assert guess is not None
        at_outer, at_inner = guess.value(t.repeat(2), torch.cat([outer, inner])).view(2, -1)
        return (at_outer - at_inner) / self.problem.unit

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
        # A mean places a kink for noise to smooth. Without noise it would only blur it.
        takes_means = self.equation.traits.discontinuous if self.follows_paths else self.weak
        data = self.grid.cell_means(cost) if takes_means else cost(x)
        if self.problem.stationary:
            return data
        return self._just_before(self.problem.horizon, data, lambda t, x: cost(x))

    def before_a_date(self, date: float, values: Tensor) -> Tensor:
        """V just before a date, from its `values` just after."""
        return self._just_before(date, values, Spline(self, values)._value_at)

    def _just_before(self, time: float, values: Tensor, after: ValueFunction) -> Tensor:
        """V at the end of a stage, from V after that: its `values` here, and as a function."""
        if self.problem.calendar.is_on_a_date(values.new_tensor([time])):
            values = values + change_on_a_date(self._options.dates, self.grid, time, after)
        if self.follows_paths:  # Its only options are stops, which the data already allow for.
            return values
        obstacles = self.obstacles()
        return obstacles.just_before(time, values) if obstacles else values

    def first_policy(self, t: Tensor) -> Choice:
        """The reference policy, unless that might spend a stock at an infinite cost."""
        if self.boundary.guess and not self.problem.bounded:
            return self.boundary.guess.policy(t, self.grid.nodes)
        return self.problem.reference(t, self.grid.nodes).expand(len(t))

    def assemble(self, t: Tensor, x: Tensor, reduced: Tensor) -> Tensor:
        """V from W."""
        return self.data(t, x) + self.mask(x) * reduced

    def reduce(self, values: list[Tensor]) -> Tensor:
        """W on the whole grid, (levels, nodes), from V at the unknowns after the first level."""
        x, grid = self.grid.nodes, self.grid
        mask = self.mask(x)
        levels = zip(self.times[1:], values, strict=True)
        rows = [(v - self.data(time.expand_as(v), x)) / mask for time, v in levels]
        last = self.last_values if self.weak else torch.zeros_like(mask)
        first = rows[0] if self.problem.stationary else last
        return self.complete(grid.spread(torch.stack([first, *rows])), degree=2)

    def interpolant(self, values: Tensor) -> ValueFunction:
        """A spline through one level's values, which is flat beyond the grid."""
        return Spline(self, values).within

    def complete(self, table: Tensor, degree: int) -> Tensor:
        """Fill in the nodes outside the domain, and those so near its edge that W is rounding."""
        if not self.fitted:
            return table
        grid, known = self.grid, self.grid.inside.clone()
        known[grid.inside] = (grid.region.walls(grid.places) > 0.2 / grid.points).all(-1)
        return grid.extrapolate(table, known, degree)


class Spline(ValueModel):
    """A cubic spline through one level's values. Beyond the grid it rises as the guess does."""

    def __init__(self, mesh: Mesh, values: Tensor) -> None:
        self.mesh = mesh
        self.grid = grid = mesh.grid
        self.nodal = list(mesh.problem.domain.discrete)
        table = grid.extrapolate(grid.spread(values[None]), grid.inside, degree=2)
        self.coefficients = interpolation.spline_coefficients(table.view(grid.shape), self.nodal)

    def within(self, t: Tensor, x: Tensor) -> Tensor:
        """V at the nearest state on the grid."""
        place = self.grid.coordinates(self._nearest(x))
        return interpolation.spline(self.coefficients, place, 0, self.nodal)[0]

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        # Past the last unknowns the spline is extrapolated, which a march would amplify.
        solved = self.grid.solved_box
        inner = x.clamp(solved.low.to(x), solved.high.to(x))
        is_beyond = (inner != x).any(1) & (self.mesh.boundary.guess is not None)
        (rise,) = on_rows(is_beyond, lambda *at: [self.mesh.rise(*at)], [t, inner, x], [0 * t])
        return self.within(t, inner) + rise

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        """V and ∇V at the nearest state on the grid."""
        inner = self._nearest(x)
        place = self.grid.coordinates(inner)
        value, slope = interpolation.spline(self.coefficients, place, 1, self.nodal)
        return Derivatives(slope * self.grid.cells(inner)[0], value=value)

    def _nearest(self, x: Tensor) -> Tensor:
        return x.clamp(self.grid.chart.low.to(x), self.grid.chart.high.to(x))
