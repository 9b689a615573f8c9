"""What mirror descent asks of a critic and of a policy's networks, and their solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from mdtorch.actions import Choice
from mdtorch.domains.chart import Chart
from mdtorch.equation import Hamiltonian, explicit_step, implicit_step
from mdtorch.networks.actor import Actor
from mdtorch.problem import Task
from mdtorch.simulation import Policy
from mdtorch.solution import Solution
from mdtorch.solvers.interface import Metrics
from mdtorch.support import seeded


class Batch(NamedTuple):
    """Points at which to improve the policy, with the current critic's view of them."""

    t: Tensor
    x: Tensor
    hamiltonian: Hamiltonian
    data: Any = None


class Critic(nn.Module, ABC):
    has_learning_rate = False  # that its user can set

    @abstractmethod
    def fitters(self) -> list[Any]:
        """An optimiser for each of its networks."""

    @abstractmethod
    def collect(self, policy: Policy, progress: float) -> Batch:
        """Draw the next batch."""

    @abstractmethod
    def fit(self, batch: Batch, policy: Choice, fitters: list[Any], progress: float) -> Metrics:
        """Move towards the value of `policy`, and return metrics that include "critic_loss"."""


class Model(nn.Module, ABC):
    """The networks of a solver. `blueprint` holds the plain arguments that rebuild them."""

    actor: Actor

    def __init__(self, blueprint: dict[str, Any], eta: float | None) -> None:
        super().__init__()
        self.blueprint, self.eta = blueprint, eta

    @abstractmethod
    def value(self, t: Tensor, x: Tensor) -> Tensor: ...

    @abstractmethod
    def features(self, t: Tensor, x: Tensor) -> Tensor: ...

    @abstractmethod
    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian: ...

    def mirror_step(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        if self.eta is None:
            return implicit_step(hamiltonian, choice)
        return explicit_step(hamiltonian, choice, self.eta)

    def improve(self, batch: Batch, fitter: Any, progress: float) -> tuple[Choice, float]:
        """Fit the actor to a mirror step. Returns the policy to evaluate, and the actor's loss."""
        features = self.features(batch.t, batch.x)
        improved = self.mirror_step(batch.hamiltonian, self.actor(features))
        mismatch = self.actor.mismatch(features, improved)
        return improved, fitter.fit(mismatch, progress=0.0 if self.eta else progress)

    def policy(self, t: Tensor, x: Tensor, hamiltonian: Hamiltonian | None = None) -> Choice:
        """The actor's choice, then the proximal step, which removes the actor's fitting error."""
        choice = self.actor(self.features(t, x))
        if self.eta:
            return choice
        return self.mirror_step(hamiltonian or self.hamiltonian(t, x), choice)


Built = TypeVar("Built", bound=Model)


@seeded(0)
def restored(build: Callable[..., Built], given: Any, state: dict[str, Any]) -> Built:
    """The model in a solution's `state`, where `build(given, blueprint)` makes a new one."""
    model = build(given, state["blueprint"])
    model.load_state_dict(state["weights"])
    return model.requires_grad_(False).eval()


class NeuralSolution(Solution):
    region = "truncated domain"

    def __init__(self, problem: Task, model: Model) -> None:
        super().__init__(problem)
        self.model = model

    @property
    def advice_on_lag(self) -> str:
        return "Raise iterations, or leave eta unset." if self.model.eta else "Raise iterations."

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self.model.value(t, x)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        return self.model.policy(t, x)

    def reach(self) -> Chart:
        domain = self.problem.domain
        return domain.around(*domain.chart.widened(min(self.escape_radius, 2.0))).chart

    def state(self) -> dict[str, Any]:
        weights = {name: value.cpu().clone() for name, value in self.model.state_dict().items()}
        return {"blueprint": self.model.blueprint, "weights": weights}
