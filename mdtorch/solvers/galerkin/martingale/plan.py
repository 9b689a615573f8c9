"""The martingale critic's sizes."""

from typing import Any

from torch.optim import Optimizer

from mdtorch.preparation.affine_guess import AffineGuess
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.truncation import place
from mdtorch.problem import Problem
from mdtorch.simulation.paths import longest_time
from mdtorch.solvers.galerkin.martingale.critic import MartingaleCritic
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural.fitting import Adam
from mdtorch.support.memory import require_memory

ITERATIONS = 150
ACTOR_POINTS = 256  # enough for one that only supplies a starting point


class MartingalePlan(Plan):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, dim = settings, problem.domain.dim
        self.iterations = settings.iterations or ITERATIONS
        self.batch_size = settings.batch_size or (4800 if dim <= 128 else 3200)
        self.width = settings.width or max(32, min(2 * dim, 64))
        require_memory(
            self.batch_size * 100 * (dim + problem.actions.size) + 2e6 * self.width,
            f"a step with {self.batch_size:,} points in {dim} dimensions",
            "Lower batch_size or width",
        )
        self.problem, self.affine_guess = place(problem)

    def can_improve(self, loss: float) -> bool:
        """A loss that stays this large is the noise of costs too fine for any network in reach."""
        return loss < 0.1

    def blueprint(self) -> dict[str, Any]:
        layer = min(
            1.0, 4 * short_time_expansion(self.problem).validity / longest_time(self.problem)
        )
        return {
            "wide": {"layer": layer, "width": self.width},
            **self.settings.actor(self.problem, [self.width, 2]),
        }

    def learners(self, model: GalerkinModel) -> tuple[MartingaleCritic, Optimizer]:
        assert isinstance(model.network, WideNetwork)
        if (
            isinstance(self.affine_guess, AffineGuess) and not self.problem.domain.reflects
        ):  # it sees no mirror
            model.network.start_from(self.affine_guess)
        rate = self.settings.learning_rate or 0.04
        points = self.batch_size if self.settings.policy == "actor" else ACTOR_POINTS
        critic = MartingaleCritic(model.network, self.batch_size, rate, points)
        return critic, model.actor_fitter(lambda mlp: Adam(mlp, 1e-2))
