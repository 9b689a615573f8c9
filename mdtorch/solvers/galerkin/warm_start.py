"""Go on from the networks of a nearby problem, and keep its truncated domain and its scales."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation, acting_on, with_gradient
from mdtorch.preparation import truncation
from mdtorch.preparation.forcing import forcing_table
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.normalisation import in_own_unit, without_offsets
from mdtorch.preparation.start import Start, explored
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Problem
from mdtorch.simulation import Policy
from mdtorch.solution import Solution
from mdtorch.solvers.galerkin.model import GalerkinModel, GalerkinSolution, build_model
from mdtorch.solvers.galerkin.recipe import Recipe
from mdtorch.support import seeded
from mdtorch.training.model import restored

NEAR = 0.3  # the Bellman residual, over the size of its terms, from which no opening is needed


@torch.no_grad()
@seeded(0)
def warm_start(given: Equation, initial: Solution | None, recipe: Recipe) -> Start | None:
    """None if the `initial` solution is too far off, and can serve as a guess alone."""
    if not (isinstance(initial, GalerkinSolution) and _is_alike(given.problem, initial, recipe)):
        return None
    equation, state = equation_of(_truncated_like(given.problem, initial)), initial.state()
    state["blueprint"] = state["blueprint"] | {"forcing": forcing_table(equation.problem)}
    if str(equation.traits) != str(initial.equation.traits):
        return None
    try:
        model = restored(build_model, equation, state)
    except RuntimeError:  # these data give the network other inputs
        return None

    def policy(t: Tensor, x: Tensor) -> Choice:
        """The actor alone, which is several times quicker than with its proximal step."""
        return equation.admit(t, x, model.actor(model.features(t, x)))

    acting = acting_on(equation, model.network, with_gradient(policy, model.network))
    t, x, *_ = truncation.visited(acting, policy)
    inside = equation.problem.domain.chart.within(x, 1.01).double().mean()
    some = torch.randint(len(x), (truncation.PATHS,))
    if not (inside > 1 - truncation.TAIL and _misfit(model, t[some], x[some], policy) < NEAR):
        return None
    unit = equation.problem.unit
    guess = Guess("the networks that were given", policy, lambda t, x: unit * model.value(t, x))
    guess = guess._replace(strategy=acting.strategy)
    return explored(Start(equation, guess, networks=state), recipe.settings.coarse_grid)


def _is_alike(problem: Problem, initial: GalerkinSolution, recipe: Recipe) -> bool:
    """Whether its networks are those that the recipe would build, on the same kind of sets."""
    settings, blueprint, before = recipe.settings, initial.model.blueprint, initial.problem
    sizes = recipe.critic, recipe.width, settings.depth
    plain = settings.policy == "greedy" and not (settings.eta or blueprint["eta"])

    def outline(task: Problem) -> tuple:
        limits = [] if task.domain.bounded else [end.tolist() for end in task.domain.limits()]
        sides = [end.isinf().tolist() for end in task.actions.bounding_box()]
        return type(task.domain), task.domain.kinds, limits, type(task.actions), sides, task.terms

    same = sizes == ("residual", *blueprint.get("value", ())) and "policy" not in blueprint
    return plain and same and isinstance(before, Problem) and outline(problem) == outline(before)


def _truncated_like(problem: Problem, initial: GalerkinSolution) -> Problem:
    if not (box := initial.problem.truncation):
        return problem
    problem = problem.around(box._replace(normalisation=None))
    problem = without_offsets(problem, initial.equation)
    return in_own_unit(problem, torch.tensor([initial.problem.unit], dtype=torch.float64))


def _misfit(model: GalerkinModel, t: Tensor, x: Tensor, policy: Policy) -> float:
    _, residual, size = model.equation.residual_of(model.network, t, x, policy(t, x))
    return float(residual.abs().mean() / size.mean())
