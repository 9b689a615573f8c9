"""The martingale critic's sizes."""

from typing import Any

import torch
from torch import Tensor

from mdtorch.control.outlook import longest_time, look_ahead, terminal_slope
from mdtorch.control.paths import typical_duration
from mdtorch.control.window import frame, near_start
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.martingale.critic import MartingaleCritic
from mdtorch.solvers.galerkin.martingale.network import DEVIATIONS, WideNetwork, affine_fit
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural.fitting import Adam
from mdtorch.support.knobs import K
from mdtorch.support.memory import require_memory
from mdtorch.support.randomness import seeded

ITERATIONS = 150
POINTS = 1024  # on which to size up the problem
FULL_FORM = 128  # the most dimensions in which the network gets a direction for each


class MartingalePlan(Plan):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, dim = settings, problem.domain.dim
        self.batch_size = settings.batch_size or (4800 if dim <= FULL_FORM else 3200)
        self.width = settings.width or (max(32, min(2 * dim, 64), dim) if dim <= FULL_FORM else 64)
        require_memory(
            self.batch_size * 100 * (dim + problem.actions.size) + 2e6 * self.width,
            f"a step with {self.batch_size:,} points in {dim} dimensions",
            "Lower batch_size or width",
        )

    def iterations(self, problem: Problem) -> int:
        return ITERATIONS

    def would_gain_from_width(self, loss: float) -> bool:
        """A loss that stays this large is the noise of costs too fine for any network in reach."""
        return loss < 0.1

    @torch.no_grad()
    @seeded(0)
    def blueprint(self, problem: Problem) -> dict[str, Any]:
        (t, x), longest = (
            near_start(problem, POINTS),
            longest_time(problem, typical_duration(problem)),
        )
        outlook, spread = look_ahead(problem, t, x, longest), frame(problem)[1] / DEVIATIONS
        layer, lesson = min(1.0, 4 * outlook.own_time / longest), outlook.slope * spread
        if self.width >= len(spread):  # the network need not learn what it starts from
            matrix, tilt = affine_fit(x / spread, lesson)
            lesson = lesson - (x / spread @ matrix + tilt)
        square = lesson.square() + (layer * longest * outlook.turn * spread).square()
        size = K("SZ", 1.0) * float(square.mean().sqrt()) or _size_of_steps(problem, t, x, longest)
        return {
            "wide": {"size": size, "layer": layer, "width": self.width},
            **self.settings.actor([self.width, 2]),
        }

    def learners(self, model: GalerkinModel) -> tuple[MartingaleCritic, Adam]:
        assert isinstance(model.network, WideNetwork)
        problem = model.network.problem
        x = near_start(problem, POINTS)[1]
        model.network.start_from(x, terminal_slope(problem, x))
        rate = self.settings.learning_rate or K("LR", 0.04)
        return MartingaleCritic(model.network, self.batch_size, rate), Adam(model.actor.mlp, 1e-2)


def _size_of_steps(problem: Problem, t: Tensor, x: Tensor, longest: float) -> float:
    """For costs that have no slope anywhere."""
    running = longest * problem.running_cost(t, x, problem.usual_action(t, x))
    costs = torch.cat([problem.terminal_cost(x) + running, problem.exit_cost(t, x)])
    return float(costs.std()) / x.shape[1] ** 0.5 or 1.0
