"""The networks of the mesh-free solver, and the solution that holds them."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.domains import LevelSet
from mdtorch.domains.chart import Chart
from mdtorch.equation import Derivatives, Equation, Expansion, Hamiltonian, acting_on, minimise
from mdtorch.equation.mirror_step import ROUNDS
from mdtorch.networks.actor import Actor
from mdtorch.networks.ansatz import Ansatz
from mdtorch.networks.mlp import MLP
from mdtorch.networks.policy import PolicyNetwork, plain_features
from mdtorch.networks.ridges import RidgeNetwork
from mdtorch.optimisers.soap import Soap
from mdtorch.preparation import scales
from mdtorch.training.model import Batch, Model, NeuralSolution


class GalerkinModel(Model):
    """Its policy is the actor's choice and then the proximal step, which needs ∇V and the model."""

    def __init__(self, equation: Equation, blueprint: dict[str, Any]) -> None:
        super().__init__(blueprint, blueprint["eta"])
        self.equation, problem = equation, equation.problem
        self.network: RidgeNetwork | Ansatz
        if "wide" in blueprint:
            self.network = RidgeNetwork(equation, **blueprint["wide"])
        else:
            sizes, (width, depth) = scales.Scales(**blueprint["scales"]), blueprint["value"]
            self.network = Ansatz(equation, sizes, width, depth, blueprint.get("forcing"))
        self.equation = self.network.equation
        self.actor = self._make_actor(self.features(*problem.examples()[:2]).shape[1])

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network.features(t, x)

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        equation = self.equation.sampled if self.training else self.equation
        return equation.hamiltonian(t, x, self.network)

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        """Free actions stay near the actor's, which has learned trusted steps alone."""
        if not self.equation.problem.controls.present:
            return self.equation.problem.reference(t, x).expand(x.shape[0])
        if self.eta:
            return self.equation.admit(t, x, self.actor(self.features(t, x)))
        if not self.blueprint.get("bounded_step"):
            return super().policy(t, x, hamiltonian)
        anchor = self.actor(self.features(t, x))
        step = self.mirror_step(hamiltonian or self.hamiltonian(t, x), anchor)
        return self.equation.bound(step, self.equation.admit(t, x, anchor))

    def improve(self, batch: Batch, fitter: Any, progress: float) -> tuple[Choice, float]:
        if not self.equation.problem.controls.present:
            return self.policy(batch.t, batch.x), 0.0
        return super().improve(batch, fitter, progress)

    def actor_fitter(self, make: Callable[[MLP], Optimizer]) -> Optimizer:
        return make(self.actor.mlp)

    def _make_actor(self, inputs: int) -> Any:
        return Actor(self.equation.problem.actions, inputs, *self.blueprint["actor"])


class ActorModel(GalerkinModel):
    """Its actor is the whole policy. A fixed step is so short that it takes Gauss-Newton to fit."""

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return plain_features(self.equation.problem, t, x)

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        return self.equation.admit(t, x, self.actor(self.features(t, x)))


class ProximalActorModel(ActorModel):
    """Its actor learns where the proximal step ends."""

    actor: PolicyNetwork  # type: ignore[assignment]

    def improve(self, batch: Batch, fitter: Any, progress: float) -> tuple[Choice, float]:
        features, hamiltonian = self.features(batch.t, batch.x), batch.hamiltonian
        # From the reference policy, so that Z's size says how hard H presses on the set.
        stepped = minimise(hamiltonian, len(features), guess=self.actor(features), rounds=ROUNDS)
        loss = self.actor.learn(features, stepped, fitter, progress)
        return hamiltonian.admit(self.actor(features)), loss

    def actor_fitter(self, make: Callable[[MLP], Optimizer]) -> Optimizer:
        return Soap(self.actor.parameters())

    def _make_actor(self, inputs: int) -> Any:
        return PolicyNetwork(self.equation, inputs, **self.blueprint["policy"])


def build_model(equation: Equation, blueprint: dict[str, Any]) -> GalerkinModel:
    if "policy" not in blueprint:
        return GalerkinModel(equation, blueprint)
    return (ActorModel if blueprint["eta"] else ProximalActorModel)(equation, blueprint)


class GalerkinSolution(NeuralSolution):
    kind = "galerkin"
    advice = (
        "The network does not yet fit the equation; raise iterations and width, try the other "
        "critic, or in up to three dimensions use the fdm solver."
    )
    other_advice = "Raise width, try the other critic, or in up to three dimensions use fdm."
    model: GalerkinModel

    def __init__(self, model: GalerkinModel) -> None:
        super().__init__(model.equation.problem, model)
        self.equation = acting_on(model.equation, self, self.choice_and_gradient_at)
        if isinstance(model.network, Ansatz):  # its layers level off, as no V does
            self.escape_radius = 1.1

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        return self.model.network.derivatives_at(t, x, hessian)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        return self.model.network.expansion_at(t, x, drift, sigma)

    def artificial_boundary(self) -> Chart | None:
        return self.problem.domain.chart if isinstance(self.model.network, Ansatz) else None

    def ergodic_cost(self) -> float:
        return self.model.network.ergodic_cost()

    def choice_and_gradient_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        v = self.equation.derivatives(self, t, x)
        return self.model.policy(t, x, self.equation.hamiltonian(t, x, v)), v.gradient

    def clip_for_policy(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        domain = self.problem.domain
        if isinstance(self.model, ActorModel) and isinstance(domain, LevelSet):
            return self.clip(t, x, domain.box)  # its function is the user's
        return self.clip(t, x)

    def state(self) -> dict[str, Any]:
        return super().state() | {"traits": asdict(self.equation.traits)}
