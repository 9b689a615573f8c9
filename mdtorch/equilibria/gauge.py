"""How far the unknowns of a trial are from the equilibrium, in their own units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mdtorch.equilibria.slopes import TINY, Slopes
from mdtorch.equilibria.trials import Trial
from mdtorch.equilibria.unknowns import Unknowns

LEAST_SIZE = 0.1  # The share of its natural size that an unknown near 0 is taken to have.
# After a small shock, a search takes an unknown's size to be no more than so many times its change.
CHANGES = 10.0
SMALLEST_SHARE = 0.1  # But it takes no less than this share of the true size.
UNMET = 5.0  # A search may leave the condition unmet by so many times its tolerance.
DETERMINED = 3e-3  # The least response to any mix of the unknowns, over the greatest.
STANDARD_ERRORS = 2.0


class Outcome(NamedTuple):
    """The best trial, the best at the effort before if the search got so far, and all trials."""

    best: Trial
    rougher: Trial | None
    log: list[Trial]


class AtTheGuess(NamedTuple):
    """The sizes (k,) with which a search began.

    Attributes:
        level: each unknown's mean over time.
        size: each unknown's size, or if that was 0, the move that would matter to the condition.
        scale: how far each column of the condition was from 0, or could be moved by such sizes.
        spread: the root mean square of each column.
    """

    level: np.ndarray
    size: np.ndarray
    scale: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, trial: Trial, slopes: Slopes) -> "AtTheGuess":
        unknowns = slopes.unknowns
        spread = unknowns.size(trial.spread)
        return cls(unknowns.level_of(trial.point), slopes.unit, slopes.scale, spread)


@dataclass(frozen=True)
class Gauge:
    """By the `slopes` near a trial, it turns its means into errors (k,) of the unknowns."""

    slopes: Slopes
    guess: AtTheGuess

    @property
    def unknowns(self) -> Unknowns:
        return self.slopes.unknowns

    def miss(self, trial: Trial) -> np.ndarray:
        """The length of the step that would still be needed."""
        return self.unknowns.size_of(self.slopes.newton(trial.mean))

    def noise(self, trial: Trial) -> np.ndarray:
        """The standard error of that step."""
        return _standard_error(self.unknowns.size_of(self.slopes.newton(trial.means - trial.mean)))

    def unresolved(self, trial: Trial) -> np.ndarray:
        """What a path lacks between its knots, beyond what sampling noise would make it seem to."""
        unknowns = self.unknowns
        moves = self.slopes.local_moves(trial.means - unknowns.basis @ unknowns.fitted(trial.means))
        noise = _standard_error(unknowns.size(moves - moves.mean(0)))
        return np.maximum(unknowns.size(moves.mean(0)) - STANDARD_ERRORS * noise, 0)

    def disagreement(self, trial: Trial, other: Trial) -> np.ndarray:
        """The distance between the equilibria to which two trials point."""
        gap = trial.point - other.point + self.slopes.newton(trial.mean - other.mean)
        return self.unknowns.size_of(gap)

    def unmet(self, trial: Trial) -> float:
        """The condition's mean, over the smaller of its scales at the guess and here.

        The first shows a jump, beside which no step is long. The second shows a minimum above 0.
        """
        slopes, unknowns = self.slopes, self.unknowns
        responses = np.linalg.norm(slopes.responses(self.sizes(trial)), axis=2) * slopes.scale
        here = np.maximum(unknowns.size(trial.spread), unknowns.size_of(responses))
        scale = np.minimum(self.guess.scale, here) + TINY
        return float((unknowns.size_of(unknowns.fitted(trial.mean)) / scale).max())

    def is_determined(self, trial: Trial) -> bool:
        """Whether the condition responds to every mix of the unknowns."""
        responses = self.slopes.responses(self.sizes(trial))
        responses = responses / (np.linalg.norm(responses, axis=(0, 2), keepdims=True) + TINY)
        singular = np.linalg.svd(responses.reshape(-1, responses.shape[2]), compute_uv=False)
        return bool(singular[-1] > DETERMINED * singular[0])

    def relative(self, errors: np.ndarray, trial: Trial) -> float:
        """The largest of some errors, each over the size of its unknown."""
        return float((errors / self.sizes(trial)).max())

    def relative_miss(self, trial: Trial) -> float:
        """The larger of the relative miss and the unmet condition."""
        return max(self.relative(self.miss(trial), trial), self.unmet(trial))

    def is_settled(self, trial: Trial, tolerance: float) -> bool:
        """Whether the step that is still needed is within the tolerance, or lost in the noise."""
        unknowns, sizes = self.unknowns, self.sizes(trial)
        change = unknowns.size(unknowns.basis @ trial.point - self.guess.level)
        sizes = np.clip(CHANGES * change, SMALLEST_SHARE * sizes, sizes)
        allowed = np.maximum(tolerance * sizes, self.noise(trial) / STANDARD_ERRORS)
        return self.unmet(trial) < UNMET * tolerance and bool((self.miss(trial) <= allowed).all())

    def is_hidden_by_noise(self, outcome: Outcome, accuracy: float) -> bool:
        """Whether the error is too large, and more paths might well bring it within bounds."""
        is_too_large = self.relative(self.error(outcome), outcome.best) > accuracy
        noise = self.relative(STANDARD_ERRORS * self.noise(outcome.best), outcome.best)
        return is_too_large and accuracy / 4 < noise < 2 * accuracy

    def error(self, outcome: Outcome) -> np.ndarray:
        """The whole estimated error of each unknown."""
        return np.sum(list(self.parts(outcome).values()), axis=0)

    def parts(self, outcome: Outcome) -> dict[str, np.ndarray]:
        """The parts of the error, by the cause that a verdict gives for each."""
        best, rougher, _ = outcome
        noise = STANDARD_ERRORS * self.noise(best)
        disagreement = self.disagreement(best, rougher) if rougher else 0 * noise
        return {
            "search": self.miss(best),
            "noise": noise,
            "resolution": np.maximum(disagreement - noise, 0),
            "rough path": self.unresolved(best),
        }

    def sizes(self, trial: Trial) -> np.ndarray:
        """Those of the unknowns. One near 0 is measured by its guess, or by how far it matters."""
        shifts = np.diag(self.guess.spread)[:, None].repeat(len(trial.mean), axis=1)
        reach = np.linalg.norm(self.unknowns.size_of(self.slopes.newton(shifts)), axis=0)
        least = LEAST_SIZE * np.minimum(self.guess.size, np.where(reach > 0, reach, np.inf))
        return np.maximum(self.unknowns.size_of(trial.point), least)


def _standard_error(deviations: np.ndarray) -> np.ndarray:
    """That of a mean, from the sizes (groups, k) of its groups' deviations from it."""
    groups = len(deviations)
    return np.sqrt(np.square(deviations).sum(0) / max(groups * (groups - 1), 1))
