"""A solution held in tables."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains.chart import Chart
from mdtorch.equation import Derivatives, Expansion, acting_on
from mdtorch.grid import forward
from mdtorch.grid.truncated import grid_over
from mdtorch.solution import Solution
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.support import ValueFunction, calculus, dot, interpolation

FEWEST_CELLS = 4


class GridSolution(Solution):
    """Without a `policy` table (steps, nodes, size), the policy is greedy for the value."""

    kind = "fdm"
    precision = torch.float64

    def __init__(
        self, mesh: Mesh, table: Tensor, policy: Tensor | None = None, average: float = 0.0
    ) -> None:
        super().__init__(mesh.problem)
        # Rounding would swamp the second differences of a very fine grid, whose table is small.
        fine = mesh.problem.domain.dim == 1 or mesh.problem.stationary
        self.mesh, self.table, self.policy = mesh, table.double() if fine else table.float(), policy
        self.equation = acting_on(mesh.equation, self, self.choice_and_gradient_at)
        self._average = average * mesh.problem.average
        self._nodal = [1 + axis for axis in mesh.problem.domain.discrete]
        self._spline = mesh.levels.by_stage(self._spline_through, self.table)

    @property
    def advice(self) -> str:
        return self.mesh.remedy

    @property
    def advice_on_lag(self) -> str | None:
        return None if self.policy is None else "Raise iterations."

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        place = self._place(t, self._within_reach(x))
        return self.mesh.assemble(t, x, *interpolation.spline(self._spline, place, 0, self._nodal))

    def ergodic_cost(self) -> float:
        return self._average

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        x = self._within_reach(x)
        tangent, lacking = self._expand(t, x, order=1 + hessian)
        if not hessian:
            value, gradient = calculus.value_and_gradient(lambda x: tangent(t, x), x)
            return Derivatives(gradient, value=value)
        value, gradient, rest = calculus.with_hessian(lambda x: tangent(t, x), x)
        return Derivatives(gradient, rest + lacking[0], value)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        tangent, hessians = self._expand(t, x, order=1 if self.mesh.follows_paths else 2)
        value, generator = calculus.value_and_generator(tangent, t, x, drift, sigma)
        for hessian in hessians:
            generator = generator + dot((sigma @ sigma.mT).flatten(1), hessian.flatten(1)) / 2
        return Expansion(value, generator, self._average)

    def choice_and_gradient_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        if self.policy is not None:
            return super().choice_and_gradient_at(t, x)
        v = self.equation.derivatives(self, t, x)
        return self.equation.greedy(t, x, v), v.gradient

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        mesh = self.mesh
        if not self.problem.controls.present:
            return self.problem.reference(t, x).expand(x.shape[0])
        if self.policy is None:
            return self.choice_and_gradient_at(t, x)[0]
        # A level's policy holds until the next level, so stack the levels along the first axis.
        level = (mesh.levels.level(t) - 1e-4).floor().clamp(0, len(self.policy) - 1)
        place = mesh.grid.coordinates(self._within_reach(x.double()))
        place = torch.cat([place[:, :1] + (level * mesh.grid.shape[0])[:, None], place[:, 1:]], 1)
        table = self.policy.view(-1, *mesh.grid.shape[1:], self.policy.shape[-1])
        lifted = self.problem.actions.lift(interpolation.linear(table, place).float())
        return self.equation.admit(t, x, lifted.to(x))

    def forward_equation(
        self,
        times: Sequence[float],
        start: Callable[[int], Tensor],
        resolution: forward.Resolution = forward.USUAL,
    ) -> list[forward.Masses] | None:
        mesh = self.mesh
        domain = self.problem.domain
        cells = max(mesh.grid.points - 1, forward.cells_wanted(domain, times))
        grid = grid_over(
            domain, max(cells // resolution.coarsening, FEWEST_CELLS) + 1, mesh.boundary.margin
        )
        return forward.laws(
            mesh.equation, grid, self.choice_at, start, times, resolution, mesh.fitted
        )

    def reach(self) -> Chart:
        return self.mesh.grid.chart

    def artificial_boundary(self) -> Chart:
        return self.mesh.grid.chart

    def covers(self, x: Tensor) -> Tensor:
        """Beyond the grid V is flat, and its residual there says nothing of its error within."""
        return self.reach().within(self.problem.domain.clip(x), 1.001)

    def state(self) -> dict[str, Any]:
        mesh = self.mesh
        sizes = {"points": mesh.grid.points, "steps": mesh.steps, "margin": mesh.boundary.margin}
        return {
            "mesh": sizes | {"fitted": mesh.fitted, "follows_paths": mesh.follows_paths},
            "scales": dataclasses.asdict(mesh.scales),
            "traits": mesh.equation.traits.record(),
            "table": self.table,
            "policy": self.policy,
            "average": self._average,
        }

    def _place(self, t: Tensor, x: Tensor) -> Tensor:
        level = self.mesh.levels.level(t, padding=1)
        return torch.cat([level[:, None], self.mesh.grid.coordinates(x)], 1)

    def _spline_through(self, table: Tensor) -> Tensor:
        padded = interpolation.pad(table).view(-1, *self.mesh.grid.shape)
        return interpolation.spline_coefficients(padded, self._nodal)

    def _within_reach(self, x: Tensor) -> Tensor:
        chart = self.reach()
        return x if self.problem.domain.bounded else x.clamp(chart.low.to(x), chart.high.to(x))

    def _expand(self, t: Tensor, x: Tensor, order: int) -> tuple[ValueFunction, list[Tensor]]:
        """V with the spline replaced by its tangent planes, and the part of ∇²V that they lack.

        Autograd is several times faster through those planes than through the spline.
        """
        centre = self._place(t, self._within_reach(x)).detach()
        height, gradient, *higher = interpolation.spline(self._spline, centre, order, self._nodal)

        def tangent(t: Tensor, x: Tensor) -> Tensor:
            move = self._place(t, self._within_reach(x)) - centre
            return self.mesh.assemble(t, x, height + dot(gradient, move))

        if not higher:
            return tangent, []
        cells = self.mesh.grid.cells(x)[0]
        scale = self.mesh.mask(x)[:, None, None] * cells[:, None] * cells[..., None]
        return tangent, [higher[0][:, 1:, 1:] * scale]
