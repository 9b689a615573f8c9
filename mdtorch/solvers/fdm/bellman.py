"""The Bellman equation on a grid, solved backwards from T."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import TABLE_ROWS, Hamiltonian
from mdtorch.control.mirror import minimise
from mdtorch.errors import DivergedError
from mdtorch.solvers.fdm import linear
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.solvers.fdm.stencil import Stencil


class Level:
    """The equation at one time: (gain + discount − Lᵘ) V = known + f."""

    def __init__(
        self, mesh: Mesh, stencil: Stencil, time: float, gain: float, known: Tensor
    ) -> None:
        self.problem, self.stencil, self.gain, self.known = mesh.problem, stencil, gain, known
        self.x = mesh.grid.nodes
        self.t = torch.full_like(known, time)
        t, points = self.t[stencil.cut_rows], stencil.cut_points
        self.edge = self.problem.exit_cost(t, points)
        if stencil.fenced.any():
            rise = mesh.fence.rise(t, self.x[stencil.cut_rows], points)
            self.edge = torch.where(stencil.fenced, rise, self.edge)
        if self.problem.roughness.rates:
            self.known = known + self._cost_between_nodes(mesh)

    def _cost_between_nodes(self, mesh: Mesh) -> Tensor:
        """What a jump in the running cost adds to a cell's mean, under the reference policy."""
        problem, t = self.problem, self.t
        usual = problem.usual_action(t, self.x)
        means = mesh.grid.cell_means(lambda x: problem.running_cost(t, x, usual), samples=8)
        return means - problem.running_cost(t, self.x, usual)

    def evaluate(self, policy: Choice, guess: Tensor) -> Tensor:
        return self._solve(*self.problem.coefficients(self.t, self.x, policy), guess)

    def _solve(self, drift: Tensor, cost: Tensor, guess: Tensor) -> Tensor:
        problem = self.problem
        system = self.stencil.system(
            drift, self.gain + problem.discount, self.known + cost, self.edge
        )
        dim = problem.domain.dim
        return linear.solve(*system, guess, direct=dim == 1 or (dim == 2 and problem.stationary))

    def hamiltonian(self, values: Tensor) -> Hamiltonian:
        return Hamiltonian.of(
            self.problem, self.t, self.x, self.stencil.gradient(values, self.edge)
        )

    def optimise(self, guess: Tensor, strict: bool) -> Tensor:
        """Policy iteration. It converges quadratically, so a small change ends it."""
        stationary, values = self.problem.stationary, guess
        for count in range(80 if stationary else 16):
            solved = self._solve(*self._greedy(values), values)
            size = (solved - solved.mean()).norm() + 1e-7 * solved.norm() + 1e-30
            change = float((solved - values).norm() / size)
            if change < (1e-6 if stationary else 1e-3):
                return solved
            # Where the grid hardly resolves a layer, the policy can cycle; averaging stops that.
            values = solved if count < (20 if stationary else 4) else (solved + values) / 2
        if strict and change > 0.01:
            raise DivergedError(
                f"policy iteration still changes the value by {change:.1%} at t = {self.t[0]:.3g}. "
                "Raise points or steps"
            )
        return values

    def _greedy(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The best action's drift and cost, in chunks so that a table of actions stays in cache."""
        problem, rows = self.problem, max(64, TABLE_ROWS // self.problem.actions.size)
        columns = self.t, self.x, self.stencil.gradient(values, self.edge)
        parts = [
            problem.coefficients(t, x, minimise(Hamiltonian.of(problem, t, x, slope), len(x)))
            for t, x, slope in zip(*(column.split(rows) for column in columns), strict=True)
        ]
        drift, cost = map(torch.cat, zip(*parts, strict=True))
        return drift, cost


def march(
    mesh: Mesh, solve_level: Callable[[int, Level, Tensor], Tensor]
) -> Iterator[tuple[Level, Tensor]]:
    """Yield each level with its values, which `solve_level(number, level, guess)` finds.

    Levels are numbered from 1 at the first step before T. Steps are BDF2 for the fitted scheme
    and implicit Euler for the paper's.
    """
    problem, x = mesh.problem, mesh.grid.nodes
    values = mesh.last_values()
    change, last_dt, stencil = torch.zeros_like(values), float("inf"), None
    for number in range(1, mesh.steps + 1):
        time = float(mesh.times[number])
        sigma = problem.diffusion(torch.full_like(values, time), x)
        if stencil is None or not torch.equal(sigma, stencil.sigma):
            stencil = Stencil(mesh.grid, sigma, mesh.fitted, problem.domain)
        dt = float("inf") if problem.stationary else float(mesh.times[number - 1]) - time
        growth = dt / last_dt if mesh.fitted and number > 1 else 0.0
        gain = (1 + 2 * growth) / (1 + growth) / dt
        level = Level(
            mesh, stencil, time, gain, gain * values + growth**2 / (1 + growth) / dt * change
        )
        solved = solve_level(number, level, values + growth * change)
        values, change, last_dt = solved, solved - values, dt
        yield level, values
