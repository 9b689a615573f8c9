"""The networks of the mesh-free solver, and the solution that holds them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions.base import Choice
from mdtorch.domains import LevelSet
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import ROUNDS, minimise
from mdtorch.preparation import scales
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.policy import PolicyNetwork, plain_features
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.neural.actor import Actor
from mdtorch.solvers.neural.critic import Batch
from mdtorch.solvers.neural.mlp import MLP
from mdtorch.solvers.neural.model import Model, NeuralSolution
from mdtorch.solvers.neural.soap import Soap


class GalerkinModel(Model):
    """Its policy is the actor's choice and then the adaptive step, which needs ∇V and the model."""

    def __init__(self, problem: Problem, blueprint: dict[str, Any]) -> None:
        super().__init__(blueprint, blueprint["eta"])
        self.network = (
            WideNetwork(problem, **blueprint["wide"])
            if "wide" in blueprint
            else ValueNetwork(problem, scales.Scales(**blueprint["scales"]), *blueprint["value"])
        )
        self.actor = self._make_actor(problem, self.features(*problem.examples()[:2]).shape[1])

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network.features(t, x)

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        return Hamiltonian.of(self.network.problem, t, x, *self.network.derivatives(t, x))

    def actor_fitter(self, make: Callable[[MLP], Optimizer]) -> Optimizer:
        return make(self.actor.mlp)

    def _make_actor(self, problem: Problem, inputs: int) -> Any:
        return Actor(problem.actions, inputs, *self.blueprint["actor"])


class ActorModel(GalerkinModel):
    """Its actor is the whole policy. A fixed step is so short that it takes Gauss-Newton to fit."""

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return plain_features(self.network.problem, t, x)

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        return self.network.problem.admit(t, x, self.actor(self.features(t, x)))


class AdaptiveActorModel(ActorModel):
    """Its actor learns where the adaptive step ends."""

    actor: PolicyNetwork  # type: ignore[assignment]

    def improve(self, batch: Batch, fitter: Any, progress: float) -> tuple[Choice, float]:
        features, hamiltonian = self.features(batch.t, batch.x), batch.hamiltonian
        # From the reference policy, so that Z's size says how hard H presses on the set.
        stepped = minimise(hamiltonian, len(features), guess=self.actor(features), rounds=ROUNDS)
        loss = self.actor.learn(features, stepped, fitter, progress)
        return hamiltonian.admit(self.actor(features)), loss

    def actor_fitter(self, make: Callable[[MLP], Optimizer]) -> Optimizer:
        return Soap(self.actor.parameters())

    def _make_actor(self, problem: Problem, inputs: int) -> Any:
        return PolicyNetwork(problem, inputs, **self.blueprint["policy"])


def build_model(problem: Problem, blueprint: dict[str, Any]) -> GalerkinModel:
    if "policy" not in blueprint:
        return GalerkinModel(problem, blueprint)
    return (ActorModel if blueprint["eta"] else AdaptiveActorModel)(problem, blueprint)


class GalerkinSolution(NeuralSolution):
    kind = "galerkin"
    advice = (
        "The network does not yet fit the equation; raise iterations and width, try the other "
        "critic, or in up to three dimensions use the fdm solver."
    )
    model: GalerkinModel

    def choice_and_gradient_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        model = self.model
        gradient, hessian = model.network.derivatives(t, x)
        return model.policy(
            t, x, Hamiltonian.of(model.network.problem, t, x, gradient, hessian)
        ), gradient

    def clip_for_policy(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        domain = self.problem.domain
        if isinstance(self.model, ActorModel) and isinstance(domain, LevelSet):
            return self.clip(t, x, domain.box)  # its function is the user's
        return self.clip(t, x)

    def ergodic_cost(self) -> float:
        if not self.problem.average:
            return 0.0
        return float(self.model.network.average(torch.zeros(1, 1)).detach())

    def generator_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        return self.model.network.generator(t, x, drift, sigma)
