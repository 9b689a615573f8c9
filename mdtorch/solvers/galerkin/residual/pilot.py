"""Short solves that find the window, and a first policy, where a sketch cannot."""

from collections.abc import Callable

import torch

from mdtorch.errors import DivergedError
from mdtorch.preparation import scales
from mdtorch.preparation.truncation import ROUNDS, InitialGuess, fits, with_tails
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.residual.critic import BellmanCritic
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural.fitting import GaussNewton
from mdtorch.solvers.neural.iteration import iterate
from mdtorch.support.randomness import seeded

ITERATIONS, BATCH, WIDTH = 48, 600, 12
MARGIN = 0.1  # of the window on each side, since the network cannot extrapolate


def truncate_by_pilots(
    problem: Problem, guide: InitialGuess, guess: Callable[..., torch.Tensor] | None
) -> tuple[Problem, GalerkinModel]:
    """The problem around the paths of a draft that was made in a window which holds them."""
    for _ in range(ROUNDS):
        model = _pilot(problem, guide, scales.measure(problem, guess))
        before, problem = problem, with_tails(problem, model.policy, MARGIN)
        if fits(before, problem):
            break
        guide, guess = guide.around(problem), model.value
    return problem, model


@torch.no_grad()
@seeded(0)
def _pilot(problem: Problem, guide: InitialGuess, sizes: scales.Scales) -> GalerkinModel:
    settings = Settings(iterations=ITERATIONS)
    model = GalerkinModel(problem, settings.residual_blueprint(problem, sizes, WIDTH))
    assert isinstance(model.network, ValueNetwork)
    critic = BellmanCritic(model.network, BATCH, settings, guide.policy, continuation=True)
    # A robust loss would overlook a large residual in the one small place where all paths end up.
    fitters = [GaussNewton(model.network.mlp, medians=100.0)]
    actor_fitter = model.actor_fitter(lambda mlp: GaussNewton(mlp, least_damping=1e-5))
    try:
        for iteration in range(ITERATIONS):
            iterate(model, critic, actor_fitter, fitters, iteration / ITERATIONS)
    except DivergedError as error:
        raise DivergedError(
            f"a first rough solve diverged: {error}. Check that the best {problem.stakes} is "
            "finite, and that the problem's functions are finite inside the domain"
        ) from error
    return model.requires_grad_(False)
