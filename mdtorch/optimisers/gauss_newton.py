"""The Levenberg-Marquardt method, on a fresh batch of residuals in each step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mdtorch.optimisers.least_squares import DampedSystem
from mdtorch.optimisers.residuals import MEDIANS, Fittable, Residual, RobustLoss, evaluate, joined
from mdtorch.support import memory

# The shares of a run at which its early part and its middle part end.
EARLY = 0.15
MIDDLE = 0.45
# From 60% of a run on, steps shorten to a tenth, which averages out the noise of fresh samples.
LAST_STEP = 0.1
SHORTENING = 2.25
# The damping falls after a step that gained a good share of what the linear model promised, and
# rises after one that gained a poor share.
GOOD_GAIN = 0.75
POOR_GAIN = 0.4
DECREASE = 2.5
INCREASE = 3
MOST_DAMPING = 1e3
MOST_FLOOR = 0.03  # Without this cap, the large residuals of the first steps would stop them.
BACKTRACKING = 3, 9, 27


@dataclass(frozen=True)
class Damping:
    """The schedule of a `GaussNewton`, whose damping matrix is diag(JᵀJ) + weight · its mean.

    Attributes:
        first, least: the damping factor at the start, and its floor.
        early_decrease: by how much it falls after a good step, early in the run.
        identity_decades: by how much the identity's weight falls over the run. Early steps so
            treat all weights alike, which keeps the network smooth while it is far off.
        least_identity_weight: that weight's floor.
        by_residual: that weight also stays above this multiple of the residual, and the damping
            above its square. Otherwise what cannot be fitted would be chased with wiggles.
        middle_step: the length of the steps in the middle of the run.
        medians: where the loss turns from squares to linear.
    """

    first: float = 1.0
    least: float = 1e-8
    early_decrease: float = DECREASE
    identity_decades: float = 12.0
    least_identity_weight: float = 1e-4
    by_residual: float = 0.0
    middle_step: float = 1.0
    medians: float = MEDIANS

    def residual_floor(self, loss: float) -> float:
        """The least weight of the identity at this loss."""
        return min(self.by_residual * loss**0.5, MOST_FLOOR)

    def identity_weight(self, loss: float, progress: float) -> float:
        scheduled = 10 ** (-self.identity_decades * progress)
        return max(self.least_identity_weight, scheduled, self.residual_floor(loss))

    def step_length(self, progress: float) -> float:
        usual = self.middle_step if EARLY <= progress < MIDDLE else 1.0
        return min(usual, LAST_STEP + SHORTENING * (1 - progress))

    def after(self, damping: float, gain: float, progress: float) -> float:
        """The damping after a step that gained this share of what it promised."""
        if gain > GOOD_GAIN:
            decrease = self.early_decrease if progress < EARLY else DECREASE
            return max(damping / decrease, self.least)
        return damping if gain > POOR_GAIN else min(damping * INCREASE, MOST_DAMPING)


class GaussNewton(torch.optim.Optimizer):
    """Damped Gauss-Newton steps, each with a correction for the curvature along it."""

    def __init__(self, network: Fittable, schedule: Damping) -> None:
        super().__init__([network.weights], {"damping": schedule.first})
        self.network = network
        self.schedule = schedule
        self._jacobian_memory = network.weights.new_empty(0, len(network.weights))

    @torch.no_grad()
    def fit(self, *chunks: Residual, progress: float) -> float:
        """The root of the loss before one step, which is then taken if it lowers the loss."""
        residuals, jacobian = self._linearise(chunks)
        loss = RobustLoss(residuals, self.schedule.medians)
        before = loss.mean(residuals)
        if not before < torch.inf:
            return before

        # As in iteratively reweighted least squares, the rows are scaled by their weights' roots.
        row_weights = loss.inverse_weights(residuals).rsqrt()
        system = self._damped_system(jacobian.mul_(row_weights[:, None]), before, progress)
        start = self.network.weights.clone()

        def moved_by(step: Tensor) -> Tensor:
            """The residuals after this step, at whose end the network is left."""
            self.network.weights.copy_(start + step)
            return evaluate(chunks)

        step = -self.schedule.step_length(progress) * system.solve(row_weights * residuals)
        promised = residuals + system.jacobian_times(step) / row_weights
        reached = moved_by(step)
        # A second solve takes back what the linear model missed, as geodesic acceleration does.
        corrected = step - system.solve(row_weights * (reached - promised))
        best: Tensor | None = step
        after = loss.mean(reached)
        if (after_correction := loss.mean(moved_by(corrected))) < after:
            best = corrected
            after = after_correction

        gain = (before - after) / max(before - loss.mean(promised), 1e-30)
        self.param_groups[0]["damping"] = self.schedule.after(system.damping, gain, progress)
        if not after < before:
            best = _backtracked(step, lambda step: loss.mean(moved_by(step)) < before)
        self.network.weights.copy_(start if best is None else start + best)
        return float(before**0.5)

    def _damped_system(self, jacobian: Tensor, loss: float, progress: float) -> DampedSystem:
        damping = max(self.param_groups[0]["damping"], self.schedule.residual_floor(loss) ** 2)
        return DampedSystem(jacobian, damping, self.schedule.identity_weight(loss, progress))

    def _linearise(self, chunks: Sequence[Residual]) -> tuple[Tensor, Tensor]:
        """The residuals and their Jacobian, which reuses the last one's memory.

        Fresh pages would cost more than it does to fill them.
        """
        memory.keep_heap()
        parts = []
        rows = 0
        for chunk in chunks:
            residuals, fill = self.network.linearise(chunk)
            first = rows
            rows += len(residuals)
            if rows > len(self._jacobian_memory):
                filled = self._jacobian_memory[:first]
                weights = self.network.weights
                self._jacobian_memory = weights.new_empty(2 * rows, len(weights))
                self._jacobian_memory[:first] = filled
            fill(self._jacobian_memory[first:rows])
            parts.append(residuals)
            del fill  # Otherwise two chunks' layers would be held at once.
        return joined(parts), self._jacobian_memory[:rows]


def _backtracked(step: Tensor, lowers_the_loss: Callable[[Tensor], bool]) -> Tensor | None:
    """The longest of a few shorter steps that lowers the loss, if any does."""
    shorter = (step / divisor for divisor in BACKTRACKING)
    return next(filter(lowers_the_loss, shorter), None)


def require_fit(rows: int, channels: int, weights: int, remedy: str) -> None:
    """Refuse a step that would not fit in memory. Each row has so many `channels` in its jet."""
    jets = 50 * rows * channels  # They go through the layers in chunks.
    jacobian = 12 * rows * weights
    normal_matrix = 24 * min(rows, weights) ** 2
    what = f"a step with {rows:,} points and {weights:,} weights"
    memory.require_memory(jets + jacobian + normal_matrix, what, remedy)
