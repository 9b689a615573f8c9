"""The plain description of a model, which a file can hold, and the model that it describes.

A blueprint has the "critic" that trains the model, whether it has a "greedy_update", the
iteration of any "restart", a description of any "own_network" of its user's, the "network" for V
and the "policy". Each of the last two names its "kind", and the rest are that kind's arguments.
"""

from collections.abc import Callable
from typing import Any

from mdtorch.equation import Equation
from mdtorch.networks import Ansatz, DeepNetwork, MakeNetwork, RidgeNetwork, ValueNetwork
from mdtorch.networks.policy import stiffness_for
from mdtorch.networks.pooled import PooledNetwork
from mdtorch.preparation.scales import Scales
from mdtorch.preparation.start import Start
from mdtorch.solvers.galerkin import models
from mdtorch.solvers.galerkin.recipes import Paths, Recipe
from mdtorch.solvers.parts import ConfiguredNetwork
from mdtorch.updates import ProximalStep

Blueprint = dict[str, Any]
SMALL_ACTOR = {"width": 12, "depth": 2, "points": 768}  # Enough to start the search of H.
# An actor that is the whole policy has a width of the least, plus four for each coordinate.
POLICY_WIDTHS = 32, 128


def _ansatz(equation: Equation, scales: dict[str, Any], **arguments: Any) -> Ansatz:
    return Ansatz(equation, Scales(**scales), **arguments)


NETWORKS: dict[str, Callable[..., ValueNetwork]] = {
    "ansatz": _ansatz,
    "own ansatz": _ansatz,
    "ridges": RidgeNetwork,
    "deep": DeepNetwork,
    "pooled": PooledNetwork,
}
POLICIES: dict[str, type[models.GalerkinModel]] = {
    "greedy": models.GreedyModel,
    "formula": models.FormulaModel,
    "bounded greedy": models.BoundedGreedyModel,
    "actor": models.ActorModel,
    "plain actor": models.PlainActorModel,
    "resolvent actor": models.ResolventActorModel,
}


def blueprint_for(start: Start, recipe: Recipe, restart: int = 0) -> Blueprint:
    """The blueprint of a new model, which begins at the iteration `restart`."""
    make = recipe.settings.network
    return {
        "critic": recipe.name,
        "greedy_update": recipe.settings.chosen_update.is_greedy,
        "restart": restart,
        "network": recipe.network_blueprint(start),
        "policy": _policy_blueprint(start.equation, recipe),
        "own_network": make and _description(make),
    }


def has_scales(blueprint: Blueprint) -> bool:
    """Whether V's size is given beforehand. Otherwise its network finds that for itself."""
    return "scales" in blueprint["network"]


def for_a_stage(blueprint: Blueprint, stage: Equation, size: float) -> Blueprint:
    """That of a whole problem, for a stage between two dates whose V has a relative `size`."""
    if not has_scales(blueprint):
        return blueprint
    network = blueprint["network"]
    scales = network["scales"] | {"time": stage.problem.horizon}
    scales |= {name: size * scales[name] for name in ("value", "data_low", "data_range")}
    return blueprint | {"network": network | {"scales": scales, "forcing": None}}


def build_model(
    equation: Equation, blueprint: Blueprint, make: MakeNetwork | None = None
) -> models.GalerkinModel:
    """A new model. If its network is its user's own, `make` has to build that module."""
    arguments = dict(blueprint["network"])
    if blueprint["own_network"]:
        arguments["make"] = make
    network = NETWORKS[arguments.pop("kind")](equation, **arguments)
    actor = dict(blueprint["policy"])
    model = POLICIES[actor.pop("kind")]
    if not equation.problem.controls.present:
        model = models.UncontrolledModel
    return model(blueprint, network, **actor)


def _description(make: MakeNetwork) -> dict[str, Any]:
    """Its name for messages, and the config that rebuilds it if there is one."""
    config = make.config if isinstance(make, ConfiguredNetwork) else None
    return {"name": getattr(make, "__name__", type(make).__name__), "config": config}


def _policy_blueprint(equation: Equation, recipe: Recipe) -> dict[str, Any]:
    problem = equation.problem
    settings = recipe.settings
    update = settings.chosen_update
    if not problem.controls.present:
        return {"kind": "greedy", **SMALL_ACTOR}
    if settings.policy == "greedy" and update.is_greedy:
        return {"kind": _greedy_kind(equation), **SMALL_ACTOR}
    if settings.policy == "actor" and update == ProximalStep():
        least, most = POLICY_WIDTHS
        width = min(least + 4 * max(problem.domain.dim, problem.actions.dim), most)
        return {"kind": "resolvent actor", "width": width, "stiffness": stiffness_for(equation)}
    # Small steps take an actor as accurate as V.
    depth = 2 if isinstance(recipe, Paths) else settings.depth
    kind = "plain actor" if settings.policy == "actor" else "actor"
    return {"kind": kind, "width": recipe.sizes(equation).width, "depth": depth}


def _greedy_kind(equation: Equation) -> str:
    if equation.may_run_away:
        return "bounded greedy"
    structure = equation.traits.structure
    # An actor would have to learn both players' actions, only to save a search a few rounds.
    needs_no_start = equation.game or (structure and not structure.coupled)
    return "formula" if needs_no_start else "greedy"
