"""Go on from the networks of a nearby problem, and keep its truncated domain and its scales."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation, acting_on, with_gradient
from mdtorch.networks import MLP, Ansatz
from mdtorch.preparation import truncation
from mdtorch.preparation.forcing import forcing_table
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.normalisation import in_own_unit, without_offsets
from mdtorch.preparation.start import Start, explored
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Problem
from mdtorch.solution import Solution
from mdtorch.solvers.galerkin.models import GalerkinModel
from mdtorch.solvers.galerkin.recipes import Collocation, Recipe
from mdtorch.solvers.galerkin.solution import GalerkinSolution, restored_model
from mdtorch.support import seeded

NEAR = 0.3  # The Bellman residual, over the size of its terms, from which no warm-up is needed.
INSIDE = 1.01  # In radii of the truncated domain.


class WarmStart(NamedTuple):
    """A start, and the `state` of the networks to go on from, unless another route did better."""

    start: Start
    state: dict[str, Any] | None


@torch.no_grad()
@seeded(0)
def warm_start(given: Equation, initial: Solution | None, recipe: Recipe) -> WarmStart | None:
    """A start from the `initial` solution's networks, or None if it can serve as a guess alone."""
    if not isinstance(initial, GalerkinSolution) or given.problem.calendar:
        return None
    if not (
        _has_the_planned_networks(initial, given, recipe) and _is_alike(given.problem, initial)
    ):
        return None
    equation = equation_of(_truncated_like(given.problem, initial))
    if equation.traits.present != initial.equation.traits.present:
        return None
    state = initial.state()
    network = state["blueprint"]["network"] | {"forcing": forcing_table(equation.problem)}
    changes = {"network": network, "restart": 0, "critic": recipe.name}
    state["blueprint"] = state["blueprint"] | changes
    try:
        model = restored_model(equation, state)
    except RuntimeError:  # These data give the network other inputs.
        return None

    # The actor alone is several times quicker than the greedy policy.
    acting = acting_on(equation, model.network, with_gradient(model.actors_choice, model.network))
    if not _almost_solves(model, acting):
        return None

    def value(t: Tensor, x: Tensor) -> Tensor:
        return equation.problem.unit * model.value(t, x)

    guess = Guess(
        "the networks that were given", model.actors_choice, value, strategy=acting.strategy
    )
    start = explored(Start(equation, guess), recipe.settings.coarse_grid)
    return WarmStart(start, state if start.guess is guess else None)


def _has_the_planned_networks(initial: GalerkinSolution, given: Equation, recipe: Recipe) -> bool:
    """Whether it is a greedy policy on an MLP of the sizes that the recipe would build."""
    settings = recipe.settings
    if not (isinstance(recipe, Collocation) and settings.network is None):
        return False
    if not (settings.policy == "greedy" and settings.chosen_update.is_greedy):
        return False
    network = initial.model.network
    if not (initial.model.is_greedy and isinstance(network, Ansatz)):
        return False
    planned = recipe.sizes(given).width, settings.depth
    mlp = network.backbone
    return isinstance(mlp, MLP) and (mlp.width, mlp.depth) == planned


def _is_alike(problem: Problem, initial: GalerkinSolution) -> bool:
    """Whether it has the same kinds of sets, with the same open sides, and the same terms."""

    def outline(problem: Problem) -> tuple:
        domain = problem.domain
        limits = [] if domain.bounded else [end.tolist() for end in domain.limits()]
        open_sides = [end.isinf().tolist() for end in problem.actions.bounding_box()]
        kinds = [type(one) for one in getattr(problem.actions, "players", [problem.actions])]
        terms = problem.terms, problem.adversary_may_stop
        return type(domain), domain.kinds, limits, kinds, open_sides, terms

    return outline(problem) == outline(initial.equation.problem)


def _truncated_like(problem: Problem, initial: GalerkinSolution) -> Problem:
    if not (box := initial.problem.truncation):
        return problem
    problem = problem.around(box._replace(normalisation=None))
    problem = without_offsets(problem, initial.equation)
    return in_own_unit(problem, torch.tensor([initial.problem.unit], dtype=torch.float64))


def _almost_solves(model: GalerkinModel, acting: Equation) -> bool:
    """Whether its paths keep to the truncated domain, and leave a small residual there."""
    t, x, *_ = truncation.visited(acting, model.actors_choice)
    share_inside = acting.problem.domain.chart.within(x, INSIDE).double().mean()
    chosen = torch.randint(len(x), (truncation.PATHS,))
    if not share_inside > 1 - truncation.TAIL:
        return False
    t = t[chosen]
    x = x[chosen]
    balance = model.equation.balance(model.network, t, x, model.actors_choice(t, x))
    return bool(balance.residual.abs().mean() / balance.size.mean() < NEAR)
