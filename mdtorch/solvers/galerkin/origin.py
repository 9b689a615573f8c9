"""Where training begins. A new solve, a warm start, a restart and a checkpoint all make one."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

from mdtorch.preparation.start import Start
from mdtorch.solvers.galerkin.blueprint import Blueprint, build_model
from mdtorch.solvers.galerkin.recipes import Recipe
from mdtorch.solvers.galerkin.solution import GalerkinSolution
from mdtorch.support import seeded
from mdtorch.training import Context, Metrics, Schedule
from mdtorch.updates import FixedStep


@dataclass(frozen=True)
class Origin:
    """All that training starts from.

    Attributes:
        recipe: the critic, and what goes with it.
        start: the equation in its truncated domain, and the initial guess.
        blueprint: the networks'.
        warm_weights: those of a nearby problem's networks, in place of random ones.
        warm_optimisers: the state in which that problem left its optimisers, if it is to be kept.
        history: the metrics of the iterations so far.
        training: the state of the module and its optimisers after those, if it is to go on.
    """

    recipe: Recipe
    start: Start
    blueprint: Blueprint
    warm_weights: dict[str, Any] | None = None
    warm_optimisers: list[dict[str, Any]] = field(default_factory=list)
    history: list[Metrics] = field(default_factory=list)
    training: dict[str, Any] | None = None

    @property
    def first_iteration(self) -> int:
        """The iteration at which these networks began, which is 0 unless they are a restart's."""
        return int(self.blueprint["restart"])

    @property
    def warm_up(self) -> int:
        """The iterations in which the critic evaluates the initial policy."""
        is_warm = self.warm_weights is not None
        return self.recipe.plan(self.start.equation, guess=None, is_warm=is_warm).warm_up


def train_from(
    origin: Origin, schedule: Schedule, context: Context
) -> tuple[GalerkinSolution, Origin]:
    """The solution at the end of a schedule, and the origin from which to go on from there."""
    # Lightning is slow to import.
    from mdtorch.training.module import MirrorDescent
    from mdtorch.training.trainer import train

    recipe = origin.recipe
    start = origin.start
    update = recipe.settings.chosen_update
    with seeded(context.seed, origin.first_iteration):
        model = build_model(start.equation, origin.blueprint, recipe.settings.network)
        guess = recipe.initialise(model.network, start)
        if origin.warm_weights is not None:
            model.load_state_dict(origin.warm_weights)
        plan = recipe.plan(start.equation, guess, is_warm=origin.warm_weights is not None)
        plan = replace(plan, paths=start.paths, visits=start.visits)
        critic = copy.deepcopy(recipe.critic)
        critic.attach(model.network, plan)
        actor_optimiser = model.actor_optimiser(recipe.actor_optimiser)
        module = MirrorDescent(model, critic, update, actor_optimiser, context.seed)
    for optimiser, state in zip(
        module.configure_optimizers(), origin.warm_optimisers, strict=False
    ):
        optimiser.load_state_dict(copy.deepcopy(state))

    solution = GalerkinSolution(model)
    solution.history = list(origin.history)
    solution.rivals = start.rivals
    solution.diagnostics = account_of(recipe, start, origin.blueprint, critic.notes)
    step_sizes = ["eta"] * isinstance(update, FixedStep)
    step_sizes += ["learning_rate"] * bool(recipe.learning_rate)
    training = train(solution, module, schedule, context, origin.training, step_sizes)
    return solution, replace(origin, history=list(solution.history), training=training)


def account_of(
    recipe: Recipe, start: Start, blueprint: Blueprint, notes: tuple[str, ...] = ()
) -> dict[str, Any]:
    """What was chosen, and why."""
    source = str(start)
    if blueprint["restart"]:
        source += f", after {blueprint['restart']} iterations that went wrong"
    iterations, batch_size, width = recipe.sizes(start.equation)
    own_network = blueprint["own_network"]
    network = f"the network {own_network['name']}" if own_network else f"width {width}"
    return {
        "traits": str(start.equation.traits),
        "recipe/minimum": start.equation.traits.minimum,
        "recipe/start": source,
        "recipe/critic": f"{recipe.title}, since {recipe.reason}",
        "recipe/sizes": f"{iterations} iterations, {batch_size} points, {network}",
        "recipe/fit": "; ".join(notes) or "plain",
    }
