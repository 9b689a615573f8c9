"""Kushner's Markov chain on a coarse grid. It is monotone, so it converges from any policy."""

import math
from dataclasses import replace

import torch
from scipy import sparse
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains import Domain
from mdtorch.domains.chart import Chart
from mdtorch.equation import ClosedForm, Equation, LinearEquation, Strategy
from mdtorch.errors import DivergedError
from mdtorch.preparation.guess import Guess, Logarithms, admitted
from mdtorch.preparation.howard import Heights, Scheme, level, march, require_finite, times
from mdtorch.simulation import Policy
from mdtorch.support import ValueFunction, chains, interpolation

POINTS = {1: 129, 2: 33, 3: 13}  # along each axis, by dimension
FAR_POINTS = {1: 257, 2: 45}  # of a grid that looks for other routes
FAR_REACH, FAR_LOG_REACH = 32.0, 5.0
REACH, CORE = 4.0, 0.6  # of the grid, and of its even part, in radii of the truncated domain
MODELS, MOST_NODES = 81, 12_000  # combinations of the parameters, and nodes in all
LOG_REACH = 3.0  # the most beyond that domain in the logarithm of a depth
PROMPTNESS = 30.0  # which leaves a layer of about one cell
LEAK = 0.3  # the most that may flow through an artificial side, in the effective horizon


def shape_for(domain: Domain, far: bool = False) -> tuple[int, ...]:
    """The nodes along each axis. Each combination of the parameters has a chain of its own."""
    moving = (FAR_POINTS if far else POINTS).get(int((~domain.static).sum()), 2)
    each = max(2, min(9, int(MODELS ** (1 / max(len(domain.parameter_axes), 1)) + 1e-9)))
    counts = dict.fromkeys(domain.parameter_axes, each) | {
        k: len(v) for k, v in domain.discrete.items()
    }
    return tuple(counts.get(axis, moving) for axis in range(domain.dim))


