"""A solution held in tables."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.fdm import interpolation
from mdtorch.fdm.mesh import Mesh
from mdtorch.hamiltonian import Hamiltonian
from mdtorch.mirror import minimise
from mdtorch.problem import Problem
from mdtorch.scales import Scales
from mdtorch.solution import Solution


class GridSolution(Solution):
    """Without a `policy` table (steps, nodes, size), the policy is greedy for the value."""

    kind = "fdm"
    precision = torch.float64

    def __init__(self, mesh: Mesh, table: Tensor, policy: Tensor | None = None) -> None:
        super().__init__(mesh.problem)
        # Rounding would swamp the second differences of a very fine grid, whose table is small.
        fine = mesh.problem.domain.dim == 1 or mesh.problem.stationary
        self.mesh, self.table, self.policy = mesh, table.double() if fine else table.float(), policy
        padded = interpolation.pad(self.table).view(-1, *mesh.grid.shape)
        self._spline = interpolation.spline_coefficients(padded)

    def value_at(self, t: Tensor, x: Tensor) -> Tensor:
        mesh = self.mesh
        place = torch.cat([mesh.level(t)[:, None] + 1, mesh.grid.coordinates(x)], 1)
        return mesh.data(t, x) + mesh.mask(x) * interpolation.spline(self._spline, place)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        mesh = self.mesh
        if self.policy is None:
            return minimise(Hamiltonian.of(mesh.problem, t, x, self.slope_at(t, x)), x.shape[0])
        # A level's policy holds until the next level, so stack the levels along the first axis.
        level = (mesh.level(t) - 1e-4).floor().clamp(0, mesh.steps - 1)
        place = mesh.grid.coordinates(x.double())
        place = torch.cat([place[:, :1] + (level * mesh.grid.shape[0])[:, None], place[:, 1:]], 1)
        table = self.policy.view(-1, *mesh.grid.shape[1:], self.policy.shape[-1])
        lifted = self.problem.actions.lift(interpolation.linear(table, place).float())
        return Choice(lifted.dual.to(x), lifted.primal.to(x))

    def state(self) -> dict[str, Any]:
        mesh = self.mesh
        return {
            "mesh": {"points": mesh.grid.points, "steps": mesh.steps, "fitted": mesh.fitted},
            "scales": dataclasses.asdict(mesh.scales),
            "table": self.table,
            "policy": self.policy,
        }


def restore(problem: Problem, state: dict[str, Any]) -> GridSolution:
    mesh = Mesh(problem, Scales(**state["scales"]), **state["mesh"])
    return GridSolution(mesh, state["table"], state["policy"])
