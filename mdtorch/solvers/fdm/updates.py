"""Ways to improve a table of actions, given the Hamiltonian of its value."""

from collections.abc import Callable

from mdtorch.actions import Choice
from mdtorch.equation import Hamiltonian, explicit_step, minimise


def policy_iteration(hamiltonian: Hamiltonian, policy: Choice, eta: float) -> Choice:
    """Minimise H outright. With τ > 0 that is soft policy iteration."""
    return minimise(hamiltonian, len(policy.primal), guess=policy)


def projected_gradient(hamiltonian: Hamiltonian, policy: Choice, eta: float) -> Choice:
    actions = hamiltonian.actions
    moved = actions.project(policy.primal - eta * hamiltonian.gradient(policy))
    return hamiltonian.admit(actions.lift(moved))


UPDATES: dict[str, Callable[[Hamiltonian, Choice, float], Choice]] = {
    "policy_iteration": policy_iteration,
    "soft_policy_iteration": policy_iteration,
    "mirror_descent": explicit_step,
    "projected_gradient": projected_gradient,
}
STEPPED = ("mirror_descent", "projected_gradient")
