"""What mirror descent asks of a critic."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.critics.points import fresh_points
from mdtorch.equation import Equation, Hamiltonian, Policy
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.optimal_paths import OptimalPaths
from mdtorch.preparation.truncation import Visits
from mdtorch.problem import Problem

Loss = Tensor | float | dict[str, float]


class Batch(NamedTuple):
    """Points at which to improve the policy, and H there under the present V.

    `data` is whatever else the critic wants back when it fits.
    """

    t: Tensor
    x: Tensor
    hamiltonian: Hamiltonian
    data: Any = None


@dataclass(frozen=True)
class Plan:
    """What the solver has settled for a critic, from its user's settings and from the problem.

    Attributes:
        iterations: those of the usual work. A run may end sooner, or go on for longer.
        batch_size: the points of an iteration.
        optimizer, learning_rate: the settings of those names.
        guess: the initial guess at V and at the policy, if there is one to follow.
        paths: optimised paths with V along them, if the start has those in place of a guess.
        visits: points on the guess's paths, if the start has some at hand.
        warm_up: the first iterations, in which to evaluate the guess's policy.
        batch_may_grow: whether early iterations may take fewer points.
        actor_is_the_policy: otherwise the Z network only starts a search, and needs few points.
    """

    iterations: int
    batch_size: int
    optimizer: str = "adam"
    learning_rate: float | None = None
    guess: Guess | None = None
    paths: OptimalPaths | None = None
    visits: Visits | None = None
    warm_up: int = 0
    batch_may_grow: bool = False
    actor_is_the_policy: bool = False

    @property
    def warm_up_share(self) -> float:
        return self.warm_up / self.iterations

    def is_warming_up(self, progress: float) -> bool:
        """Whether it is still the guess's policy that is to be evaluated."""
        return self.guess is not None and progress < self.warm_up_share


class Critic(nn.Module, ABC):
    """A way to fit V to a policy. Subclass it, write `setup` and `fit`, and pass one as `critic=`.

    Each iteration calls `collect`, improves the policy at the batch's points, and calls `fit`.
    A solve works on a copy of the critic. A checkpoint holds that copy's buffers, parameters and
    optimisers, so keep in those whatever has to last from one iteration to the next.

    Attributes:
        network: V as a cost, to be called on (t, x). It is set before `setup`, as the rest are.
        equation, problem: what is being solved, with rewards turned into costs.
        plan: the sizes and the settings.
        notes: sentences on any special rules of its fit, for the solution's diagnostics.
    """

    network: Any
    equation: Equation
    problem: Problem
    plan: Plan
    notes: tuple[str, ...] = ()

    @abstractmethod
    def setup(self) -> list[Optimizer]:
        """The optimisers that it will step. Make them here, with any other state."""

    def collect(self, policy: Policy, progress: float) -> Batch:
        """The next batch. `policy(t, x)` gives the present choice, and `progress` runs from 0 to 1.

        By default its points cover the domain and V's layers, and its data are ∇V. During the
        warm-up its H admits the guess's choice alone, since an untrained V may lead anywhere.
        """
        like = next(self.network.parameters())
        points = fresh_points(self.equation, self.network.scales, self.plan.batch_size)
        t, x = (part.to(like) for part in points)
        v = self.equation.sampled.derivatives(self.network, t, x)
        hamiltonian = self.equation.sampled.hamiltonian(t, x, v)
        if self.plan.guess and self.plan.is_warming_up(progress):
            guessed = self.plan.guess.policy(t, x)
            hamiltonian = replace(hamiltonian, admit=lambda choice: guessed.to(choice.primal))
        return Batch(t, x, hamiltonian, data=v.gradient)

    @abstractmethod
    def fit(self, batch: Batch, choice: Choice, progress: float) -> Loss:
        """Its loss, once it has moved V towards the value of the improved `choice` at the batch.

        A dictionary of metrics will do too, with the loss as "critic_loss".
        """

    def attach(self, network: Any, plan: Plan) -> None:
        """Give it the network to fit. The solver calls this."""
        self.network = network
        self.equation = network.equation
        self.problem = network.problem
        self.plan = plan