class MarkovChain(Scheme):
    """It jumps along the axes, and so ignores correlations. Arrays over jumps are (n, 2, d).

    An artificial side holds paths back, and would so give away whatever is spent against it. There
    the chain has no noise, and the actions may not push much harder than they have to.
    """

    def __init__(self, equation: Equation, far: bool = False) -> None:
        self.equation, domain = equation, equation.problem.domain
        chart, self.shape = domain.chart, shape_for(domain, far)
        points = torch.tensor(self.shape)
        self.chart, self.patience = chart, far * max(self.shape) // 2
        # Cells grow towards sides so far out that their errors hardly reach the truncated domain.
        most, in_logs = (FAR_REACH, FAR_LOG_REACH) if far else (REACH, LOG_REACH)
        reach = torch.where(chart.stretched, (1 + in_logs / chart.radii).clamp(max=most), most)
        corners = torch.stack(chart.widened(reach)).clamp(*domain.limits())
        self.wide = Chart(corners[0], corners[1], chart.faces)
        self.middle = self.wide.to_unit(chart.from_unit(0 * corners[:1]))
        self.core = CORE * chart.radii / self.wide.radii
        self.core[(corners == torch.stack(domain.limits())).all(0) | domain.bounded] = 1e3
        self.span = ((torch.tensor([[-1], [1]]) - self.middle) / self.core).asinh()
        even = torch.arange(max(self.shape)).double()[:, None] / (points - 1)
        even = self.span[0].lerp(self.span[1], even.clamp(max=1))
        ticks = self.wide.from_unit(self.middle + self.core * even.sinh())
        ticks[0], ticks[points - 1, torch.arange(domain.dim)] = corners
        for axis, values in domain.discrete.items():
            ticks[: len(values), axis] = values.sort().values
        index = torch.stack(torch.unravel_index(torch.arange(math.prod(self.shape)), self.shape), 1)
        self.grid = ticks.gather(0, index)
        self.stops = (domain.walls(self.grid) < 1e-9).any(1)
        self.inside = ~self.stops & (domain.outline(self.grid) > -1e-9).all(1)
        if not self.inside.any():
            raise DivergedError("no node of the initial grid lies in the domain. Tighten its box")
        self.x, index, own = self.grid[self.inside], index[self.inside], self.inside.nonzero()

        gaps, sides = ticks.diff(dim=0), torch.tensor([[-1], [1]])
        lengths = (gaps.gather(0, (index - k).clamp(min=0).minimum(points - 2)) for k in (1, 0))
        self.lengths, ends = torch.stack(list(lengths), 1), index[:, None] + sides
        self.cells, self.promptness = self.lengths, PROMPTNESS
        self.options = replace(equation.options, chart=self.wide)
        beyond = (ends < 0) | (ends >= points)
        ends = torch.where(
            domain.periodic, ends % (points - 1), ends.clamp(min=0).minimum(points - 1)
        )
        strides = math.prod(self.shape) // points.cumprod(0) * ~domain.static
        self.ends = own[..., None] + (ends - index[:, None]) * strides
        self.ends = torch.where((self.inside | self.stops)[self.ends], self.ends, own[..., None])

        artificial = beyond & domain.artificial_sides(self.wide)
        held = artificial | (beyond & domain.constraints.sides(domain.dim))
        self.outwards, self.noisy = (held * sides).sum(1), ~held.any(1)
        self.units = domain.chart.units(self.x).expand_as(self.x)
        leak = artificial.any(1) * (LEAK / equation.effective_horizon)
        harmless = artificial.any(1) & equation.problem.actions.bounded
        # Only a stock leaks by its drift: to spend none of it might cost without bound.
        self.limits = torch.cat([leak * chart.stretched, leak.masked_fill(harmless, torch.inf)], 1)

    def terminal(self) -> Tensor:
        return self.equation.problem.terminal_cost(self.equation.problem.domain.clip(self.grid))

    def at_nodes(self, v: Tensor) -> Tensor:
        return v[self.inside]

    def between_nodes(self, v: Tensor, x: Tensor) -> Tensor:
        nodes, weights = self._around(x)
        return (weights * v[nodes]).sum(0)

    def evaluate(self, t: Tensor, linear: LinearEquation, gain: float, later: Tensor) -> Tensor:
        problem, time, v = self.equation.problem, self.equation.effective_horizon, 0 * later
        # A trace of noise and of discount makes every policy's cost finite.
        rates = self._rates(linear.drift[:, None], linear.sigma[:, None])[:, 0] + 1e-5 / time
        reaction = gain + linear.discount + 1e-8 / time + 1e-12 * rates.sum((1, 2))
        if self.stops.any():
            edge = problem.domain.nearest_boundary(self.grid[self.stops])
            v[self.stops] = self.equation.boundary_value(
                t[:1].repeat(len(edge)), edge, terminal=False
            )
        own, diagonal = self.inside.nonzero()[:, 0], reaction + rates.sum((1, 2))
        source, rates, ends = (
            linear.source + gain * later[own],
            rates.flatten(1),
            self.ends.flatten(1),
        )
        if jumps := linear.transitions:
            source = source + (jumps.rates * jumps.costs).sum(0)
            diagonal = diagonal + jumps.rates.sum(0)
            nodes, weights = self._around(jumps.landing(t, self.x)[1])
            weights = weights * (jumps.rates * ~jumps.ends).flatten()
            rates = torch.cat([rates, weights.view(-1, len(own)).T], 1)
            ends = torch.cat([ends, nodes.view(-1, len(own)).T], 1)
        v[own], used = source / diagonal, rates > 0
        places = own[:, None].expand_as(ends)[used].numpy(), ends[used].numpy()
        chances = (rates / diagonal[:, None])[used].numpy()
        matrix = sparse.csc_array((chances, places), (len(v), len(v)))
        require_finite(v, diagonal)
        v = torch.from_numpy(chains.factorised(matrix).solve(v.numpy()))
        return v - v[own].median() * problem.endless

    def heights(self, t: Tensor, v: Tensor, linear: LinearEquation) -> Heights:
        here, rates = v[self.inside, None], self._rates(linear.drift, linear.sigma)
        change = rates.flatten(2) @ (v[self.ends].flatten(1) - here)[..., None]
        drift = linear.drift * (self.outwards / self.units)[:, None]
        noise = linear.sigma.square().sum(3) * (self.outwards / self.units).square()[:, None]
        hamiltonian = change[..., 0] + linear.source - linear.discount * here
        return hamiltonian, torch.cat([drift, noise.expand_as(drift)], 2), self.limits

    def guess(self, first: Policy | None) -> Guess:
        problem, (values, policies, _) = self.equation.problem, march(self, first)
        # Beyond the domain, the tables repeat the nearest node that has an answer.
        blank = (~self.inside).view(self.shape).numpy()
        nearest = distance_transform_edt(blank, return_distances=False, return_indices=True)
        nearest = (self.inside.cumsum(0) - 1).view(self.shape)[tuple(torch.tensor(nearest).long())]
        advantages = self._advantages(values, nearest) if self.options else None
        known = self.stops & (not self.equation.traits.degenerate_boundary)  # or V may jump there
        values = torch.where(known, values, values[:, self.inside][:, nearest.flatten()])
        values, policies = values.view(-1, *self.shape, 1) * problem.unit, policies[:, nearest]
        action, value = self._reader(policies), self._reader(values)

        def policy(t: Tensor, x: Tensor) -> Choice:
            return admitted(self.equation, t, x, action(t, x))

        source = f"a Markov chain on {len(self.x):,} nodes"
        own = ClosedForm(lambda t, x: value(t, x)[:, 0].to(x) / problem.unit)
        strategy = advantages and Strategy(self.options, own, advantages)
        return Guess(source, policy, lambda t, x: value(t, x)[:, 0].to(x), strategy=strategy)

    def _advantages(self, values: Tensor, nearest: Tensor) -> ValueFunction:
        """From a table of the gaps, whose signs a V that is read between nodes would not keep."""
        levels = zip(times(self.equation.problem), values, strict=True)
        gaps = torch.stack([self.obstacles(0 * self.x[:, 0] + t, v)[1].T for t, v in levels])
        table = -gaps.clamp(max=gaps.nan_to_num(0, 0, 0).abs().max())[:, nearest]
        return lambda t, x: interpolation.linear(table, self._place(t, x)).to(x)

    def _rates(self, drift: Tensor, sigma: Tensor) -> Tensor:
        """Central differences, with the least added noise that keeps them from going negative."""
        below, above = self.lengths[:, None].unbind(2)
        variance = sigma.square().sum(3) * self.noisy[:, None]
        variance = variance.maximum(drift * above).maximum(-drift * below)
        down, up = (variance - drift * above) / below, (variance + drift * below) / above
        return torch.stack([down, up], 2) / (below + above)[:, :, None]

    def _reader(self, table: Tensor) -> ValueFunction:
        logs = Logarithms.of(table, self.chart)
        table = logs.take(table)
        return lambda t, x: logs.undo(interpolation.linear(table, self._place(t, x))).to(x.device)

    def _around(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes (corners, n) that have a value around each state, and their weights."""
        place, usable = self._place(0 * x[:, 0], x)[:, 1:], self.inside + 1e-9 * self.stops
        return interpolation.linear_weights_among(self.shape, place, usable)

    def _place(self, t: Tensor, x: Tensor) -> Tensor:
        unit, (first, last) = self.wide.to_unit(x.double().cpu()).clamp(-1, 1), self.span
        share = (((unit - self.middle) / self.core).asinh() - first) / (last - first)
        clock = level(self.equation.problem, t.cpu())
        place = share * (torch.tensor(self.shape) - 1)
        for axis in self.equation.problem.domain.discrete:
            place[:, axis] = self.equation.problem.domain.ranks(x, axis).cpu()
        return torch.cat([clock[:, None], place], 1).nan_to_num()
