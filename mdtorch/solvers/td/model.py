"""The networks of the model-free solver."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Box, Choice, Finite, Product
from mdtorch.equation import Hamiltonian
from mdtorch.networks.actor import ActionBasis, Actor
from mdtorch.networks.mlp import MLP
from mdtorch.problem import Task
from mdtorch.solvers.td.landing import Combine, Landing
from mdtorch.support import dot, loops
from mdtorch.training.model import Model


class AdvantageModel(Model):
    """V and the advantage rate q, each split into a part for carrying on and a part for exits.

    An exit is rare and costly, so its share of a TD error is nearly all noise. It is learned as
    a probability times a cost instead, and each of the two is a well-behaved regression.
    """

    exit_odds: Tensor  # the log-odds of an exit over all the experience; −inf before the first
    levels: Tensor  # what V has at each step, beyond the network

    def __init__(self, task: Task, blueprint: dict[str, Any]) -> None:
        super().__init__(blueprint, blueprint["eta"])
        task = cropped(task)
        self.task, self.dt = task, blueprint["dt"]
        self.cost_level, self.cost_scale = blueprint["cost_level"], blueprint["cost_scale"]
        self.basis, self.exit_basis = ActionBasis(task.actions), ActionBasis(task.actions, 2)
        width, depth = blueprint["value"]
        inputs = self.features(*task.examples()[:2]).shape[1]
        self.carrying_on = MLP(inputs, width, depth, outputs=3 + self.basis.size)
        terms, wall_step = 1 + self.exit_basis.size, blueprint["wall_step"]
        varying = terms if isinstance(task.actions, Finite) else 1 + task.actions.dim
        self.landing = Landing(task.domain, inputs, terms, varying) if wall_step else None
        self.exit_chance = MLP(2, 0, 0, 1) if wall_step else MLP(inputs, 10, 2, outputs=terms)
        self.exit_cost = MLP(inputs, 8, 2, outputs=1 + self.exit_basis.size)
        self.actor = Actor(task.actions, inputs, 16, 2)
        self.register_buffer("exit_odds", torch.tensor(-math.inf))
        levels = torch.zeros(round(task.horizon / self.dt))
        self.register_buffer("levels", levels)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        domain, left = self.task.domain, (1 - t / self.task.horizon)[:, None]
        later = (left * (self.task.horizon / self.dt) - 1).clamp(min=0)  # steps after this one
        wall = domain.walls(x).clamp(min=0).prod(-1, keepdim=True)
        clocks = [left, later / (later + 1), later / (later + 4)]
        if wall_step := self.blueprint["wall_step"]:  # V has a layer, a step or two deep
            clocks.append((-domain.walls(x).clamp(min=0).amin(1, True) / wall_step).exp())
        unit = domain.chart.to_unit(domain.clip(x))
        if periodic := list(domain.periodic_axes):
            angles = math.pi * unit[:, periodic]
            unit = torch.cat([unit * (~domain.periodic).to(x), angles.sin(), angles.cos()], 1)
        return torch.cat([2 * unit, 2 * torch.cat([wall, *clocks], 1) - 1], 1)

    def value_and_advantage(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """If the episode carries on: V, and the coefficients of q · dt in the action's basis."""
        output = self.carrying_on(features)
        # One output is a gain, since V steepens a hundredfold in the last steps before T.
        scaled = (6 * (output[:, :1] / 3).tanh()).exp() * output[:, 2:]
        value = self.cost_level + 0.1 * self.cost_scale * (output[:, 1] + scaled[:, 0])
        return value, 0.03 * self.cost_scale * scaled[:, 1:]

    def level(self, t: Tensor) -> Tensor:
        step = (t / self.dt + 1e-3).long().clamp(0, len(self.levels) - 1)
        return self.levels.to(t)[step]

    def exit_log_odds(self, x: Tensor, features: Tensor) -> Callable[[Combine], Tensor]:
        if self.landing is None:
            coefficients = 4 * self.exit_chance(features)
            return lambda at: at(coefficients) + self.exit_odds
        overshoot = self.landing.overshoot(x, features)

        def log_odds(at: Combine) -> Tensor:
            """Those of a normal law, and a correction that the exits themselves teach."""
            z = overshoot(at)
            near = (z / 4).tanh().flatten()[:, None]
            correction = self.exit_chance(torch.cat([near, near.square()], 1)).view_as(z)
            return z * (1.6 + 0.07 * z.square()) + correction

        return log_odds

    def exit_charge(self, features: Tensor) -> Tensor:
        """The cost of an exit beyond `cost_level`: a constant, and coefficients in `exit_basis`."""
        return self.cost_scale * self.exit_cost(features)

    def value(self, t: Tensor, x: Tensor, first: Choice | None = None) -> Tensor:
        """Of the actor's policy, or of another `first` step and then that."""
        features = self.features(t, x)
        usual = self.actor(features).primal.to(x)
        value, advantage = self.value_and_advantage(features)
        value = value + self.level(t)
        risk, primal = self._exit_risk(t, x, features, value), usual
        if first is not None:
            primal = first.primal.to(x)
            value = value + dot(advantage, self.basis.mean(primal) - self.basis.mean(usual))
        if isinstance(self.task.actions, Finite):
            return value + (risk(None) * primal).sum(-1)
        return value + risk(primal)[:, 0]

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        """q is the Hamiltonian up to a term without the action, which no mirror step sees."""
        task, features = self.task, self.features(t, x)
        value, advantage = self.value_and_advantage(features)
        risk = self._exit_risk(t, x, features, value + self.level(t))

        def rate(a: Tensor | None) -> Tensor:
            return (self.basis.combine(advantage, a) + risk(a)) / self.dt

        learned = rate(None) if isinstance(task.actions, Finite) else lambda a: rate(a)[:, 0]
        flat = x.new_zeros(task.actions.size)
        return Hamiltonian(task.actions, learned, flat, task.tau, task.reference(t, x))

    def _exit_risk(self, t: Tensor, x: Tensor, features: Tensor, value: Tensor) -> Any:
        """As a function of the action: the chance of an exit, times what it costs beyond V."""
        exposed = t < self.task.horizon - 1.5 * self.dt  # the last step ends either way
        if reach := self.blueprint.get("exit_reach"):
            exposed = exposed & (self.task.domain.walls(x).amin(1) < reach)
        rows = slice(None) if loops.tracing() else exposed.nonzero()[:, 0]
        log_odds = self.exit_log_odds(x[rows], features[rows])
        charge = self.exit_charge(features[rows])

        def risk(a: Tensor | None) -> Tensor:
            def at(coefficients: Tensor) -> Tensor:
                own = None if a is None else a[rows]
                return coefficients[:, :1] + self.exit_basis.combine(coefficients[:, 1:], own)

            found = log_odds(at).sigmoid() * (at(charge) + (self.cost_level - value[rows, None]))
            if isinstance(rows, slice):
                return found * exposed[:, None]
            return found.new_zeros(len(x), found.shape[1]).index_copy(0, rows, found)

        return risk


def cropped(task: Task) -> Task:
    """Without the actions beyond a box, where a learned advantage need not have a minimum."""
    if task.actions.bounded:
        return task
    task = copy.copy(task)
    task.actions = _bounded(task.actions)
    return task


def _bounded(actions: ActionSet) -> ActionSet:
    if isinstance(actions, Product):
        return Product([_bounded(factor) for factor in actions.factors])
    return actions if actions.bounded else Box(*actions.typical_box())
