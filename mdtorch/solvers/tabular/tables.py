"""V, q and Z on a grid of cells, their updates by the paper's Algorithm 3, and their solution."""

import math
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains.chart import Chart
from mdtorch.equation import TABLE_ROWS, Hamiltonian, explicit_step
from mdtorch.problem import Task
from mdtorch.simulation import Experience, Simulator
from mdtorch.solution import Solution
from mdtorch.solvers.tabular.settings import Settings

TABLES = ("values", "targets", "advantages", "duals")
ROUNDING = 1e-3  # Of a step, so that a time on the grid falls in the step that it begins.
# Of the mean advantage. It bounds the step of a policy that is already sure, and so has no spread.
LEAST_SPREAD = 0.01


class Cells:
    """Numbers each pair of a time step and one of binsᵈ boxes."""

    def __init__(self, task: Task, bins: int, steps: int) -> None:
        self.task = task
        self.bins = bins
        self.steps = steps
        self.count = steps * bins**task.domain.dim

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        index = (t / self.task.horizon * self.steps + ROUNDING).long().clamp(0, self.steps - 1)
        boxes = ((self.task.domain.chart.to_unit(x) + 1) * (self.bins / 2)).long()
        for box in boxes.clamp(0, self.bins - 1).unbind(1):
            index = index * self.bins + box
        return index

    def centres(self) -> tuple[Tensor, Tensor]:
        """The time at which each cell begins, and the state in its middle."""
        domain = self.task.domain
        shape = self.steps, *[self.bins] * domain.dim
        step, *boxes = torch.unravel_index(torch.arange(self.count), shape)
        coordinates = (2 * torch.stack(boxes, 1) + 1) / self.bins - 1
        x = domain.clip(domain.chart.from_unit(coordinates.double()))
        return step * (self.task.horizon / self.steps), x.float()


class TabularSolution(Solution):
    """V and Z, which are constant in each cell."""

    kind = "tabular"
    advice = "The cells are too wide or too seldom visited; raise transitions, or use solver td."
    differentiable = False
    other_advice = "The cells are too wide; raise bins, or use solver td."

    def __init__(self, cells: Cells, values: Tensor, duals: Tensor) -> None:
        super().__init__(cells.task)
        self.cells = cells
        self.values = values
        self.duals = duals

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.values[self.cells(t, x)].to(x)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        return self.problem.actions.choose(self.duals[self.cells(t, x)].to(x))

    def reach(self) -> Chart:
        return self.problem.domain.chart

    def state(self) -> dict[str, Any]:
        sizes = {"bins": self.cells.bins, "steps": self.cells.steps}
        return sizes | {"values": self.values, "duals": self.duals}


class Learner:
    """The tables of V, of its slowly moving targets, of the advantage rate q and of Z."""

    def __init__(self, simulator: Simulator, cells: Cells, settings: Settings) -> None:
        self.simulator = simulator
        self.cells = cells
        self.settings = settings
        self.t, self.x = cells.centres()
        shape = cells.count, simulator.actions.size
        self.values = torch.zeros(cells.count)
        self.targets = torch.zeros(cells.count)
        self.advantages = torch.zeros(shape)
        self.duals = simulator.reference(self.t, self.x).dual.expand(shape).clone()
        self.replay: Experience | None = None

    def behave(self, t: Tensor, x: Tensor) -> Tensor:
        """The number of an action at each point, drawn from the policy."""
        chances = self.duals[self.cells(t, x)].softmax(-1).cumsum(-1)
        drawn = torch.searchsorted(chances, torch.rand(len(t), 1))[:, 0]
        return drawn.clamp(max=chances.shape[1] - 1)

    def update(self, batch: Experience, progress: float) -> float:
        """The mean size of the TD errors, before one step of the critic and one of the actor."""
        settings = self.settings
        alpha, eta = (a + (b - a) * progress for a, b in (settings.alpha, settings.eta))
        cell = self.cells(batch.t, batch.x)
        error = self._td_errors(batch, cell)
        visited = self._critic_step(cell, batch.action, error, alpha)
        # In chunks, the rows of the tables stay in cache.
        for cells in visited.split(max(1, TABLE_ROWS // self.simulator.actions.size)):
            self._mirror_step(cells, eta)
        self.targets.lerp_(self.values, settings.polyak)
        return float(error.abs().mean())

    def _td_errors(self, batch: Experience, cell: Tensor) -> Tensor:
        """V + q dt − (the step's cost + the discounted V after it)."""
        dt = self.simulator.dt
        onward = self.targets[self.cells(batch.next_t, batch.next_x)] * ~batch.done
        target = batch.cost + self.settings.gamma * math.exp(-self.simulator.discount * dt) * onward
        return self.values[cell] + self.advantages[cell, batch.action] * dt - target

    def _critic_step(self, cell: Tensor, action: Tensor, error: Tensor, alpha: float) -> Tensor:
        """The cells that were visited, once V and q have each taken a step against the errors."""
        dt = self.simulator.dt
        actions = self.simulator.actions.size
        visited, mean_error = _means(cell, error)
        self.values[visited] -= alpha * mean_error
        entries, entry_error = _means(cell * actions + action, error)
        if self.settings.rule == "scaled":
            # What V has just absorbed is no longer q's to explain.
            owner = torch.searchsorted(visited, entries // actions)
            entry_error = (entry_error - alpha * mean_error[owner]) / dt**2
        self.advantages.view(-1)[entries] -= alpha * dt * entry_error
        return visited

    def _mirror_step(self, visited: Tensor, eta: float) -> None:
        simulator = self.simulator
        actions = simulator.actions
        rates = self.advantages.index_select(0, visited)
        policy: Choice = actions.choose(self.duals.index_select(0, visited))
        reference = simulator.reference(self.t[visited], self.x[visited])
        flat = torch.zeros(actions.size)
        hamiltonian = Hamiltonian(actions, rates, flat, simulator.tau, reference)
        step: Tensor | float = eta
        if self.settings.rule == "scaled":
            # Any V fits if q absorbs the difference. Centring q under the policy pins it.
            offset = hamiltonian(policy)
            self.advantages[visited] = centred = rates - offset[:, None]
            self.values[visited] += offset * simulator.dt
            spread = (policy.primal * centred.abs()).sum(-1) + LEAST_SPREAD * centred.abs().mean(-1)
            step = eta / (spread[:, None] + eta * simulator.tau + 1e-20)
        duals = explicit_step(hamiltonian, policy, step).dual
        self.duals[visited] = duals - duals.amax(-1, keepdim=True)


def _means(index: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Each index once, and the mean of its values. To add those up would overshoot."""
    unique, inverse, counts = index.unique(return_inverse=True, return_counts=True)
    return unique, values.new_zeros(len(unique)).index_add_(0, inverse, values) / counts
