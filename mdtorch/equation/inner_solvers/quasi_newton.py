"""The implicit mirror step for an H that is smooth and convex."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.support import dot, loops

TINY = 1e-30
FAR = 1e3  # From a Z beyond this, in inverse radii, a step has to be longer to forget its start.
FLATTEST = 1e-4  # The least curvature of an axis in the model, beside that of the steepest.
MODEL_TOLERANCE = 1e-5  # Of H's range: how well the model has to predict ∇ₐH for the rounds to end.
ROUNDING = 1e-6  # A relative rise in H that float32 can explain.


class ProximalTerm:
    """D_ψ(a, start)/η + τ D_ψ(a, u⁰), which a step minimises together with a model of H.

    η is `length` over the range of H across the set, which is called its `span`.
    """

    def __init__(self, hamiltonian: Hamiltonian, start: Choice, length: float) -> None:
        self.hamiltonian = hamiltonian
        self.start = start
        self.scale = hamiltonian.actions.potential_scale.to(start.primal)
        radii = hamiltonian.actions.radii.to(start.primal)
        remoteness = dot(start.dual.abs(), radii / self.scale) / FAR
        self.length = length * remoteness.clamp(min=1)

    def minimum_with_plane(self, slope: Tensor, span: Tensor) -> Choice:
        """The minimum of itself plus slope·a."""
        dual, _ = self._dual_and_step(slope, span)
        return self.hamiltonian.actions.choose(dual)

    def minimum_with_quadratic(
        self, centre: Tensor, gradient: Tensor, curvature: Tensor, span: Tensor
    ) -> Choice:
        """The minimum of itself plus the quadratic with these derivatives at the `centre`.

        The `curvature` is a diagonal, so the set's own resolvent finds it exactly.
        """
        dual, step = self._dual_and_step(gradient - curvature * centre, span)
        return self.hamiltonian.actions.resolve(dual, step * curvature)

    def _dual_and_step(self, slope: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        """Z at the minimum with a plane, and the effective step η/(1 + ητ)."""
        tau = self.hamiltonian.tau
        inverse_eta = (span / self.length + TINY)[:, None] / self.scale
        pull = inverse_eta * self.start.dual + tau * self.hamiltonian.reference.dual - slope
        return pull / (inverse_eta + tau), 1 / (inverse_eta + tau)


def quasi_newton_descent(
    hamiltonian: Hamiltonian, proximal: ProximalTerm, best: Choice, rounds: int
) -> Choice:
    """The minimum of H plus the proximal term, by rounds that begin at `best`.

    A round replaces H by a quadratic with a diagonal Hessian and solves that exactly. The diagonal
    has a fixed shape, and a secant corrects its size. A point is done when the quadratic predicts
    ∇ₐH, which for a diagonal quadratic cost is after one round.
    """
    if isinstance(hamiltonian.height, Tensor):  # H is linear, so one round would be exact.
        excess = hamiltonian.height - hamiltonian.height.amin(-1, keepdim=True)
        return proximal.minimum_with_plane(excess, span=excess.amax(-1))

    radii = hamiltonian.actions.radii.to(best.primal)
    diagonal = hamiltonian.curvature * radii.square()
    steepest = diagonal.max()
    shape = (diagonal / (steepest + TINY)).clamp(min=FLATTEST) / radii.square()
    height, gradient = hamiltonian.height_and_gradient(best.primal)
    lowest = height + hamiltonian.penalty(best)
    size = steepest.expand_as(height)
    is_done = torch.zeros_like(height, dtype=torch.bool)

    for count in range(1, rounds + 1):
        curvature = size[:, None] * shape
        span = dot(gradient.abs(), radii) + size * steepest.sign()
        trial = proximal.minimum_with_quadratic(best.primal, gradient, curvature, span)
        height, trial_gradient = hamiltonian.height_and_gradient(trial.primal)
        height = height + hamiltonian.penalty(trial)

        move = trial.primal - best.primal
        turn = trial_gradient - gradient
        is_predicted = dot((turn - curvature * move).abs(), radii) <= MODEL_TOLERANCE * span
        is_better = is_predicted | (height <= lowest + ROUNDING * (span + lowest.abs()))
        best = trial.where(is_better & ~is_done, best)
        is_done = is_done | is_predicted
        if loops.settled("mirror step", count, is_done):
            break

        secant = (dot(turn, move) / (dot(shape * move, move) + TINY)).abs().nan_to_num(posinf=0)
        size = torch.where(is_better, secant, torch.maximum(secant, 2 * size))
        gradient = torch.where(is_better[:, None], trial_gradient, gradient)
        lowest = torch.where(is_better, height, lowest)
    return best
