"""The Jacobian of the condition's mean in the unknowns, and the steps that it proposes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mdtorch.equilibria.trials import Trial
from mdtorch.equilibria.unknowns import Unknowns

PROBE = 0.05  # The move of one coefficient, relative to its unknown's size, that finds a slope.
PROBE_AT_ZERO = 0.01  # That for an unknown which is 0, and so has no size.
PROBE_FACTORS = 1, -1, 8, -8, 64  # In turn, until the model is not refused and the mean responds.
WEAKEST = 1e-3  # A singular value below this share of the largest counts for ever less.
NEW = 0.1  # The least share of a step that has to lie outside those which are remembered.
TINY = 1e-300


@dataclass
class Slopes:
    """A Jacobian that learns from each step, by Broyden's update with projections.

    The update keeps what the earlier steps showed, as Anderson's acceleration does. So a linear
    condition is solved in no more steps than it has coefficients, and mostly in far fewer.

    Attributes:
        jacobian: from a move of the coefficients (m k,) to the change in those of the mean.
        unit: the size of each unknown, (k,), in which the Jacobian measures moves.
        scale: that of each column of the condition, (k,), in which it measures changes.
        steps: those that it has learnt from and still fits exactly.
        shortest: the length of the shortest step that it learns from.
    """

    unknowns: Unknowns
    jacobian: np.ndarray
    unit: np.ndarray
    scale: np.ndarray
    steps: list[np.ndarray] = field(default_factory=list)
    shortest: float = 0.0

    @classmethod
    def around(
        cls, unknowns: Unknowns, trial: Trial, jacobian: np.ndarray, own: np.ndarray
    ) -> "Slopes":
        """From a Jacobian (m, k, m, k) in the user's units, and the unknowns' `own` sizes or 0."""
        # Moves of this size would shift the condition by as much as it varies over the law.
        gains = np.sqrt(np.square(jacobian).sum(2).mean(0))
        spread = unknowns.size(trial.spread)
        natural = 1 / (np.linalg.norm(gains / (spread[:, None] + TINY), axis=0) + TINY)
        unit = np.where(own > 0, own, np.where(gains.any(0) & (natural > 1e-30), natural, 1.0))
        scale = np.maximum(np.linalg.norm(gains * unit, axis=1), unknowns.size(trial.mean))
        scale = np.where(scale > 0, scale, 1.0)
        scaled = jacobian * unit / scale[:, None, None]
        return cls(unknowns, scaled.reshape(trial.point.size, -1), unit, scale)

    @property
    def gain(self) -> float:
        """The largest response to a move."""
        return float(self._factors[1][0])

    def responses(self, sizes: np.ndarray) -> np.ndarray:
        """The changes (m, k, k) of the mean, in `scale`, as each unknown moves by its size."""
        return self._blocks.sum(2) * sizes / self.unit

    def copy(self) -> "Slopes":
        return copy.deepcopy(self)

    def length(self, move: np.ndarray) -> float:
        """The largest root mean square of one unknown's move (m, k), in its unit."""
        return float(np.sqrt(np.square(move / self.unit).mean(0)).max())

    def imbalance(self, trial: Trial) -> float:
        """The root mean square of the part of the mean that the unknowns can follow, in `scale`."""
        return float(np.sqrt(np.square(self.unknowns.fitted(trial.mean) / self.scale).mean()))

    def newton(self, means: np.ndarray, damping: float = WEAKEST) -> np.ndarray:
        """The moves (..., m, k) that would bring some means (..., times, k) to 0.

        What the condition hardly tells, such as a price at the very last instant, moves smoothly.
        """
        left, singular, right = self._factors
        gains = singular / (singular**2 + (damping * singular[0]) ** 2 + TINY)
        targets = self.unknowns.fitted(means) / self.scale
        moves = (targets.reshape(-1, len(singular)) @ left * gains) @ right
        return -moves.reshape(targets.shape) * self.unit

    def step(self, trial: Trial, radius: float) -> np.ndarray:
        """Newton's step, or Levenberg and Marquardt's if that is longer than the `radius`."""
        damping = WEAKEST
        while self.length(step := self.newton(trial.mean, damping)) > radius:
            damping *= 1.2
        return step

    def learn(self, before: Trial, after: Trial) -> None:
        """Make the Jacobian fit the change between two trials."""
        if self.length(after.point - before.point) < self.shortest:
            return
        step = ((after.point - before.point) / self.unit).ravel()
        change = (self.unknowns.fitted(after.mean - before.mean) / self.scale).ravel()
        new = _outside(step, self.steps)
        while np.linalg.norm(new) < NEW * np.linalg.norm(step):
            self.steps.pop(0)
            new = _outside(step, self.steps)
        self.jacobian = self.jacobian + np.outer(change - self.jacobian @ step, new) / (new @ step)
        self.steps.append(step)
        vars(self).pop("_factors", None)

    def local_moves(self, means: np.ndarray) -> np.ndarray:
        """The moves (..., times, k) that would cancel means too short-lived to affect others.

        Such a move acts through the Jacobian's block for its own time. The median block serves.
        """
        local = np.median(np.einsum("mimj->mij", self._blocks), axis=0)
        return -(means / self.scale) @ np.linalg.pinv(local).T * self.unit

    @property
    def _blocks(self) -> np.ndarray:
        """The Jacobian as (m, k, m, k)."""
        count = len(self.unit)
        return self.jacobian.reshape(-1, count, len(self.jacobian) // count, count)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular value decomposition, in a norm for moves that counts their roughness."""
        smoothing = np.kron(self.unknowns.smoothing, np.eye(len(self.unit)))
        left, singular, right = np.linalg.svd(self.jacobian @ smoothing)
        return left, singular, right @ smoothing


def direct_jacobian(unknowns: Unknowns, trial: Trial) -> np.ndarray | None:
    """The Jacobian if the law did not respond, or None if that leaves an unknown without effect."""
    typical = np.abs(trial.direct).mean(0)
    if not (typical.any(0).all() and typical.any(1).all()):
        return None
    return np.einsum("mt,tij,tn->minj", unknowns.projection, trial.direct, unknowns.basis)


def probed_jacobian(
    unknowns: Unknowns, trial: Trial, sizes: np.ndarray, make: Callable[[np.ndarray], Trial]
) -> np.ndarray:
    """The Jacobian (m, k, m, k) by finite differences, for which it has to `make` m k trials."""
    lengths = np.where(sizes > 0, PROBE * sizes, PROBE_AT_ZERO)
    jacobian = np.zeros(trial.point.shape * 2)
    for row, column in np.ndindex(trial.point.shape):
        for length in lengths[column] * np.array(PROBE_FACTORS):
            point = trial.point.copy()
            point[row, column] += length
            probe = make(point)
            if not probe.refusal and not np.allclose(probe.mean, trial.mean, 1e-9, 0):
                jacobian[..., row, column] = unknowns.fitted(probe.mean - trial.mean) / length
                break
    return jacobian


def _outside(step: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The part of a step that is orthogonal to the others."""
    if not others:
        return step
    span = np.linalg.qr(np.transpose(others))[0]
    return step - span @ (span.T @ step)
