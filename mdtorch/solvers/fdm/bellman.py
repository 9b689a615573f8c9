"""The Bellman equation on a grid, solved backwards from T."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self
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
from mdtorch.equation.game import Game
from mdtorch.errors import DivergedError
from mdtorch.grid import linear
from mdtorch.grid.arms import Arms
from mdtorch.grid.howard import Round, policy_iteration
from mdtorch.grid.jumps import TransitionMatrix
from mdtorch.grid.linear import System
from mdtorch.grid.obstacles import Obstacles
from mdtorch.grid.stencil import Stencil
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.support import ValueFunction, caps, slices

PSEUDO_RATE = 1e-3  # per typical time: the discount that makes an average's equations regular
UNSETTLED = 0.01  # A change in the last round that leaves no answer.


class Limits(NamedTuple):
    """Those of policy iteration. It converges quadratically, so a small change ends it."""

    tolerance: float
    rounds: int
    averaged_from: int


IN_A_STEP = Limits(tolerance=1e-3, rounds=16, averaged_from=4)
WITHOUT_A_HORIZON = Limits(tolerance=1e-6, rounds=80, averaged_from=20)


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
        needs_an_anchor = self.problem.controls.present and not self.problem.bounded
        self._anchor = mesh.first_policy(self.t) if needs_an_anchor else None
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
        """The fixed point of policy iteration. If `strict`, one that is not reached is an error."""
        problem = self.problem
        limits = WITHOUT_A_HORIZON if problem.stationary else IN_A_STEP
        is_nonlinear = problem.controls.present or problem.intervenes or not self.equation.is_linear
        takes_one_round = not (is_nonlinear or problem.endless)
        changes = [0.0]

        def has_settled(last: Round) -> bool:
            if not self._acts_in_full:
                return False
            changes.append(self._change(last))
            return takes_one_round or changes[-1] < limits.tolerance

        def may_cycle(last: Round) -> bool:
            return self._acts_in_full and last.number >= limits.averaged_from

        rounds = caps.rounds("policy iteration", limits.rounds)
        values, _ = policy_iteration(values, improve, self._solve, has_settled, rounds, may_cycle)
        if strict and not takes_one_round and changes[-1] > UNSETTLED:
            raise DivergedError(
                f"policy iteration still changes the value by {changes[-1]:.1%} at "
                f"t = {self.t[0]:.3g}. {self.mesh.remedy}"
            )
        return values

    @property
    def _acts_in_full(self) -> bool:
        """Whether any obstacles are past their penalty's first, gentle rounds."""
        return self._obstacles is None or self._obstacles.exact

    def _change(self, last: Round) -> float:
        """That of V in a round, relative to V's spread."""
        solved = last.after
        sizes = self.mesh.grid.sizes(solved)
        mean = (solved / sizes**2).sum() / (1 / sizes**2).sum()
        spread = ((solved - mean) / sizes).norm() + 1e-7 * (solved / sizes).norm()
        spread += 1e-3 * (self.mesh.scales.value / sizes).norm()
        return float(((solved - last.before) / sizes).norm() / spread)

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
            self._jumps = self.mesh.jumps(self.t, policy)
        if jumps := self._jumps:
            reaction, source = reaction + jumps.outflow, source + jumps.source
        moves, right, diagonal = self.stencil.system(local.drift, reaction, source, edge)
        direct = self.mesh.grid.thickness <= 1 + problem.stationary
        system = System(moves, jumps.over(diagonal) if jumps else None, right)
        if self._obstacles:
            system = self._obstacles.impose(self.t, guess, system, diagonal)
        solved = linear.solve(system, guess, self.mesh.grid.sizes(guess), direct)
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
        may_be_rough = traits.weak_boundary or (self.problem.stationary and traits.is_exact)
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

        if game := self.equation.game:
            self._upwinded = _saddle_among(game, options, height)
        else:
            self._upwinded = _lowest(options, height)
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
                rise = self.mesh.rise(t, self.x[arms.cut_rows], points)
                edge = torch.where(artificial, rise, edge)
            self._edges[arms] = edge
        return self._edges[arms]

    def _cost_between_nodes(self) -> Tensor:
        """What a jump in the running cost adds to a cell's mean, under the reference policy."""
        problem, t = self.problem, self.t
        usual = problem.reference_action(t, self.x)

        def cost(x: Tensor) -> Tensor:
            copies = len(x) // len(t)
            return problem.running_cost(t.repeat(copies), x, usual.repeat(copies, 1))

        return self.mesh.grid.cell_means(cost, samples=8) - cost(self.x)


def _lowest(options: list[Choice], height: Callable[[Choice], Tensor]) -> Choice:
    """The option of the least height at each node."""
    best = torch.stack(list(map(height, options))).argmin(0)
    rows = best, torch.arange(len(best))
    return Choice(*(torch.stack(parts)[rows] for parts in zip(*options, strict=True)))


def _saddle_among(game: Game, options: list[Choice], height: Callable[[Choice], Tensor]) -> Choice:
    """The adversary's best reply to the last option, and the controller's best against that.

    The options differ by the order of the spacing, so one turn for each player is enough.
    """
    replies = [game.pair.swapped(options[-1], option) for option in options]
    reply = _lowest(replies, lambda choice: -height(choice))
    return _lowest([game.pair.swapped(option, reply) for option in options], height)


def march(mesh: Mesh, solve_level: Callable[..., Tensor]) -> Iterator[tuple[Level, Tensor]]:
    """Yield each level with its values, which `solve_level(number, level, guess)` finds.

    Levels are numbered from 1 at the first step before T. Steps are BDF2 for the fitted scheme
    and implicit Euler for the paper's.
    """
    problem, values = mesh.problem, mesh.last_values
    change, last_dt, level = torch.zeros_like(values), float("inf"), None
    for number in range(1, len(mesh.levels)):
        time = float(mesh.times[number])
        if level and number in mesh.levels.before_dates:
            values = mesh.before_a_date(time, values)
            last_dt = float("inf")  # The next step knows nothing of those after the date.
            yield level, values
            continue
        dt = float("inf") if problem.stationary else float(mesh.times[number - 1]) - time
        growth = dt / last_dt if mesh.fitted and number > 1 else 0.0
        level = Level(mesh, time, *linear.bdf2(dt, growth, values, change), level)
        solved = solve_level(number, level, values + growth * change)
        values, change, last_dt = solved, solved - values, dt
        yield level, values
