"""The networks that mirror descent trains, and the solution that holds them."""

from abc import ABC, abstractmethod
from typing import Any, Self

from torch import Tensor, nn

from mdtorch.actions import Choice
from mdtorch.critics.base import Batch
from mdtorch.domains.chart import Chart
from mdtorch.equation import Hamiltonian, implicit_step
from mdtorch.networks import Actor
from mdtorch.problem import Task
from mdtorch.solution import Solution
from mdtorch.updates import Update

FURTHEST_REACH = 2.0  # In radii of the truncated domain. Beyond it, a query gets a warning.


class Model(nn.Module, ABC):
    """A network for V, and one for Z, which is the `actor`.

    Attributes:
        blueprint: the plain arguments that rebuild them.
        is_greedy: whether the policy minimises H, by a search that the actor's choice starts.
            Otherwise the actor is the policy.
    """

    actor: Actor
    is_greedy: bool

    def __init__(self, blueprint: dict[str, Any]) -> None:
        super().__init__()
        self.blueprint = blueprint

    @abstractmethod
    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """V."""

    @abstractmethod
    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """The actor's inputs."""

    @abstractmethod
    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        """H under its own V."""

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        """The choice at each point. Give the `hamiltonian` there if it is at hand."""
        choice = self.actor(self.features(t, x))
        if not self.is_greedy:
            return choice
        return implicit_step(hamiltonian or self.hamiltonian(t, x), choice)

    def improve(
        self, batch: Batch, update: Update, optimiser: Any, progress: float
    ) -> tuple[Choice, float]:
        """The improved choice at the batch's points, and the loss of the actor that learns it."""
        features = self.features(batch.t, batch.x)
        improved = update(batch.hamiltonian, self.actor(features))
        mismatch = self.actor.mismatch(features, improved)
        # An actor in which the steps add up has to follow them in full, to the end of the run.
        loss = optimiser.fit(mismatch, progress=progress if update.is_greedy else 0.0)
        return improved, loss

    def with_weights(self, weights: dict[str, Tensor]) -> Self:
        """Itself, with these weights and ready for queries."""
        self.load_state_dict(weights)
        return self.requires_grad_(False).eval()


class NeuralSolution(Solution):
    """A solution that is held in a model's networks."""

    region = "truncated domain"

    def __init__(self, problem: Task, model: Model) -> None:
        super().__init__(problem)
        self.model = model

    @property
    def advice_on_lag(self) -> str:
        if self.model.blueprint["greedy_update"]:
            return "Raise iterations."
        return "Raise iterations, or leave eta unset and the update at its default."

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.model.value(t, x)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        return self.model.policy(t, x)

    def reach(self) -> Chart:
        domain = self.problem.domain
        return domain.around(*domain.chart.widened(min(self.escape_radius, FURTHEST_REACH))).chart

    def state(self) -> dict[str, Any]:
        weights = {name: value.cpu().clone() for name, value in self.model.state_dict().items()}
        return {"blueprint": self.model.blueprint, "weights": weights}
