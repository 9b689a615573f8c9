"""The ways to improve a policy: steps on its dual variable Z, given the Hamiltonian."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from mdtorch.actions import Choice
from mdtorch.equation import LONGEST_STEP, Hamiltonian
from mdtorch.equation.mirror_step import ROUNDS_FROM_AFAR, proximal_point
from mdtorch.errors import InputError
from mdtorch.support import assign, checks

__all__ = ["ExplicitStep", "PolicyIteration", "ProjectedGradient", "ProximalStep", "Update"]


class Update(ABC):
    """A rule for improving a policy. Subclass it, write `step`, and pass one as `update=`.

    It should keep nothing from one step to the next, since a checkpoint does not hold it.
    """

    @abstractmethod
    def step(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        """A better choice at each of n points, given the policy's present `choice` there.

        `hamiltonian(choice)` is H, and `hamiltonian.gradient(choice)` is ∇ₐH. A choice has the
        `dual` Z and the `primal` action, and `hamiltonian.actions.choose(z)` makes one from Z.
        """

    def at(self, progress: float) -> "Update":
        """The update to use at this share of a run. Override it to change a step's size in time."""
        return self

    @property
    def is_greedy(self) -> bool:
        """Whether one step ends at the minimum of H, wherever it starts.

        If so, the policy is greedy for V, and the Z network only gives the search a start.
        Otherwise the steps add up in the Z network, which is then the policy.
        """
        return False

    def __call__(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        """The `step`, moved if need be to keep the state constraints.

        In a game it is the controller's step, and the adversary then makes its best reply.
        """
        if hamiltonian.saddle:
            return hamiltonian.admit(hamiltonian.saddle.step(self, choice))
        stepped = self.step(hamiltonian, choice)
        if not isinstance(stepped, Choice):
            raise InputError(
                f"update: expected {type(self).__name__}.step to return a Choice; got "
                f"{type(stepped).__name__}. Make one from Z with hamiltonian.actions.choose(z)"
            )
        return hamiltonian.admit(stepped)


@dataclass(frozen=True)
class ProximalStep(Update):
    """u⁺ = argmin H(a) + D_ψ(a, u)/η: the implicit mirror step, which is stable for every η.

    At each point η is `length` over the range of H across the set. The default is so long that the
    step is policy iteration. An H that is ill-conditioned, as a utility is, always gets that one.
    """

    length: float = LONGEST_STEP

    def __post_init__(self) -> None:
        assign(self, length=checks.number("length", self.length, above=0))

    def step(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        return proximal_point(hamiltonian, choice, self.length)

    @property
    def is_greedy(self) -> bool:
        return self.length >= LONGEST_STEP


@dataclass(frozen=True)
class FixedStep(Update):
    """An update that has one step size η for all points."""

    eta: float

    def __post_init__(self) -> None:
        assign(self, eta=checks.number("eta", self.eta, above=0))


class ExplicitStep(FixedStep):
    """Z⁺ = Z − η ∇ₐH(u): Algorithm 2 of Sethi and Šiška, which is stable for small η alone."""

    def step(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        return hamiltonian.actions.choose(choice.dual - self.eta * hamiltonian.gradient(choice))


class ProjectedGradient(FixedStep):
    """u⁺ = the point of the set nearest to u − η ∇ₐH(u). Not every set has such a projection."""

    def step(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        actions = hamiltonian.actions
        moved = choice.primal - self.eta * hamiltonian.gradient(choice)
        return actions.lift(actions.project(moved))


@dataclass(frozen=True)
class PolicyIteration(Update):
    """u⁺ = argmin H: Howard's algorithm. With τ > 0 it is soft policy iteration."""

    def step(self, hamiltonian: Hamiltonian, choice: Choice) -> Choice:
        reference = hamiltonian.reference.expand(len(choice.primal))
        return proximal_point(hamiltonian, reference, rounds=ROUNDS_FROM_AFAR, guess=choice)

    @property
    def is_greedy(self) -> bool:
        return True


PRESETS: dict[str, type[Update]] = {
    "proximal": ProximalStep,
    "explicit": ExplicitStep,
    "mirror_descent": ExplicitStep,
    "projected_gradient": ProjectedGradient,
    "policy_iteration": PolicyIteration,
    "soft_policy_iteration": PolicyIteration,
}


def update_from(given: Any, eta: float | None) -> Update:
    """The update that a solver's settings `update` and `eta` stand for."""
    if isinstance(given, Update):
        if eta is not None:
            raise InputError("eta: an Update object has its own step. Drop eta")
        return given
    if given is None:
        return ProximalStep() if eta is None else ExplicitStep(eta)
    if not isinstance(given, str):
        raise InputError(
            "update: expected a name, or an instance of a subclass of md.updates.Update; "
            f"got {given!r}"
        )
    preset = PRESETS[checks.option("update", given, PRESETS)]
    if issubclass(preset, FixedStep):
        return preset(checks.number(f"eta, the step of {given}", eta, above=0))
    if eta is not None:
        raise InputError(f"eta: {given} takes no step. Use mirror_descent or projected_gradient")
    return preset()
