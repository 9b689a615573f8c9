"""A short solve by pseudo-transient continuation, which shows where good paths go."""

import torch

from mdtorch.equation import Equation
from mdtorch.errors import DivergedError
from mdtorch.preparation.routes import InitialGuess, Pilot, Start
from mdtorch.solvers.galerkin.learners import blueprint
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.recipe import PILOT
from mdtorch.solvers.galerkin.residual.critic import ResidualCritic
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural import GaussNewton
from mdtorch.solvers.neural.model import iterate
from mdtorch.support import ValueFunction, seeded


@torch.no_grad()
@seeded(0)
def pilot(equation: Equation, guess: InitialGuess, value: ValueFunction | None) -> Pilot:
    settings = Settings(iterations=PILOT.iterations)
    model = GalerkinModel(equation, blueprint(Start(equation, "", value=value), PILOT, settings))
    assert isinstance(model.network, ValueNetwork)
    critic = ResidualCritic(model.network, PILOT, settings, guess.policy)
    fitters = critic.fitters()
    actor_fitter = model.actor_fitter(lambda mlp: GaussNewton(mlp, least_damping=1e-5))
    try:
        for iteration in range(PILOT.iterations):
            iterate(model, critic, actor_fitter, fitters, iteration / PILOT.iterations)
    except DivergedError as error:
        raise DivergedError(
            f"a pilot solve diverged: {error}. Check that the best {equation.problem.stakes} is "
            "finite, and that the problem's functions are finite inside the domain"
        ) from error
    return model.requires_grad_(False).policy, model.value
