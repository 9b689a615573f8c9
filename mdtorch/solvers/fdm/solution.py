"""A solution held in tables."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.mirror import minimise
from mdtorch.domains import Domain
from mdtorch.solution import Solution
from mdtorch.solvers.fdm import interpolation
from mdtorch.solvers.fdm.mesh import Mesh
from mdtorch.support.calculus import ValueFunction, dot, generator, value_and_gradient


class GridSolution(Solution):
    """Without a `policy` table (steps, nodes, size), the policy is greedy for the value."""

    kind = "fdm"
    precision = torch.float64
    advice = "The grid is too coarse in time or in space; raise steps or points."

    def __init__(self, mesh: Mesh, table: Tensor, policy: Tensor | None = None) -> None:
        super().__init__(mesh.problem)
        # Rounding would swamp the second differences of a very fine grid, whose table is small.
        fine = mesh.problem.domain.dim == 1 or mesh.problem.stationary
        self.mesh, self.table, self.policy = mesh, table.double() if fine else table.float(), policy
        padded = interpolation.pad(self.table).view(-1, *mesh.grid.shape)
        self._spline = interpolation.spline_coefficients(padded)

    def value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.mesh.assemble(t, x, *interpolation.spline(self._spline, self._place(t, x)))

    def slope_at(self, t: Tensor, x: Tensor) -> Tensor:
        tangent, *_ = self._expand(t, x, order=1)
        return value_and_gradient(lambda x: tangent(t, x), x)[1]

    def generator_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        tangent, (hessian,) = self._expand(t, x, order=2)
        in_cells = sigma / self.mesh.grid.spacing.to(x)[:, None]
        bend = dot((in_cells @ in_cells.mT).flatten(1), hessian[:, 1:, 1:].flatten(1)) / 2
        return generator(tangent, t, x, drift, sigma) + self.mesh.mask(x) * bend

    def choice_and_slope_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        if self.policy is not None:
            return super().choice_and_slope_at(t, x)
        slope = self.slope_at(t, x)
        return minimise(Hamiltonian.of(self.mesh.problem, t, x, slope), x.shape[0]), slope

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        mesh = self.mesh
        if self.policy is None:
            return self.choice_and_slope_at(t, x)[0]
        # A level's policy holds until the next level, so stack the levels along the first axis.
        level = (mesh.level(t) - 1e-4).floor().clamp(0, mesh.steps - 1)
        place = self._coordinates(x.double())
        place = torch.cat([place[:, :1] + (level * mesh.grid.shape[0])[:, None], place[:, 1:]], 1)
        table = self.policy.view(-1, *mesh.grid.shape[1:], self.policy.shape[-1])
        lifted = self.problem.actions.lift(interpolation.linear(table, place).float())
        return Choice(lifted.dual.to(x), lifted.primal.to(x))

    def reach(self) -> Domain:
        return self.mesh.grid.domain

    def state(self) -> dict[str, Any]:
        mesh = self.mesh
        return {
            "mesh": {
                "points": mesh.grid.points,
                "steps": mesh.steps,
                "fitted": mesh.fitted,
                "margin": mesh.fence.margin,
            },
            "scales": dataclasses.asdict(mesh.scales),
            "table": self.table,
            "policy": self.policy,
        }

    def _place(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.mesh.level(t)[:, None] + 1, self._coordinates(x)], 1)

    def _coordinates(self, x: Tensor) -> Tensor:
        grid = self.mesh.grid
        return grid.coordinates(x if self.problem.domain.bounded else grid.domain.clip(x))

    def _expand(self, t: Tensor, x: Tensor, order: int) -> tuple[ValueFunction, list[Tensor]]:
        """V with the spline replaced by its tangent planes, and the higher derivatives left out.

        Autograd is several times faster through those planes than through the spline.
        """
        centre = self._place(t, x).detach()
        height, slope, *higher = interpolation.spline(self._spline, centre, order)

        def tangent(t: Tensor, x: Tensor) -> Tensor:
            return self.mesh.assemble(t, x, height + dot(slope, self._place(t, x) - centre))

        return tangent, higher
