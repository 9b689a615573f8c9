"""The Bellman equation on a grid, solved backwards from T."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import (
    FIXED,
    TABLE_ROWS,
    Derivatives,
    Expansion,
    Hamiltonian,
    LinearEquation,
    minimise,
)
from mdtorch.errors import DivergedError
from mdtorch.solvers.fdm import linear
from mdtorch.solvers.fdm.arms import Arms
from mdtorch.solvers.fdm.jumps import TransitionMatrix
from mdtorch.solvers.fdm.linear import System
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.obstacles import Obstacles
from mdtorch.solvers.fdm.stencil import Stencil
from mdtorch.support import ValueFunction, caps, slices

PSEUDO_RATE = 1e-3  # per typical time: the discount that makes an average's equations regular


class Level:
    """The equation at one time: (gain + discount − Lᵘ) V = known + f − λ."""

    def __init__(self, mesh: Mesh, t: float, gain: float, known: Tensor, last: Self | None) -> None:
        self.mesh, self.problem, self.gain, self.known = mesh, mesh.problem, gain, known
        self.equation = mesh.equation
        self.t, self.x, self.ergodic_cost = torch.full_like(known, t), mesh.grid.nodes, 0.0
        self._edges: WeakKeyDictionary[Arms, Tensor] = WeakKeyDictionary()
        self._policy: Choice | None = last._policy if last else None
        self._upwinded: Choice | None = None
        self._jumps: TransitionMatrix | None = None
        self._obstacles: Obstacles | None = last._obstacles if last else mesh.obstacles()
        if self._obstacles:
            self._obstacles.begin_level(gain)
        stencil = last.stencil if last else None
        if stencil is None or not self.problem.controls_noise:
            stencil = self._stencil(self.equation.typical_sigma(self.t, self.x), stencil)
        self.stencil: Stencil = stencil
        self._anchor = None if self.problem.bounded else mesh.first_policy(self.t)
        if self.equation.traits.discontinuous_coefficients:
            self.known = known + self._cost_between_nodes()

    def evaluate(self, policy: Choice, guess: Tensor) -> Tensor:
        """A policy's value, if it acts at the best times."""
        if self._obstacles:
            return self._iterate(guess, lambda _: policy, strict=False)
        return self._policy_value(policy, guess)

    def hamiltonian(self, values: Tensor) -> Hamiltonian:
        return self._hamiltonian_for(self._derivatives(values))

    def _hamiltonian_for(self, v: Derivatives) -> Hamiltonian:
        hamiltonian = self.equation.hamiltonian(self.t, self.x, v)
        if (anchor := self._anchor) is None:
            return hamiltonian

        def admit(choice: Choice) -> Choice:
            choice = hamiltonian.admit(choice)
            if not self.problem.actions.bounded:  # Otherwise H has a minimum for any V.
                choice = self.mesh.trust(self.t, self.x, choice, anchor)
            return anchor.where(self.mesh.held, choice)

        return replace(hamiltonian, admit=admit)

    def optimise(self, guess: Tensor, strict: bool, coarser: ValueFunction | None = None) -> Tensor:
        """The optimal values. It starts from those of a `coarser` grid, if one is given."""
        first = self.mesh.boundary.guess
        if coarser:
            guess = coarser(self.t, self.x)
        elif self.problem.stationary and first:  # Its V is too rough to be greedy for.
            guess = self._policy_value(first.policy(self.t, self.x), guess)
        return self._iterate(guess, self._greedy, strict)

    def _policy_value(self, policy: Choice, guess: Tensor) -> Tensor:
        for _ in range(3 if self.problem.endless or not self.equation.is_linear else 1):
            guess = self._solve(guess, policy)
        return guess

    def _iterate(self, values: Tensor, improve: Callable[[Tensor], Choice], strict: bool) -> Tensor:
        """Policy iteration. It converges quadratically, so a small change ends it."""
        problem, stationary, change = self.problem, self.problem.stationary, 0.0
        for count in caps.rounds("policy iteration", 80 if stationary else 16):
            solved = self._solve(values, improve(values))
            if self._obstacles and not self._obstacles.exact:
                values = solved
                continue
            sizes = self._sizes(solved)
            mean = (solved / sizes**2).sum() / (1 / sizes**2).sum()
            size = ((solved - mean) / sizes).norm() + 1e-7 * (solved / sizes).norm()
            size += 1e-3 * (self.mesh.scales.value / sizes).norm()
            change = float(((solved - values) / sizes).norm() / size)
            exact = self.equation.is_linear and not (problem.has_choices or problem.endless)
            if exact or change < (1e-6 if stationary else 1e-3):
                return solved
            # Where the grid hardly resolves a layer, the policy can cycle; averaging stops that.
            values = solved if count < (20 if stationary else 4) else (solved + values) / 2
        if strict and change > 0.01:
            raise DivergedError(
                f"policy iteration still changes the value by {change:.1%} at t = {self.t[0]:.3g}. "
                + self.mesh.remedy
            )
        return values

    def _solve(self, guess: Tensor, policy: Choice) -> Tensor:
        problem = self.problem
        local = self._local_part(policy, guess)
        if problem.controls_noise:
            self.stencil = self._stencil(local.sigma, self.stencil)
        inverse_step = PSEUDO_RATE / self.mesh.scales.time * problem.endless
        reaction = self.gain + local.discount + inverse_step
        source = self.known + local.source + inverse_step * guess - self.ergodic_cost
        edge = self._edge(self.stencil.arms)
        if self._jumps is None or self.problem.controls_jumps:
            self._jumps = TransitionMatrix.of(self.mesh, self.t, policy)
        if jumps := self._jumps:
            reaction, source = reaction + jumps.outflow, source + jumps.source
        moves, right, diagonal = self.stencil.system(local.drift, reaction, source, edge)
        direct = self.mesh.grid.thickness <= 1 + problem.stationary
        system = System(moves, jumps.over(diagonal) if jumps else None, right)
        if self._obstacles:
            system = self._obstacles.impose(self.t, guess, system, diagonal)
        solved = linear.solve(system, guess, self._sizes(guess), direct)
        if not problem.endless:
            return solved
        lift = float((solved - guess).median())
        self.ergodic_cost += inverse_step * lift
        return solved - lift

    def _greedy(self, values: Tensor) -> Choice:
        """In chunks, so that a table of actions stays in cache."""
        n = len(values)
        if not self.problem.controls.present:
            return self.problem.reference(self.t, self.x).expand(n)
        if self._needs_upwind_actions:
            return self._upwind(values)
        if self._anchor or self.problem.controls_jumps:
            self._policy = minimise(self.hamiltonian(values), n, guess=self._policy or self._anchor)
            return self._policy
        v, parts = self._derivatives(values), []
        for rows in slices(n, max(64, TABLE_ROWS // self.problem.actions.size)):
            hamiltonian = self.equation.hamiltonian(self.t[rows], self.x[rows], v.rows(rows))
            parts.append(minimise(hamiltonian, len(self.x[rows])))
        return Choice(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def _needs_upwind_actions(self) -> bool:
        """Whether V may be too rough for central differences, along an axis with no noise.

        It may be after rough data, or without a horizon, where no earlier step holds it. That
        takes several minima of H for one, so in the second case they have to be exact.
        """
        traits = self.equation.traits
        may_be_rough = traits.weak_boundary or bool(self.problem.stationary and traits.structure)
        return traits.degenerate_axis and may_be_rough and not self.problem.controls_noise

    def _upwind(self, values: Tensor) -> Choice:
        """With no noise to smooth it V may kink or jump, and a central difference would look across
        that. So the scheme itself picks among the actions that are greedy for one-sided ones.
        """
        stencil, v = self.stencil, self._derivatives(values)
        rises = stencil.arms.rises(values, self._edge(stencil.arms))
        sides = (v._replace(gradient=one) for one in stencil.one_sided_gradients(rises))
        options = [minimise(self._hamiltonian_for(one), len(values)) for one in sides]
        options += [self._upwinded] if self._upwinded else []

        def height(choice: Choice) -> Tensor:
            local = self._local_part(choice, values)
            expansion = Expansion(values, generator=stencil.apply(local.drift, rises))
            if v.function:
                jumps = self.equation.transitions(self.t, self.x, choice, FIXED)
                local = replace(local, transitions=jumps)
                expansion = expansion._replace(after=jumps.values_after(v.function, self.t, self.x))
            return local.residual(expansion)

        best = torch.stack(list(map(height, options))).argmin(0), torch.arange(len(values))
        self._upwinded = Choice(*(torch.stack(parts)[best] for parts in zip(*options, strict=True)))
        return self._upwinded

    def _local_part(self, policy: Choice, values: Tensor) -> LinearEquation:
        """The policy's local equation. A σ that no action moves is already in the stencil."""
        with_sigma = self.problem.controls_noise
        return self.equation.local_part(self.t, self.x, policy, values, with_sigma=with_sigma)

    def _derivatives(self, values: Tensor) -> Derivatives:
        if compass := self.mesh.compass:
            v = Derivatives(*compass.derivatives(values, self._edge(compass)), values)
        else:
            gradient = self.stencil.gradient(values, self._edge(self.stencil.arms))
            v = Derivatives(gradient, value=values)
        if not self.problem.controls_jumps:
            return v
        return self.equation.with_values_elsewhere(v, self.t, self.x, self.mesh.interpolant(values))

    def _stencil(self, sigma: Tensor, before: Stencil | None) -> Stencil:
        if before is not None and torch.equal(sigma, before.sigma):
            return before
        return Stencil(self.mesh.grid, sigma, self.mesh.fitted, before)

    def _edge(self, arms: Arms) -> Tensor:
        if arms not in self._edges:
            t, points, artificial = self.t[arms.cut_rows], arms.cut_points, arms.artificial
            absorbs = self.problem.domain.absorbs
            edge = self.equation.boundary_value(t, points, terminal=False) if absorbs else 0 * t
            if artificial.any():
                rise = self.mesh.boundary.rise(t, self.x[arms.cut_rows], points) / self.problem.unit
                edge = torch.where(artificial, rise, edge)
            self._edges[arms] = edge
        return self._edges[arms]

    def _sizes(self, values: Tensor) -> Tensor:
        """What an error at each node is set against, where V runs over decades."""
        if self.mesh.grid.chart.linear or not (typical := values.abs().median()):
            return torch.ones_like(values)
        return values.abs() + typical

    def _cost_between_nodes(self) -> Tensor:
        """What a jump in the running cost adds to a cell's mean, under the reference policy."""
        problem, t = self.problem, self.t
        usual = problem.reference_action(t, self.x)
        means = self.mesh.grid.cell_means(lambda x: problem.running_cost(t, x, usual), samples=8)
        return means - problem.running_cost(t, self.x, usual)


def march(mesh: Mesh, solve_level: Callable[..., Tensor]) -> Iterator[tuple[Level, Tensor]]:
    """Yield each level with its values, which `solve_level(number, level, guess)` finds.

    Levels are numbered from 1 at the first step before T. Steps are BDF2 for the fitted scheme
    and implicit Euler for the paper's.
    """
    problem, values = mesh.problem, mesh.last_values
    change, last_dt, level = torch.zeros_like(values), float("inf"), None
    for number in range(1, mesh.steps + 1):
        time = float(mesh.times[number])
        dt = float("inf") if problem.stationary else float(mesh.times[number - 1]) - time
        growth = dt / last_dt if mesh.fitted and number > 1 else 0.0
        level = Level(mesh, time, *linear.bdf2(dt, growth, values, change), level)
        solved = solve_level(number, level, values + growth * change)
        values, change, last_dt = solved, solved - values, dt
        yield level, values
