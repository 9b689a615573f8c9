"""How far a trial's unknowns are from the equilibrium, and why a search failed."""

import math
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from mdtorch.equilibria.slopes import TINY, Slopes
from mdtorch.equilibria.trials import Trial
from mdtorch.solution.equilibrium import EquilibriumVerdict, described, listed

LEAST_SIZE = 0.1  # The share of its natural size that an unknown near 0 is taken to have.
# After a small shock, a search takes an unknown's size to be no more than so many times its change.
CHANGES = 10.0
SMALLEST_SHARE = 0.1  # But it takes no less than this share of the true size.
UNMET = 5.0  # A search may leave the condition unmet by so many times its tolerance.
DETERMINED = 3e-3  # The least response to any mix of the unknowns, over the greatest.
STANDARD_ERRORS = 2.0
RECENT = 8  # The last trials of a search, which show how it failed.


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

    def miss(self, trial: Trial) -> np.ndarray:
        """The length of the step that would still be needed."""
        return self.slopes.unknowns.size_of(self.slopes.newton(trial.mean))

    def noise(self, trial: Trial) -> np.ndarray:
        """The standard error of that step."""
        return _standard_error(
            self.slopes.unknowns.size_of(self.slopes.newton(trial.means - trial.mean))
        )

    def unresolved(self, trial: Trial) -> np.ndarray:
        """What a path lacks between its knots, beyond what sampling noise would make it seem to."""
        unknowns = self.slopes.unknowns
        moves = self.slopes.local_moves(trial.means - unknowns.basis @ unknowns.fitted(trial.means))
        noise = _standard_error(unknowns.size(moves - moves.mean(0)))
        return np.maximum(unknowns.size(moves.mean(0)) - STANDARD_ERRORS * noise, 0)

    def disagreement(self, trial: Trial, other: Trial) -> np.ndarray:
        """The distance between the equilibria to which two trials point."""
        gap = trial.point - other.point + self.slopes.newton(trial.mean - other.mean)
        return self.slopes.unknowns.size_of(gap)

    def unmet(self, trial: Trial) -> float:
        """The condition's mean, over the smaller of its scales at the guess and here.

        The first shows a jump, beside which no step is long. The second shows a minimum above 0.
        """
        slopes, unknowns = self.slopes, self.slopes.unknowns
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
        unknowns, sizes = self.slopes.unknowns, self.sizes(trial)
        change = unknowns.size(unknowns.basis @ trial.point - self.guess.level)
        sizes = np.clip(CHANGES * change, SMALLEST_SHARE * sizes, sizes)
        allowed = np.maximum(tolerance * sizes, self.noise(trial) / STANDARD_ERRORS)
        return self.unmet(trial) < UNMET * tolerance and bool((self.miss(trial) <= allowed).all())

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

    def sizes(self, trial: Trial) -> np.ndarray:
        """Those of the unknowns. One near 0 is measured by its guess, or by how far it matters."""
        shifts = np.diag(self.guess.spread)[:, None].repeat(len(trial.mean), axis=1)
        reach = np.linalg.norm(self.slopes.unknowns.size_of(self.slopes.newton(shifts)), axis=0)
        least = LEAST_SIZE * np.minimum(self.guess.size, np.where(reach > 0, reach, np.inf))
        return np.maximum(self.slopes.unknowns.size_of(trial.point), least)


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
    if is_met and not gauge.is_determined(best):
        cause, reason = "not determined", NOT_DETERMINED
        errors, relative = errors + math.inf, math.inf
    elif one_sided_columns(outcome.log):
        cause, reason = _failure(outcome, gauge)
    elif is_met and relative <= accuracy:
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


NOT_DETERMINED = (
    "Not ok: the condition is nearly met, but it hardly responds to one of the unknowns or to a "
    "mix of them, so it does not determine them. Drop an unknown, or choose other columns."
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
    if one_sided := one_sided_columns(searched):
        sign = "positive" if searched[0].mean[0, one_sided[0]] > 0 else "negative"
        return "no sign change", (
            f"{opening} The mean of its column {one_sided[0]} was {sign} in all "
            f"{len(searched)} trials, with no sign change. Start from another guess, or check "
            "that the unknowns can bring it to 0."
        )
    return "cycle", (
        f"{opening} The search cycles: each mean changes its sign, but they do not settle. If the "
        "optimal actions jump with the unknowns, there may be no equilibrium in which all act "
        "alike, so add noise or a penalty tau. Otherwise start from another guess."
    )


def one_sided_columns(log: list[Trial]) -> list[int]:
    """Those of the condition whose mean has had one sign, at all times and in all trials."""
    signs = np.sign(np.concatenate([trial.mean for trial in log if not trial.refusal]))
    return (signs.min(0) * signs.max(0) > 0).nonzero()[0].tolist()


def _refusals(log: list[Trial]) -> list[Trial]:
    return [trial for trial in log[-RECENT:] if trial.refusal]


def _total(parts: dict[str, np.ndarray]) -> np.ndarray:
    return np.sum(list(parts.values()), axis=0)


def _standard_error(deviations: np.ndarray) -> np.ndarray:
    """That of a mean, from the sizes (groups, k) of its groups' deviations from it."""
    groups = len(deviations)
    return np.sqrt(np.square(deviations).sum(0) / max(groups * (groups - 1), 1))
