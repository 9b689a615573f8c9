"""Quick solutions that show where the paths go."""

import torch

from mdtorch.control.paths import Policy
from mdtorch.control.window import settle
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.martingale.plan import MartingalePlan
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.interface import Context
from mdtorch.support.randomness import seeded

ITERATIONS = 20


def placed(problem: Problem, context: Context) -> Problem:
    """The problem around its paths. They are the martingale critic's, which needs no walls."""
    from mdtorch.solvers.neural.module import MirrorDescent  # Lightning is slow to import

    def draft(problem: Problem) -> Policy:
        plan = MartingalePlan(problem, Settings(batch_size=1600, width=16))
        with seeded(context.seed):
            model = GalerkinModel(problem, plan.blueprint(problem))
            module = MirrorDescent(model, *plan.learners(model), ITERATIONS, context.seed)
        for iteration in torch.arange(ITERATIONS):
            module.training_step(iteration)
        return model.requires_grad_(False).policy

    threads = torch.get_num_threads()
    torch.set_num_threads(threads if context.devices == 1 else 1)  # processes must agree to the bit
    try:
        return settle(problem, draft)
    finally:
        torch.set_num_threads(threads)
