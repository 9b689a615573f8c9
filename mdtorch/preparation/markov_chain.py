"""Kushner's Markov chain on a coarse grid. It is monotone, so it converges from any policy."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains import Domain
from mdtorch.equation import ClosedForm, Derivatives, Equation, LinearEquation, Strategy, advantage
from mdtorch.errors import DivergedError
from mdtorch.grid.graded import GradedGrid, shape_of
from mdtorch.grid.jumps import TransitionMatrix
from mdtorch.grid.linear import System, solve
from mdtorch.grid.obstacles import Obstacles
from mdtorch.preparation.guess import Guess, Logarithms, admitted
from mdtorch.preparation.scheme import (
    Heights,
    Levels,
    Scheme,
    TimeStep,
    require_finite,
)
from mdtorch.simulation import Policy
from mdtorch.support import ValueFunction, interpolation

POINTS = {1: 129, 2: 33, 3: 13}  # Along each axis that moves, by the number of those.
MOST_NODES = 12_000
# The grid's reach in radii of the truncated domain, and the most beyond that in a logarithm.
REACH = 4.0
LOG_REACH = 3.0
# The same three for a grid that looks for other routes.
FAR_POINTS = {1: 257, 2: 45}
FAR_REACH = 32.0
FAR_LOG_REACH = 5.0

LEAK = 0.3  # The most that may flow through an artificial side, in the effective horizon.
# A trace of noise and of discount, in the effective horizon, makes every policy's cost finite.
TRACE_OF_NOISE = 1e-5
TRACE_OF_DISCOUNT = 1e-8
ROUNDING = 1e-12  # Of a node's rates, which the discount has to exceed too.
GAP_RATE = 30.0  # Over the equation's κ. It puts the edge of a region that acts within a cell.


def fits_a_chain(domain: Domain) -> bool:
    """Whether its grid would have few enough nodes."""
    return math.prod(shape_of(domain, _points(domain, POINTS))) <= MOST_NODES


class MarkovChain(Scheme):
    """It moves along the axes, and so ignores correlations. Arrays over moves are (n, 2, d).

    An artificial side holds paths back, and would so give away whatever is spent against it. There
    the chain has no noise, and the actions may not push much harder than they have to.
    """

    def __init__(self, equation: Equation, far: bool = False) -> None:
        domain = equation.problem.domain
        self.equation = equation
        self.grid = grid = _grid_for(domain, far)
        self.x = grid.nodes
        self.patience = far * max(grid.shape) // 2
        self.options = replace(equation.options, chart=grid.chart)
        self.obstacles = Obstacles(grid, self.options) if self.options else None
        self.lift = 0.0  # What has been taken off V, if its level is open.

        self.neighbours, unknowns = grid.neighbours()
        beyond_exits = grid.every_state[grid.exits]
        self.edge = domain.nearest_boundary(beyond_exits) if len(beyond_exits) else beyond_exits
        self.leaves = grid.exits[self.neighbours]
        self.unknowns = torch.where(
            unknowns < 0, torch.arange(len(self.x))[:, None, None], unknowns
        )
        self.lengths = grid.spacings.masked_fill(grid.spacings == 0, 1.0)

        artificial = grid.beyond & domain.artificial_sides(grid.chart)
        held = artificial | (grid.beyond & domain.constraints.sides(domain.dim))
        self.outwards = (held * torch.tensor([[-1], [1]])).sum(1)
        self.is_noisy = ~held.any(1)
        self.units = domain.chart.units(self.x).expand_as(self.x)
        leak = artificial.any(1) * (LEAK / equation.effective_horizon)
        is_harmless = artificial.any(1) & equation.problem.actions.bounded
        # Only a stock leaks by its drift: to spend none of it might cost without bound.
        by_drift = leak * domain.chart.stretched
        self.limits = torch.cat([by_drift, leak.masked_fill(is_harmless, torch.inf)], 1)

    def from_nodes(self, values: Tensor) -> Tensor:
        return values

    def at_nodes(self, v: Tensor) -> Tensor:
        return v

    def between_nodes(self, v: Tensor, x: Tensor) -> Tensor:
        return self.grid.interpolated(v, x)

    def begin(self, step: TimeStep) -> None:
        if self.obstacles:
            self.obstacles.begin_level(step.gain)

    @property
    def acts_in_full(self) -> bool:
        """Without a horizon the region that acts may creep, so it has to be still as well."""
        if self.obstacles is None:
            return True
        may_creep = self.equation.problem.stationary and not self.obstacles.is_still
        return self.obstacles.exact and not may_creep

    def solve(self, step: TimeStep, linear: LinearEquation, v: Tensor) -> Tensor:
        system, diagonal = self._waiting(step, linear)
        if self.obstacles:
            system = self.obstacles.impose(step.t, v, system, diagonal)
        solved = solve(system, v, torch.ones_like(v), direct=True)
        if not self.equation.problem.endless:
            return solved
        self.lift += float(solved.median())
        return solved - solved.median()

    def heights(self, t: Tensor, v: Tensor, linear: LinearEquation) -> Heights:
        rises = self._rises(t, v).flatten(1)
        change = self._rates(linear.drift, linear.sigma).flatten(2) @ rises[..., None]
        hamiltonian = change[..., 0] + linear.source - linear.discount * v[:, None]
        outwards = (self.outwards / self.units)[:, None]
        drift = linear.drift * outwards
        noise = linear.sigma.square().sum(3) * outwards.square()
        return hamiltonian, torch.cat([drift, noise.expand_as(drift)], 2), self.limits

    def derivatives(self, t: Tensor, v: Tensor) -> Derivatives:
        """By central differences, or one-sided ones at a side. ∇²V has its diagonal alone."""
        slopes = self._rises(t, v) / self.lengths * torch.tensor([[-1], [1]])
        behind, ahead = torch.where(self.grid.beyond, slopes.flip(1), slopes).unbind(1)
        below, above = self.lengths.unbind(1)
        gradient = behind.lerp(ahead, below / (below + above))
        curvature = 2 * (ahead - behind) / (below + above)
        hessian = curvature.diag_embed() if self.equation.problem.controls_noise else None
        return Derivatives(gradient, hessian, v)

    def guess(self, first: Policy | None) -> Guess:
        """Its optimum. Beyond the domain, the tables repeat the nearest node that has an answer."""
        problem = self.equation.problem
        levels = self.march(first)
        action = self._reader(levels.policies[:, self.grid.nearest])
        values = self._reader(problem.unit * self._at_every_node(levels.values)[..., None])

        def policy(t: Tensor, x: Tensor) -> Choice:
            return admitted(self.equation, t, x, action(t, x))

        def value(t: Tensor, x: Tensor) -> Tensor:
            return values(t, x)[:, 0].to(x)

        strategy = None
        if problem.has_decisions:
            own = ClosedForm(lambda t, x: value(t, x) / problem.unit)
            strategy = Strategy(self.options, own, self._advantages(levels))
        return Guess(f"a Markov chain on {len(self.x):,} nodes", policy, value, strategy=strategy)

    def _rises(self, t: Tensor, v: Tensor) -> Tensor:
        """V at the neighbours of each node, less V there."""
        ends = torch.where(self.leaves, self._exit_costs(t)[self.neighbours], v[self.unknowns])
        return ends - v[:, None, None]

    def _waiting(self, step: TimeStep, linear: LinearEquation) -> tuple[System, Tensor]:
        """The equations of nodes that do not act, and the diagonal that was divided out."""
        time = self.equation.effective_horizon
        rates = self._rates(linear.drift[:, None], linear.sigma[:, None])[:, 0]
        rates = rates + TRACE_OF_NOISE / time
        outflow = rates.sum((1, 2))
        trace = TRACE_OF_DISCOUNT / time + ROUNDING * outflow
        diagonal = step.gain + linear.discount + trace + outflow
        due = (rates * self._exit_costs(step.t)[self.neighbours]).sum((1, 2))
        source = linear.source + step.gain * step.later + due - trace * self.lift
        if jumps := TransitionMatrix.of(self.grid, step.t, linear.transitions):
            diagonal = diagonal + jumps.outflow
            source = source + jumps.source
        require_finite(source / diagonal, diagonal)

        n = len(diagonal)
        chances = (rates * ~self.leaves / diagonal[:, None, None]).flatten().numpy()
        starts = np.arange(0, len(chances) + 1, len(chances) // n)
        moves = sparse.csr_array((chances, self.unknowns.flatten().numpy(), starts), (n, n))
        # Far out V runs over so many decades that the jumps have to be factorised too.
        moves = moves + jumps.over(diagonal) if jumps else moves
        return System(moves, None, source / diagonal), diagonal

    def _rates(self, drift: Tensor, sigma: Tensor) -> Tensor:
        """Central differences, with the least added noise that keeps them from going negative.

        Unlike `Stencil`'s they are exact for a quadratic V, however fast the cells grow.
        """
        below, above = self.lengths[:, None].unbind(2)
        variance = sigma.square().sum(3) * self.is_noisy[:, None]
        variance = variance.maximum(drift * above).maximum(-drift * below)
        down = (variance - drift * above) / below
        up = (variance + drift * below) / above
        return torch.stack([down, up], 2) / (below + above)[:, :, None]

    def _exit_costs(self, t: Tensor) -> Tensor:
        """What is due at each of the grid's nodes that is an exit, and 0 at the others."""
        costs = torch.zeros(len(self.grid.exits), dtype=torch.float64)
        if len(self.edge):
            clock = t[:1].repeat(len(self.edge))
            costs[self.grid.exits] = self.equation.boundary_value(clock, self.edge, terminal=False)
        return costs

    def _at_every_node(self, values: Tensor) -> Tensor:
        """V at each level, with the data at the exits unless V may jump there."""
        problem = self.equation.problem
        grid = self.grid
        table = values[:, grid.nearest]
        if self.equation.traits.degenerate_boundary:
            return table
        data = [problem.terminal_cost(problem.domain.clip(grid.every_state))]
        data += [self._exit_costs(step.t) for step in self._steps(values)]
        return torch.where(grid.exits, torch.stack(data), table)

    def _advantages(self, levels: Levels) -> ValueFunction:
        """From a table, since a V that is read between nodes would not keep their signs."""
        if not self.options:
            return lambda t, x: x[:, :0]
        at_the_horizon = torch.full_like(self.x[:, 0], float(self.time_levels.times[0]))
        tables = [-self._gaps(at_the_horizon, levels.values[0])]
        steps = self._steps(levels.values)
        for number, step in enumerate(steps, 1):
            v, a = levels.values[number], levels.policies[number]
            if number in self.time_levels.before_dates:
                tables.append(-self._gaps(step.t, v))
                continue
            system, diagonal = self._waiting(step, self.linearised(step.t, v, a))
            residual = (system.apply(v) - v) * diagonal / (GAP_RATE * self.options.rate)
            own_residuals = residual[:, None] * self.options.signs
            tables.append(advantage(own_residuals, self._gaps(step.t, v), rate=1.0))
        table = torch.stack(tables)
        table = table.clamp(min=-table.nan_to_num(0, 0, 0).abs().max())
        table = table[:, self.grid.nearest].unflatten(1, self.grid.shape)
        return lambda t, x: interpolation.linear(table, self._place(t, x)).to(x)

    def _gaps(self, t: Tensor, v: Tensor) -> Tensor:
        assert self.obstacles is not None
        return self.obstacles.gaps(t, v)

    def _steps(self, values: Tensor) -> list[TimeStep]:
        return [self.step_to(number, later) for number, later in enumerate(values[:-1], 1)]

    def _reader(self, table: Tensor) -> ValueFunction:
        """The function that interpolates a table (levels, nodes, columns)."""
        logs = Logarithms.of(table, self.grid.chart)
        table = logs.take(table).unflatten(1, self.grid.shape)
        return lambda t, x: logs.undo(interpolation.linear(table, self._place(t, x))).to(x.device)

    def _place(self, t: Tensor, x: Tensor) -> Tensor:
        clock = self.level(t.cpu())
        return torch.cat([clock[:, None], self.grid.coordinates(x.double().cpu())], 1).nan_to_num()


def _grid_for(domain: Domain, far: bool) -> GradedGrid:
    most, in_logarithms = (FAR_REACH, FAR_LOG_REACH) if far else (REACH, LOG_REACH)
    chart = domain.chart
    reach = torch.where(chart.stretched, (1 + in_logarithms / chart.radii).clamp(max=most), most)
    grid = GradedGrid(domain, _points(domain, FAR_POINTS if far else POINTS), reach)
    if not len(grid.nodes):
        raise DivergedError("no node of the initial grid lies in the domain. Tighten its box")
    return grid


def _points(domain: Domain, by_dimension: dict[int, int]) -> int:
    return by_dimension.get(int((~domain.static).sum()), 2)
