"""The two ways to fit a network to residuals: damped Gauss-Newton, and Adam."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mdtorch.networks.mlp import MLP
from mdtorch.optimisers.least_squares import DampedSystem
from mdtorch.support import memory, parallel

Residual = Callable[[], Tensor]
OPENING, MIDDLE = 0.15, 0.45  # where those parts of a run end
MOST_FLOOR = 0.03  # or the large residuals of the first steps would all but stop them
DECREASE = 2.5  # by which the damping falls after a step that kept its promise


class RobustLoss:
    """Pseudo-Huber: squares up to `medians` times the median residual, and linear beyond."""

    def __init__(self, residuals: Tensor, medians: float) -> None:
        self.knee = medians * (parallel.gather(residuals.detach()).abs().median() + 1e-15)

    def __call__(self, residuals: Tensor) -> Tensor:
        """Each residual's loss, which is its square where it is small."""
        return 2 * residuals.square() / (1 + self.stretch(residuals))

    def stretch(self, residuals: Tensor) -> Tensor:
        return (1 + (residuals / self.knee).square()).sqrt()

    def mean(self, residuals: Tensor) -> float:
        return float(parallel.gather(self(residuals.detach())).mean())


class GaussNewton(torch.optim.Optimizer):
    """Levenberg-Marquardt steps, each with a correction for the curvature along it.

    The damping matrix is Marquardt's diagonal plus Levenberg's identity, whose weight falls by
    `identity_decades` over the run. The opening has its own `first_decrease`, and the middle its
    own `step_length`. That weight stays above `residual_damping` times the residual, and the
    damping above its square, or what cannot be fitted would be chased with wiggles.
    """

    def __init__(
        self,
        network: MLP,
        medians: float = 3.0,
        least_damping: float = 1e-8,
        least_identity_weight: float = 1e-4,
        identity_decades: float = 12.0,
        step_length: float = 1.0,
        damping: float = 1.0,
        first_decrease: float = DECREASE,
        residual_damping: float = 0.0,
    ) -> None:
        super().__init__([network.weights], {"damping": damping})
        self.first_decrease, self.least_identity_weight = first_decrease, least_identity_weight
        self.residual_damping = residual_damping
        self.identity_decades, self.step_length = identity_decades, step_length
        self.network, self.medians, self.least_damping = network, medians, least_damping
        self._rows = network.weights.new_empty(0, len(network.weights))

    @torch.no_grad()
    def fit(self, *chunks: Residual, progress: float) -> float:
        """Take one step on all the residuals, and return the root of the loss before it."""
        group, weights = self.param_groups[0], self.network.weights
        values, jacobian = self._linearise(chunks)
        loss = RobustLoss(values, self.medians)
        before = loss.mean(values)
        if not before < torch.inf:
            return before
        trust = loss.stretch(values).rsqrt()
        jacobian *= trust[:, None]
        floor = min(self.residual_damping * before**0.5, MOST_FLOOR)
        # Early steps treat all weights alike, which keeps the network smooth while it is far off.
        scheduled = 10 ** (-self.identity_decades * progress)
        identity_weight = max(self.least_identity_weight, scheduled, floor)
        system = DampedSystem(jacobian, max(group["damping"], floor**2), identity_weight)
        start, group["damping"] = weights.clone(), system.damping

        def try_step(step: Tensor) -> Tensor:
            weights.copy_(start + step)
            return _join([chunk() for chunk in chunks])

        step = -_scheduled_length(progress, self.step_length) * system.solve(trust * values)
        expected = values + system.effect(step) / trust
        reached = try_step(step)
        bent = step - system.solve(trust * (reached - expected))
        after, bent_after = loss.mean(reached), loss.mean(try_step(bent))
        best, after = (bent, bent_after) if bent_after < after else (step, after)

        achieved = (before - after) / max(before - loss.mean(expected), 1e-30)
        if achieved > 0.75:
            first_decrease = self.first_decrease if progress < OPENING else DECREASE
            group["damping"] = max(group["damping"] / first_decrease, self.least_damping)
        elif not achieved > 0.4:
            group["damping"] = min(group["damping"] * 3, 1e3)
        for shrink in (3, 9, 27):
            if after < before:
                break
            best = step / shrink
            after = loss.mean(try_step(best))
        weights.copy_(start + best if after < before else start)
        return float(before**0.5)

    def _linearise(self, chunks: Sequence[Residual]) -> tuple[Tensor, Tensor]:
        """The Jacobian reuses the last one's memory, for fresh pages cost more than to fill it."""
        memory.keep_heap()
        weights, parts, rows = self.network.weights, [], 0
        for chunk in chunks:
            values, fill = self.network.linearise(chunk)
            first, rows = rows, rows + len(values)
            if rows > len(self._rows):
                known, self._rows = self._rows[:first], weights.new_empty(2 * rows, len(weights))
                self._rows[:first] = known
            fill(self._rows[first:rows])
            parts.append(values)
            del fill  # or two chunks' layers would be held at once
        return _join(parts), self._rows[:rows]


class Adam(torch.optim.Adam):
    """Torch's Adam on the same loss, with a rate that falls a hundredfold over the run."""

    def __init__(self, network: MLP, learning_rate: float = 1e-2, medians: float = 3.0) -> None:
        super().__init__([network.weights], lr=learning_rate, betas=(0.9, 0.99))
        self.network, self.learning_rate, self.medians = network, learning_rate, medians

    @torch.enable_grad()
    def fit(self, *chunks: Residual, progress: float) -> float:
        values, weights = _join([chunk() for chunk in chunks]), self.network.weights
        loss = RobustLoss(values, self.medians)
        (gradient,) = torch.autograd.grad(loss(values).sum() / parallel.count(values), weights)
        weights.grad = parallel.total(gradient)
        self.param_groups[0]["lr"] = self.learning_rate * 0.01 ** (progress**2)
        self.step()
        return float(loss.mean(values) ** 0.5)


Fitter = GaussNewton | Adam


def require_fit(
    rows: int, inputs: int, width: int, depth: int, channels: int, jacobian: bool = True
) -> None:
    """Refuse a batch and a network whose step would not fit in memory."""
    weights = width * (2 * inputs + 12 + depth * width)
    if jacobian:  # the jets go through the layers in chunks
        needed = 50 * rows * channels + 12 * rows * weights + 24 * min(rows, weights) ** 2
    else:
        needed = 4 * rows * channels * (12 + 4 * depth * width)
    what = f"a step with {rows:,} points and {weights:,} weights"
    memory.require_memory(needed, what, "Lower batch_size or width")


def _join(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _scheduled_length(progress: float, step_length: float) -> float:
    """Short steps average out the noise of fresh samples."""
    return min(step_length if OPENING <= progress < MIDDLE else 1.0, 0.1 + 2.25 * (1 - progress))
