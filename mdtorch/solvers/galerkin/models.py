"""The ways in which the mesh-free solver makes a policy of its networks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.critics import Batch
from mdtorch.equation import Hamiltonian, minimise
from mdtorch.equation.mirror_step import ROUNDS, proximal_point
from mdtorch.networks import MLP, Actor, PolicyNetwork, ValueNetwork
from mdtorch.networks.policy import plain_features
from mdtorch.optimisers import Soap
from mdtorch.training import Model
from mdtorch.updates import Update


class GalerkinModel(Model):
    """V's `network`, and an actor that is built from the arguments that follow it."""

    calls_the_problem = True  # whether its policy needs the user's functions

    def __init__(self, blueprint: dict[str, Any], network: ValueNetwork, **actor: Any) -> None:
        super().__init__(blueprint)
        self.network = network
        self.equation = network.equation
        t, x, _ = self.equation.problem.examples()
        self.actor = self._make_actor(self.features(t, x).shape[1], **actor)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network.features(t, x)

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        equation = self.equation.sampled if self.training else self.equation
        return equation.hamiltonian(t, x, self.network)

    def actors_choice(self, t: Tensor, x: Tensor) -> Choice:
        """The actor's own choice, moved if need be to keep the state constraints."""
        return self.equation.admit(t, x, self.actor(self.features(t, x)))

    def actor_optimiser(self, usual: Callable[[MLP], Optimizer]) -> Optimizer:
        """The optimiser of its actor, given the one that the critic's recipe has for an MLP."""
        return usual(self.actor.mlp)

    def _make_actor(self, inputs: int, **sizes: Any) -> Any:
        return Actor(self.equation.problem.actions, inputs, **sizes)


class UncontrolledModel(GalerkinModel):
    """For a problem that has no action. Its actor is idle."""

    is_greedy = True

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        return self.equation.problem.reference(t, x).expand(x.shape[0])

    def improve(
        self, batch: Batch, update: Update, optimiser: Any, progress: float
    ) -> tuple[Choice, float]:
        """The only choice that there is, and no loss."""
        return self.policy(batch.t, batch.x), 0.0


class GreedyModel(GalerkinModel):
    """Its policy minimises H, which removes the actor's fitting error."""

    is_greedy = True


class FormulaModel(GreedyModel):
    """For an H whose minimum is a formula. That needs no start, so its actor is idle."""

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        return minimise(hamiltonian or self.hamiltonian(t, x), x.shape[0])

    def actors_choice(self, t: Tensor, x: Tensor) -> Choice:
        """The policy's, which is as quick as an actor."""
        return self.policy(t, x)

    def improve(
        self, batch: Batch, update: Update, optimiser: Any, progress: float
    ) -> tuple[Choice, float]:
        """The update's step from the reference policy, and no loss."""
        return update(batch.hamiltonian, batch.hamiltonian.reference.expand(len(batch.t))), 0.0


class BoundedGreedyModel(GreedyModel):
    """For an H that may have no minimum. Its policy stays near the actor's choice.

    The actor has learned trusted steps alone.
    """

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        anchor = self.actor(self.features(t, x))
        hamiltonian = hamiltonian or self.hamiltonian(t, x)
        return hamiltonian.admit(self.equation.bound(proximal_point(hamiltonian, anchor), anchor))


class ActorModel(GalerkinModel):
    """Its actor is the policy, and the update's steps add up in it. This is the paper's method."""

    is_greedy = False

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        return self.actors_choice(t, x)


class PlainActorModel(ActorModel):
    """The same, with an actor whose inputs need none of the problem's functions."""

    calls_the_problem = False

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return plain_features(self.equation.problem, t, x)


class ResolventActorModel(PlainActorModel):
    """Its actor is the policy, and is wide enough to learn where the long proximal step ends."""

    actor: PolicyNetwork  # type: ignore[assignment]

    def improve(
        self, batch: Batch, update: Update, optimiser: Any, progress: float
    ) -> tuple[Choice, float]:
        """The actor's choice once it has learned the step, and its loss."""
        features = self.features(batch.t, batch.x)
        # The step is from the reference policy, so that Z says how hard H presses on the set.
        guess = self.actor(features)
        stepped = minimise(
            replace(batch.hamiltonian, exact=None), len(features), guess, rounds=ROUNDS
        )
        loss = self.actor.learn(features, stepped, optimiser, progress)
        return batch.hamiltonian.admit(self.actor(features)), loss

    def actor_optimiser(self, usual: Callable[[MLP], Optimizer]) -> Optimizer:
        return Soap(self.actor.parameters())

    def _make_actor(self, inputs: int, **sizes: Any) -> Any:
        return PolicyNetwork(self.equation, inputs, **sizes)
