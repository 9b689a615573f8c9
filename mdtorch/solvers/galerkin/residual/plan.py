"""The residual critic's sizes."""

import dataclasses
from typing import Any

from mdtorch.control import scales
from mdtorch.control.outlook import longest_time, look_ahead
from mdtorch.control.sketch import sketch
from mdtorch.control.window import place, with_tails
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.residual.critic import BellmanCritic
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural.fitting import Fitter, require_fit

ITERATIONS = 120
MARGIN = 0.1  # of the window on each side, since the network cannot extrapolate
LONG = 16  # a horizon, in the system's own times


class ResidualPlan(Plan):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, self.adam, dim = settings, settings.optimizer == "adam", problem.domain.dim
        self.batch_size = settings.batch_size or (512 if self.adam else 2000)
        self.width = settings.width or (48 if self.adam else 20 if dim <= 3 else 24)
        channels = problem.diffusion(*problem.examples()[:2]).shape[2] + 2
        require_fit(self.batch_size, dim, self.width, settings.depth, channels, not self.adam)

        self.problem, self.sketch = problem, None
        if not problem.bounded:
            placed, self.sketch = place(problem)
            self.problem = with_tails(placed, self.sketch.policy, MARGIN)
        elif (
            problem.start is not None
            and longest_time(problem) > LONG * look_ahead(problem).own_time
        ):
            self.sketch = sketch(problem)
        self.scales = scales.measure(self.problem)
        usual = 3000 if self.adam else ITERATIONS if dim <= 16 else 2 * ITERATIONS // 3
        self.iterations = settings.iterations or (3 * usual // 2 if self.scales.sharp else usual)

    def blueprint(self) -> dict[str, Any]:
        size = [self.width, self.settings.depth]
        return {
            "scales": dataclasses.asdict(self.scales),
            "value": size,
            **self.settings.actor(size),
        }

    def learners(self, model: GalerkinModel) -> tuple[BellmanCritic, Fitter]:
        assert isinstance(model.network, ValueNetwork)
        critic = BellmanCritic(model.network, self.batch_size, self.settings, self.sketch)
        return critic, self.settings.fitter(model.actor.mlp, least_damping=1e-5)
