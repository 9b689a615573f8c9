"""How far a trial's unknowns are from the equilibrium, and why a search failed."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from mdtorch.equilibria.slopes import Slopes
from mdtorch.equilibria.trials import Trial
from mdtorch.solution.equilibrium import EquilibriumVerdict, described, listed

LEAST_SIZE = 0.1  # The share of its natural size that an unknown near 0 is taken to have.
SMALL_CHANGE = 10.0  # A search counts an unknown as no larger than this times its way so far.
STANDARD_ERRORS = 2.0
RECENT = 8  # The last trials of a search, which show how it failed.


class Outcome(NamedTuple):
    """The best trial, the best at the effort before if the search got so far, and all trials."""

    best: Trial
    rougher: Trial | None
    log: list[Trial]


@dataclass(frozen=True)
class Gauge:
    """It turns a trial's means into errors (k,) of the unknowns, in their own units.

    Attributes:
        slopes: the Jacobian near the trials that it judges.
        guess: each unknown's mean over time, in the guess.
        unit: each unknown's size there.
        scale: how far each column of the condition was from 0 there, or could easily be moved.
        spread: the root mean square of each column there.
    """

    slopes: Slopes
    guess: np.ndarray
    unit: np.ndarray
    scale: np.ndarray
    spread: np.ndarray

    @classmethod
    def at_the_guess(cls, trial: Trial, slopes: Slopes) -> "Gauge":
        unknowns = slopes.unknowns
        level = unknowns.weights @ unknowns.basis @ trial.point
        return cls(slopes, level, slopes.unit, slopes.scale, unknowns.size(trial.spread))

    def miss(self, trial: Trial) -> np.ndarray:
        """The length of the step that would still be needed."""
        return self._size_of(self.slopes.newton(trial.mean))

    def noise(self, trial: Trial) -> np.ndarray:
        """The standard error of that step."""
        return _standard_error(self._size_of(self.slopes.newton(trial.means - trial.mean)))

    def unresolved(self, trial: Trial) -> np.ndarray:
        """What a path lacks between its knots, beyond what sampling noise would make it seem to."""
        unknowns = self.slopes.unknowns
        moves = self.slopes.local_moves(trial.means - unknowns.basis @ unknowns.fitted(trial.means))
        noise = _standard_error(unknowns.size(moves - moves.mean(0)))
        return np.maximum(unknowns.size(moves.mean(0)) - STANDARD_ERRORS * noise, 0)

    def disagreement(self, trial: Trial, other: Trial) -> np.ndarray:
        """The distance between the equilibria to which two trials point."""
        gap = trial.point - other.point + self.slopes.newton(trial.mean - other.mean)
        return self._size_of(gap)

    def unmet(self, trial: Trial) -> float:
        """The condition's mean in its own scale. Beside a jump it is large, though no step is."""
        unknowns = self.slopes.unknowns
        return float((self._size_of(unknowns.fitted(trial.mean)) / self.scale).max())

    def relative(self, errors: np.ndarray, trial: Trial) -> float:
        """The largest of some errors, each over the size of its unknown."""
        return float((errors / self._sizes(trial)).max())

    def relative_miss(self, trial: Trial) -> float:
        """The larger of the relative miss and the unmet condition."""
        return max(self.relative(self.miss(trial), trial), self.unmet(trial))

    def is_settled(self, trial: Trial, tolerance: float) -> bool:
        """Whether another step would gain little.

        After a small shock, what matters is the unknowns' change and not their size.
        """
        unknowns = self.slopes.unknowns
        sizes = self._sizes(trial)
        change = unknowns.size(unknowns.basis @ trial.point - self.guess)
        sizes = np.clip(SMALL_CHANGE * change, sizes / SMALL_CHANGE, sizes)
        allowed = np.maximum(tolerance * sizes, self.noise(trial) / STANDARD_ERRORS)
        is_met = self.unmet(trial) < SMALL_CHANGE / 2 * tolerance
        return is_met and bool((self.miss(trial) <= allowed).all())

    def is_hidden_by_noise(self, outcome: Outcome, accuracy: float) -> bool:
        """Whether the error is too large, and more paths might well bring it within bounds."""
        is_too_large = self.relative(_total(self.errors(outcome)), outcome.best) > accuracy
        noise = self.relative(STANDARD_ERRORS * self.noise(outcome.best), outcome.best)
        return is_too_large and accuracy / 4 < noise < 2 * accuracy

    def errors(self, outcome: Outcome) -> dict[str, np.ndarray]:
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

    def _sizes(self, trial: Trial) -> np.ndarray:
        """Those of the unknowns. One near 0 is measured by its guess, or by how far it matters."""
        shifts = np.diag(self.spread)[:, None].repeat(len(trial.mean), axis=1)
        reach = np.linalg.norm(self._size_of(self.slopes.newton(shifts)), axis=0)
        least = LEAST_SIZE * np.minimum(self.unit, np.where(reach > 0, reach, np.inf))
        return np.maximum(self._size_of(trial.point), least)

    def _size_of(self, coefficients: np.ndarray) -> np.ndarray:
        unknowns = self.slopes.unknowns
        return unknowns.size(unknowns.basis @ coefficients)


