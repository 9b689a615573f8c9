"""The verdict on an equilibrium, and why a search failed."""

import math
from dataclasses import asdict, replace

import numpy as np

from mdtorch.equilibria.gauge import Gauge, Outcome
from mdtorch.equilibria.trials import Trial
from mdtorch.solution.equilibrium import EquilibriumVerdict, described, listed

RECENT = 8  # The last trials of a search, which show how it failed.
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


def verdict_on(outcome: Outcome, gauge: Gauge, accuracy: float) -> EquilibriumVerdict:
    """The verdict of the best trial's solution, with that on its unknowns."""
    best = outcome.best
    assert best.solution is not None and best.solution.verdict is not None
    own = best.solution.verdict
    parts = gauge.parts(outcome)
    errors = gauge.error(outcome)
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


def _failure(outcome: Outcome, gauge: Gauge) -> tuple[str, str]:
    """The cause of a search that ended far from an equilibrium, and the sentences that tell it."""
    best, rougher, log = outcome
    unknowns = gauge.unknowns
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
