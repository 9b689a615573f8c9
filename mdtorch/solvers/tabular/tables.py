"""V, q and Z on a grid of cells, and the solution that reads them."""

from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains.chart import Chart
from mdtorch.problem import Task
from mdtorch.solution import Solution


class Cells:
    """Numbers each pair of a time step and one of binsᵈ boxes."""

    def __init__(self, task: Task, bins: int, steps: int) -> None:
        self.task, self.bins, self.steps = task, bins, steps
        self.count = steps * bins**task.domain.dim

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        index = (t / self.task.horizon * self.steps + 1e-3).long().clamp(0, self.steps - 1)
        boxes = ((self.task.domain.chart.to_unit(x) + 1) * (self.bins / 2)).long()
        for box in boxes.clamp(0, self.bins - 1).unbind(1):
            index = index * self.bins + box
        return index

    def centres(self) -> tuple[Tensor, Tensor]:
        domain = self.task.domain
        shape = self.steps, *[self.bins] * domain.dim
        step, *boxes = torch.unravel_index(torch.arange(self.count), shape)
        unit = (2 * torch.stack(boxes, 1) + 1) / self.bins - 1
        x = domain.clip(domain.chart.from_unit(unit.double()))
        return step * (self.task.horizon / self.steps), x.float()


class TabularSolution(Solution):
    kind = "tabular"
    advice = "The cells are too wide or too seldom visited; raise transitions, or use solver td."

    def __init__(self, cells: Cells, values: Tensor, duals: Tensor) -> None:
        super().__init__(cells.task)
        self.cells, self.values, self.duals = cells, values, duals

    def value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.values[self.cells(t, x)].to(x)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        return self.problem.actions.choose(self.duals[self.cells(t, x)].to(x))

    def reach(self) -> Chart:
        return self.problem.domain.chart

    def state(self) -> dict[str, Any]:
        sizes = {"bins": self.cells.bins, "steps": self.cells.steps}
        return sizes | {"values": self.values, "duals": self.duals}