def verdict_on(outcome: Outcome, gauge: Gauge, accuracy: float) -> EquilibriumVerdict:
    """The verdict of the best trial's solution, with that on its unknowns."""
    best = outcome.best
    assert best.solution is not None and best.solution.verdict is not None
    own = best.solution.verdict
    parts = gauge.errors(outcome)
    errors = _total(parts)
    relative = gauge.relative(errors, best)

    is_met = gauge.unmet(best) <= accuracy
    cause = max(parts, key=lambda part: gauge.relative(parts[part], best)) if is_met else "search"
    figures = f"off by about {listed(errors, 2)}, which is up to {relative:.1e} of their size"
    if is_met and relative <= accuracy:
        cause, reason = own.cause, f"The unknowns are {figures}."
        if not own.ok:
            reason = f"Not ok: the unknowns seem to be {figures}, but they rest on a poor solution."
    elif cause == "search" and (outcome.rougher is None or _refusals(outcome.log)):
        cause, reason = _failure(outcome, gauge)
    else:
        # If only the finer trials fail to settle, the solver's own errors are in their way.
        cause = "resolution" if cause == "search" else cause
        reason = f"Not ok: the unknowns may be {figures}. {REMEDIES[cause]}"

    both = replace(own, ok=own.ok and not cause, cause=cause)
    both = replace(both, reason=f"{reason} The solution at them: {own.reason}")
    return EquilibriumVerdict(
        **asdict(both),
        unknowns=relative,
        errors=tuple(errors.tolist()),
        noise=tuple(gauge.noise(best).tolist()),
    )


REMEDIES = {
    "noise": (
        "That is sampling noise, to which the unknowns are sensitive. Accept a looser accuracy, "
        "or choose a condition that responds more to them."
    ),
    "resolution": (
        "The solver's own errors move them that much. Raise its points, steps or iterations, "
        "accept a looser accuracy, or choose a condition that responds more to them."
    ),
    "rough path": (
        "Their path jumps or turns faster than a spline can follow. Shorten the horizon, or let "
        "the unknown be a smooth part of that path."
    ),
}


def _failure(outcome: Outcome, gauge: Gauge) -> tuple[str, str]:
    """The cause of a search that ended far from an equilibrium, and the sentences that tell it."""
    best, rougher, log = outcome
    unknowns = gauge.slopes.unknowns
    searched = [trial for trial in log if rougher or trial.effort < best.effort]
    left = listed(unknowns.size(best.mean), 3)
    opening = f"Not ok: no equilibrium was found, and the condition still misses by {left}."

    if refused := _refusals(searched):
        where = described(unknowns.of(refused[-1].point))
        return "refused", (
            f"{opening} The search leads to unknowns at which the model is refused, such as "
            f"{where} ({refused[-1].refusal.rstrip('.')}). Start from another guess, or check that "
            "an equilibrium exists where the model makes sense."
        )
    means = np.concatenate([trial.mean for trial in searched if not trial.refusal])
    one_sided = (means.min(0) * means.max(0) > 0).nonzero()[0]
    if len(one_sided):
        sign = "positive" if means[0, one_sided[0]] > 0 else "negative"
        return "no sign change", (
            f"{opening} The mean of its column {one_sided[0]} was {sign} in all "
            f"{len(searched)} trials, with no sign change. Start from another guess, or check "
            "that the unknowns can bring it to 0."
        )
    return "cycle", (
        f"{opening} The search cycles: the mean changes its sign, but does not settle. If the "
        "optimal actions jump with the unknowns, there may be no equilibrium in which all act "
        "alike, so add noise or a penalty tau. Otherwise start from another guess."
    )


def _refusals(log: list[Trial]) -> list[Trial]:
    return [trial for trial in log[-RECENT:] if trial.refusal]


def _total(parts: dict[str, np.ndarray]) -> np.ndarray:
    return np.sum(list(parts.values()), axis=0)


def _standard_error(deviations: np.ndarray) -> np.ndarray:
    """That of a mean, from the sizes (groups, k) of its groups' deviations from it."""
    groups = len(deviations)
    return np.sqrt(np.square(deviations).sum(0) / max(groups * (groups - 1), 1))
