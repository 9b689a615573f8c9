"""The residual critic's sizes."""

import dataclasses
from typing import Any

from mdtorch.control import scales
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.residual.critic import BellmanCritic
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural.fitting import Fitter, require_fit

ITERATIONS = 120


class ResidualPlan(Plan):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, self.adam, dim = settings, settings.optimizer == "adam", problem.domain.dim
        self.batch_size = settings.batch_size or (512 if self.adam else 2000)
        self.width = settings.width or (48 if self.adam else 20 if dim <= 3 else 24)
        channels = problem.diffusion(*problem.examples()[:2]).shape[2] + 2
        require_fit(self.batch_size, dim, self.width, settings.depth, channels, not self.adam)

    def iterations(self, problem: Problem) -> int:
        usual = (
            3000 if self.adam else ITERATIONS if problem.domain.dim <= 16 else 2 * ITERATIONS // 3
        )
        return 3 * usual // 2 if scales.measure(problem).sharp else usual

    def blueprint(self, problem: Problem) -> dict[str, Any]:
        size = [self.width, self.settings.depth]
        return {
            "scales": dataclasses.asdict(scales.measure(problem)),
            "value": size,
            **self.settings.actor(size),
        }

    def learners(self, model: GalerkinModel) -> tuple[BellmanCritic, Fitter]:
        assert isinstance(model.network, ValueNetwork)
        critic = BellmanCritic(model.network, self.batch_size, self.settings)
        return critic, self.settings.fitter(model.actor.mlp, least_damping=1e-5)
