"""Galerkin's method on low powers of the chart and on g, for too many dimensions for a grid."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import (
    ClosedForm,
    Derivatives,
    Equation,
    LinearEquation,
    Strategy,
    Transitions,
)
from mdtorch.preparation.guess import Guess, Logarithms, admitted
from mdtorch.preparation.scheme import Heights, Levels, Scheme, TimeStep, require_finite
from mdtorch.simulation import Policy
from mdtorch.support import dot, interpolation, with_curvature

FULL = 20  # above so many dimensions, the quadratic has no products of two coordinates
LEAST_RATE = 4.0  # pseudo-time steps in the effective horizon, or policies would take turns
DILATIONS = 0.7, 1.0, 1.4  # of g, which a drift stretches or shrinks
CELL = 0.02  # of the truncated domain: the length of a push
RAMP = 8  # rounds in which the rate of acting doubles, without a horizon
FORCED = 1e3  # times that rate, where there is no choice
SPENDING = 3.0  # the most of a stock that may go in the effective horizon


class Polynomial(Scheme):
    """It sees no exit or constraint: only a limit on spending tells it that a stock is finite."""

    last: Tensor  # V after the last pseudo-time step
    rate: float  # one over that step's length
    limit: float  # on spending
    haste: float  # the share of its full rate at which the last solve acted
    _known: tuple[Tensor, Derivatives] | None = None

    def __init__(self, equation: Equation) -> None:
        self.equation, problem, dim = equation, equation.problem, equation.problem.domain.dim
        self.chart = problem.domain.chart
        self.pairs = torch.triu_indices(dim, dim) if dim <= FULL else torch.arange(dim).repeat(2, 1)
        half = (torch.randn(256 + 2 * self.pairs.shape[1], dim).double() / 3).clamp(-0.95, 0.95)
        self.x = problem.domain.clip(self.chart.from_unit(torch.cat([half, -half])))
        # g may run over decades, and each node should count alike.
        size = problem.terminal_cost(self.x).abs()
        self.size = float(size.median()) or 1.0
        weight = 1 / (size / self.size + 0.1)
        self._nodal_basis = self._basis(self.x)
        rows = weight[:, None] * self._nodal_basis
        if problem.domain.reflects:  # whatever is fitted has no derivative across such a side
            edge, normal = problem.domain.reflecting_points(self.x)
            inner = edge + 1e-3 * normal * self.chart.lengths(edge)
            rows = torch.cat([rows, 1e4 * (self._basis(inner) - self._basis(edge))])
        require_finite(rows)
        self.fit = torch.linalg.pinv(rows, rtol=1e-5)[:, : len(weight)] * weight
        self.least = problem.stationary * LEAST_RATE / equation.effective_horizon
        self.options, self._sigma = equation.options, self.x[:0]
        self.cells = (CELL * self.chart.lengths(self.x))[:, None].expand(len(self.x), 2, -1)
        self.affine_fit = torch.linalg.pinv(self._affine(self.x))

    def from_nodes(self, values: Tensor) -> Tensor:
        return self.fit @ values

    def at_nodes(self, v: Tensor) -> Tensor:
        return self._nodal_basis @ v

    def between_nodes(self, v: Tensor, x: Tensor) -> Tensor:
        return self._basis(x) @ v

    def begin(self, step: TimeStep) -> None:
        ramps = bool(self.options) and self.equation.problem.stationary
        self.haste = 0.5 ** (RAMP + 1) if ramps else 1.0

    @property
    def acts_in_full(self) -> bool:
        return self.haste == 1

    def solve(self, step: TimeStep, linear: LinearEquation, v: Tensor) -> Tensor:
        """A pseudo-time step from the last V, too short for any unstable mode to change sign."""
        t, gain, later = step
        self.haste = min(2 * self.haste, 1.0)
        if self.options:
            acting = self._penalties(t, v)
            linear = replace(linear, transitions=Transitions.join([linear.transitions, acting]))
        problem, x, (i, j) = self.equation.problem, self.x, self.pairs
        unit, (first, second) = self.chart.to_unit(x), self.chart.derivatives(x)
        drift = first * linear.drift + second * linear.sigma.square().sum(2) / 2
        noise = linear.sigma * first[..., None]
        variances = noise.square().sum(2)
        covariances = (noise @ noise.mT)[:, i, j] if x.shape[1] <= FULL else variances
        products = unit[:, i] * drift[:, j] + unit[:, j] * drift[:, i] + covariances
        if not torch.equal(linear.sigma, self._sigma):  # which takes a pass for each noise
            self._sigma, parts = linear.sigma, (partial(self._dilated, k) for k in DILATIONS)
            self._curved = [with_curvature(part, x, linear.sigma) for part in parts]
        own = torch.stack([trace + dot(slope, linear.drift) for _, slope, trace in self._curved], 1)
        cubes = 3 * unit * (unit * drift + variances)
        rates = torch.cat([0 * own[:, :1], own, drift, cubes[:, self.chart.stretched], products], 1)
        rates = rates - linear.discount[:, None] * self._nodal_basis
        if jumps := linear.transitions:
            after = self._basis(jumps.landing(t, x)[1]).view(*jumps.rates.shape, -1)
            change = after * ~jumps.ends[..., None] - self._nodal_basis
            rates = rates + (jumps.rates[..., None] * change).sum(0)
            linear += LinearEquation(source=(jumps.rates * jumps.costs).sum(0))
        require_finite(generator := self.fit @ rates.nan_to_num(0, 0, 0))
        growth = float(torch.linalg.eigvals(generator).real.max())
        self.rate = rate = max(2 * growth - gain, 0.7 * self.rate, self.least)
        right = self.fit @ linear.source.nan_to_num(0, 0, 0) + gain * later + rate * self.last
        self.last = torch.linalg.solve((gain + rate) * torch.eye(len(right)) - generator, right)
        self.last[0] *= not problem.endless
        return self.last

    def heights(self, t: Tensor, v: Tensor, linear: LinearEquation) -> Heights:
        gradient, hessian, value, *_ = self.derivatives(t, v)
        assert value is not None
        height = (
            dot(linear.drift, gradient[:, None]) + linear.source - linear.discount * value[:, None]
        )
        if hessian is not None:
            height = height + (hessian[:, None] @ linear.sigma * linear.sigma).sum((2, 3)) / 2
        rates = self._spending(linear.drift, linear.sigma)
        return height, rates, 0 * rates[:, 0] + self.limit / self.equation.effective_horizon

    def tame(self, a: Tensor) -> Tensor:
        """Free actions by median regression, for the polynomial's errors may leave H no minimum."""
        if (actions := self.equation.problem.actions).bounded:
            return a
        design, logarithms = self._affine(self.x), self._logarithms(a)
        wanted = logarithms.take(a).T[..., None]
        weight = torch.ones_like(wanted)
        for _ in range(8):
            fitted = design @ torch.linalg.lstsq(weight * design, weight * wanted).solution
            miss = (wanted - fitted).abs()
            weight = (miss / (miss.median(1, True).values + 1e-300) + 0.1).rsqrt()
        free = torch.sub(*actions.bounding_box()).isinf()
        return actions.confine(torch.where(free, logarithms.undo(fitted[..., 0].T), a))

    def guess(self, first: Policy | None) -> Guess:
        """Its policy is affine in the chart, or its logarithm is."""
        problem, (values, policies, _) = self.equation.problem, self._march(first)
        gains = self.affine_fit @ (logarithms := self._logarithms(policies)).take(policies)

        def at(table: Tensor, t: Tensor, basis: Tensor) -> Tensor:
            rows = interpolation.linear(table.flatten(1).to(basis), self.level(t)[:, None])
            return (basis[:, None] @ rows.view(len(t), *table.shape[1:]))[:, 0]

        def policy(t: Tensor, x: Tensor) -> Choice:
            a = logarithms.undo(at(gains, t, self._affine(x.double())))
            return admitted(self.equation, t, x, a)

        def value(t: Tensor, x: Tensor) -> Tensor:
            return (problem.unit * at(values[..., None], t, self._basis(x.double()))[:, 0]).to(x)

        own, strategy = ClosedForm(lambda t, x: value(t, x) / problem.unit), None
        if problem.has_decisions:
            strategy = Strategy(self.options, own, partial(self._advantages, own))
        return Guess("a polynomial V", policy, value, strategy=strategy)

    def _penalties(self, t: Tensor, v: Tensor) -> Transitions:
        """Each way to act as a jump at a high rate, wherever it pays."""

        def value(_: Tensor, x: Tensor) -> Tensor:
            return self.between_nodes(v, x)

        ways = self.options.on_a_grid(t, self.x, value, self.cells)
        gaps = self.options.gaps_on_a_grid(t, self.x, ways, value, self.at_nodes(v))
        forced = self.options.forced(t, self.x, ways, gaps)
        ways = replace(ways, costs=ways.costs.nan_to_num(0, 0, 0))
        return ways.scaled(self.haste * self.options.rate * ((gaps < 0) + FORCED * forced.double()))

    def derivatives(self, t: Tensor, v: Tensor) -> Derivatives:
        """V's at the nodes. They are kept, since a search asks again for each coordinate."""
        if self._known is None or self._known[0] is not v:
            model = ClosedForm(lambda t, x: self._basis(x) @ v)
            self._known = v, model.derivatives_at(t, self.x, self.equation.problem.controls_noise)
        return self._known[1]

    def _march(self, first: Policy | None) -> Levels:
        """Fast spending drives paths out of the box, where a polynomial can grow without end.

        That shows as a V that never settles, and dwarfs the V of slower spending.
        """

        def spending(limit: float) -> Levels:
            self.limit, self.last, self.rate = limit, self.terminal(), self.least
            return self.march(first)

        problem, fast = self.equation.problem, spending(SPENDING)
        if fast.settled or not (problem.stationary and problem.domain.constrains):
            return fast
        slow = spending(SPENDING / 4)
        spreads = [self.at_nodes(levels.values[-1]).std() for levels in (fast, slow)]
        return slow if spreads[0] > 10 * spreads[1] else fast

    def _advantages(self, v: ClosedForm, t: Tensor, x: Tensor) -> Tensor:
        """It is too rough to time a stop, so paths stop only if nothing else ends them."""
        problem, found = self.equation.problem, -self.options.gaps(t, x, v).clamp(max=1e30)
        if problem.discount or not problem.stationary:
            found[:, self.options.ends_the_path] = -1
        return found

    def _logarithms(self, a: Tensor) -> Logarithms:
        """For the actions that they bring nearer to affine."""
        logs, design = Logarithms.of(a, self.chart), self._affine(self.x)
        fits = logs.undo(design @ (self.affine_fit @ logs.take(a))), design @ (self.affine_fit @ a)
        curved, straight = ((fit - a).abs().flatten(0, -2).mean(0) for fit in fits)
        return Logarithms(logs.least * (curved < straight))

    def _affine(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.chart.to_unit(x), (1, 0), value=1.0)

    def _basis(self, x: Tensor) -> Tensor:
        """Without the cubes, a concave utility would seem to rise again as its stock runs out."""
        unit, own = self.chart.to_unit(x), [self._dilated(k, x)[:, None] for k in DILATIONS]
        products = unit[:, self.pairs[0]] * unit[:, self.pairs[1]]
        cubes = unit[:, self.chart.stretched] ** 3
        return torch.cat([torch.ones_like(own[0]), *own, unit, cubes, products], 1)

    def _dilated(self, factor: float, x: Tensor) -> Tensor:
        problem, x = self.equation.problem, self.chart.from_unit(factor * self.chart.to_unit(x))
        return problem.terminal_cost(problem.domain.clip(x)) / self.size

    def _spending(self, drift: Tensor, sigma: Tensor) -> Tensor:
        """The rates (n, k, 2 · faces) at which drift and noise use up the depth below each face."""
        faces = self.chart.faces
        depths = (faces.depths(self.x) + self.chart.softening)[:, None]
        noise = sigma[:, :, faces.axes].square().sum(3) / depths.square()
        outflow = -drift[..., faces.axes] * faces.inwards / depths
        return torch.cat([outflow, noise.expand_as(outflow)], 2)
