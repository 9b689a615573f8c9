"""The networks, the critic and the optimisers that a recipe calls for."""

from dataclasses import asdict
from functools import partial
from typing import Any

from torch.optim import Optimizer

from mdtorch.preparation import scales
from mdtorch.preparation.forcing import forcing_table
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.start import Start
from mdtorch.solvers.galerkin.martingale.critic import MartingaleCritic
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.policy import firmness_for
from mdtorch.solvers.galerkin.recipe import Recipe
from mdtorch.solvers.galerkin.residual.critic import ResidualCritic
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural import Adam, Critic

SMALL_ACTOR = [12, 2, 768]  # width, depth and points of one that only starts the proximal step


def blueprint(start: Start, recipe: Recipe, settings: Settings) -> dict[str, Any]:
    """The plain arguments of the value network and the actor."""
    equation, problem = start.equation, start.equation.problem
    found: dict[str, Any] = {"eta": settings.eta}
    if recipe.critic == "martingale":
        layer = 4 * short_time_expansion(equation).validity / equation.effective_horizon
        found["wide"], size = {"layer": min(1.0, layer), "width": recipe.width}, [recipe.width, 2]
    else:
        found["value"] = size = [recipe.width, settings.depth]
        found["scales"] = asdict(scales.measure(equation, start.guess))
        found["forcing"] = forcing_table(problem)
    found["bounded_step"] = equation.may_run_away and not settings.eta
    if settings.policy == "actor":
        width = min(32 + 4 * max(problem.domain.dim, problem.actions.dim), 128)
        found["policy"] = {"width": width, "firmness": firmness_for(equation)}
    return found | {"actor": size if settings.eta else SMALL_ACTOR}


def learners(
    model: GalerkinModel, start: Start, recipe: Recipe, settings: Settings
) -> tuple[Critic, Optimizer]:
    """The critic, and the actor's optimiser."""
    network = model.network
    if not isinstance(network, WideNetwork):
        critic = ResidualCritic(network, recipe, settings, None if settings.eta else start.guess)
        return critic, model.actor_fitter(partial(settings.fitter, least_damping=1e-5))
    if start.affine and not network.problem.domain.reflects:
        network.start_from(start.affine)  # which is blind to reflection
    return MartingaleCritic(network, recipe, settings, start.guess), model.actor_fitter(Adam)
