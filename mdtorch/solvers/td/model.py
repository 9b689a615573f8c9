"""The networks of the model-free solver."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Box, Choice, Finite, Product
from mdtorch.equation import Hamiltonian
from mdtorch.networks import MLP, ActionBasis, Actor
from mdtorch.problem import Task
from mdtorch.solvers.td.landing import Combine, Landing
from mdtorch.support import dot, loops
from mdtorch.training import Model

# The small networks' widths and depths. Exits are too rare to pin down more weights.
EXIT_CHANCE_SIZES = 10, 2
EXIT_COST_SIZES = 8, 2
ACTOR_SIZES = 16, 2
# V and q·dt for a unit of output, in the size of an episode's cost. One step moves that little.
VALUE_SCALE = 0.1
ADVANTAGE_SCALE = 0.03
LOG_GAIN = 6  # V steepens a hundredfold in the last steps before T.
# The log-odds that a standard normal is below z are about z (1.6 + 0.07 z²).
PROBIT_SLOPE = 1.6
PROBIT_CUBIC = 0.07
ROUNDING = 1e-3  # Of a step, so that a time on the grid falls in the step that it begins.


class AdvantageModel(Model):
    """V and the advantage rate q, each split into a part for carrying on and a part for exits.

    An exit is rare and costly, so its share of a TD error is nearly all noise. It is learned as
    a probability times a cost instead, and each of the two is a well-behaved regression.
    """

    exit_odds: Tensor  # the log-odds of an exit over all the experience; −inf before the first
    levels: Tensor  # what V has at each step, beyond the network

    def __init__(self, task: Task, blueprint: dict[str, Any]) -> None:
        super().__init__(blueprint)
        self.is_greedy = blueprint["greedy_update"]
        self.task = cropped(task)
        self.dt = blueprint["dt"]
        self.cost_level = blueprint["cost_level"]
        self.cost_scale = blueprint["cost_scale"]
        actions = self.task.actions
        self.basis = ActionBasis(actions)
        self.exit_basis = ActionBasis(actions, degree=2)

        inputs = self.features(*self.task.examples()[:2]).shape[1]
        width, depth = blueprint["value"]
        self.carrying_on = MLP(inputs, width, depth, outputs=3 + self.basis.size)
        terms = 1 + self.exit_basis.size
        self.landing = None
        if blueprint["wall_step"]:
            varying = terms if isinstance(actions, Finite) else 1 + actions.dim
            self.landing = Landing(self.task.domain, inputs, terms, varying)
            self.exit_chance = MLP(inputs=2, width=0, depth=0, outputs=1)
        else:
            self.exit_chance = MLP(inputs, *EXIT_CHANCE_SIZES, outputs=terms)
        self.exit_cost = MLP(inputs, *EXIT_COST_SIZES, outputs=terms)
        self.actor = Actor(actions, inputs, *ACTOR_SIZES)
        self.register_buffer("exit_odds", torch.tensor(-math.inf))
        self.register_buffer("levels", torch.zeros(round(task.horizon / self.dt)))

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """The state, and functions that resolve the last few steps before T and before a wall."""
        domain = self.task.domain
        left = (1 - t / self.task.horizon)[:, None]
        later_steps = (left * (self.task.horizon / self.dt) - 1).clamp(min=0)
        walls = domain.walls(x).clamp(min=0)
        layers = [walls.prod(-1, keepdim=True), left]
        layers += [later_steps / (later_steps + 1), later_steps / (later_steps + 4)]
        if wall_step := self.blueprint["wall_step"]:
            layers.append((-walls.amin(1, keepdim=True) / wall_step).exp())

        coordinates = domain.chart.to_unit(domain.clip(x))
        if periodic := list(domain.periodic_axes):
            angles = math.pi * coordinates[:, periodic]
            plain = coordinates * (~domain.periodic).to(x)
            coordinates = torch.cat([plain, angles.sin(), angles.cos()], 1)
        return torch.cat([2 * coordinates, 2 * torch.cat(layers, 1) - 1], 1)

    def value_and_advantage(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """V, and the coefficients of q·dt in the action's basis, if the episode carries on."""
        output = self.carrying_on(features)
        gain = (LOG_GAIN * (output[:, :1] / 3).tanh()).exp()
        scaled = gain * output[:, 2:]
        value = self.cost_level + VALUE_SCALE * self.cost_scale * (output[:, 1] + scaled[:, 0])
        return value, ADVANTAGE_SCALE * self.cost_scale * scaled[:, 1:]

    def level(self, t: Tensor) -> Tensor:
        """What V has at these times, beyond the network."""
        step = (t / self.dt + ROUNDING).long().clamp(0, len(self.levels) - 1)
        return self.levels.to(t)[step]

    def exit_log_odds(self, x: Tensor, features: Tensor) -> Callable[[Combine], Tensor]:
        """The log-odds of an exit, as a function of the actions at which they are wanted."""
        if self.landing is None:
            coefficients = 4 * self.exit_chance(features)
            return lambda at: at(coefficients) + self.exit_odds
        overshoot = self.landing.overshoot(x, features)

        def log_odds(at: Combine) -> Tensor:
            """Those of a normal law, and a correction that the exits themselves teach."""
            z = overshoot(at)
            near = (z / 4).tanh().flatten()[:, None]
            correction = self.exit_chance(torch.cat([near, near.square()], 1)).view_as(z)
            return z * (PROBIT_SLOPE + PROBIT_CUBIC * z.square()) + correction

        return log_odds

    def exit_charge(self, features: Tensor) -> Tensor:
        """The cost of an exit beyond `cost_level`: a constant, and coefficients in `exit_basis`."""
        return self.cost_scale * self.exit_cost(features)

    def value(self, t: Tensor, x: Tensor, first: Choice | None = None) -> Tensor:
        """V of the actor's policy, or of another `first` step and then that policy."""
        features = self.features(t, x)
        usual = self.actor(features).primal.to(x)
        value, advantage = self.value_and_advantage(features)
        value = value + self.level(t)
        risk = self._exit_risk(t, x, features, value)
        primal = usual
        if first is not None:
            primal = first.primal.to(x)
            value = value + dot(advantage, self.basis.mean(primal) - self.basis.mean(usual))
        if isinstance(self.task.actions, Finite):
            return value + (risk(None) * primal).sum(-1)
        return value + risk(primal)[:, 0]

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        """q, which is H up to a term without the action. No mirror step sees such a term."""
        task = self.task
        features = self.features(t, x)
        value, advantage = self.value_and_advantage(features)
        risk = self._exit_risk(t, x, features, value + self.level(t))

        def q(a: Tensor | None) -> Tensor:
            return (self.basis.combine(advantage, a) + risk(a)) / self.dt

        height = q(None) if isinstance(task.actions, Finite) else lambda a: q(a)[:, 0]
        flat = x.new_zeros(task.actions.size)
        return Hamiltonian(task.actions, height, flat, task.tau, task.reference(t, x))

    def _exit_risk(self, t: Tensor, x: Tensor, features: Tensor, value: Tensor) -> Any:
        """The chance of an exit times what it costs beyond V, as a function of the action."""
        exposed = t < self.task.horizon - 1.5 * self.dt  # The last step ends either way.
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
    """The task without the actions beyond a box, where a learned q need not have a minimum."""
    if task.actions.bounded:
        return task
    task = copy.copy(task)
    task.actions = _bounded(task.actions)
    return task


def _bounded(actions: ActionSet) -> ActionSet:
    if isinstance(actions, Product):
        return Product([_bounded(factor) for factor in actions.factors])
    return actions if actions.bounded else Box(*actions.typical_box())
