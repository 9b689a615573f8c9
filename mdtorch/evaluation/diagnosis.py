"""What is wrong with a solution, why, and what to do about it."""

from enum import StrEnum
from typing import NamedTuple

from mdtorch.evaluation.estimate import ACTION_SLACK, Findings, Limits
from mdtorch.evaluation.exposure import BOUNDARY_ERROR
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.problem import Problem
from mdtorch.solution import Solution

RUNAWAY = 100.0  # A relative error that only paths far beyond the truncated domain can give.
MOST_EXPOSURE = 0.2  # Beyond this, V rests on an extrapolation whose error nothing bounds.
KINK = 5  # V's values show an error so many times that of its residual only across a kink.
SMALLEST_PERCENTAGE = 1e-3  # A smaller share reads better as a power of ten.
WIDEN = "Widen the start towards where the paths go, or give an `initial` solution that is nearer."


class Cause(StrEnum):
    """Why a verdict is not ok. Only `FIT` is followed by the solution's own advice."""

    FIT = "fit"
    LAG = "lag"
    INFINITE = "infinite"
    DOMAIN = "domain"
    ROUTE = "route"
    PULSE = "pulse"
    KINK = "kink"
    MINIMUM = "minimum"
    BLIND_SPOT = "blind spot"


class Fault(NamedTuple):
    """Its cause, the sentences that explain and mend it, and the one that says how it shows."""

    cause: Cause
    remedy: str
    symptom: str = ""


class Criterion(NamedTuple):
    """An error and its limit. Its noise may reach `slack` times that."""

    subject: str
    error: Estimate
    limit: float
    slack: float = 1.0


def first_fault(
    solution: Solution, findings: Findings, value_error: Estimate, limits: Limits
) -> Fault | None:
    """The first error that is beyond its limit, or else the first that may be; with a remedy."""
    problem = solution.problem
    if value_error.best > RUNAWAY and not problem.domain.bounded:
        symptom = "some of the policy's paths blow up, far from where V was fitted."
        return Fault(Cause.FIT, solution.advice, symptom)
    if findings.exposure > MOST_EXPOSURE:
        symptom = f"too many of the policy's paths leave the {solution.region}."
        return Fault(Cause.DOMAIN, WIDEN, symptom)

    regret_of_average = findings.regret.total if problem.average else Estimate()
    criteria = (
        Criterion("the value", value_error, limits.value),
        Criterion("the average", regret_of_average.plus(findings.defect.average), limits.value),
        Criterion("where the value is small it", findings.defect.local, limits.local),
        Criterion(
            "the value looks right, but the action", findings.action, limits.action, ACTION_SLACK
        ),
        Criterion(
            "the value looks right, but near a rest point the action",
            Estimate.exact(findings.action_at_rest),
            limits.local,
        ),
    )
    beyond = [
        f"{subject} is about {percent(error.best)} off."
        for subject, error, limit, _ in criteria
        if error.best > limit
    ]
    undecided = [
        f"{subject} may be {percent(error.most)} off, which sampling noise leaves undecided."
        for subject, error, limit, slack in criteria
        if error.straddles(limit, slack)
    ]
    if not (symptoms := beyond + undecided):
        return None
    return _likely_cause(solution, findings)._replace(symptom=symptoms[0])


def percent(share: float) -> str:
    """A share in words, to two digits."""
    if not share >= SMALLEST_PERCENTAGE:
        return f"{share:.0e}"
    return f"{float(f'{100 * share:.2g}'):g}%"


def _likely_cause(solution: Solution, findings: Findings) -> Fault:
    """The first cause that explains a good part of the error, and its remedy."""
    defect = findings.defect
    regret = findings.regret
    largest = max(defect.total.best, regret.total.best)
    if isinstance(solution.problem, Problem) and (times := solution.equation.traits.pulse_times):
        return Fault(
            Cause.PULSE,
            f"The data have a pulse near t = {times[3]:.4g} that is too short for the solver; "
            "spread it over a longer time, or solve on each side of it.",
        )
    if findings.blind_spot.error > largest:
        return Fault(Cause.BLIND_SPOT, findings.blind_spot.advice)
    if BOUNDARY_ERROR * findings.exposure > largest:
        symptom = (
            f"About {percent(findings.exposure)} of V comes from the edge of the {solution.region}."
        )
        return Fault(Cause.DOMAIN, f"{symptom} {WIDEN}")
    if regret.elsewhere > largest / 3:
        return Fault(
            Cause.MINIMUM,
            "The Hamiltonian has a narrow minimum that the policy misses; narrow the action set "
            "around it, or use a Finite grid of actions.",
        )
    if regret.timing > largest / 2:
        return Fault(Cause.FIT, f"The policy acts too early or too late. {solution.advice}")
    if min(regret.lag, regret.total.best) > largest / 2:
        cause = Cause.LAG if solution.advice_on_lag else Cause.FIT
        remedy = solution.advice_on_lag or solution.advice
        return Fault(cause, f"The policy lags behind its own value. {remedy}")
    if largest == defect.total.best > KINK * defect.residual:
        return Fault(
            Cause.KINK,
            "V has a kink that the Bellman residual cannot see; solve again, and if it stays, "
            "round off the kink in the costs or the boundary.",
        )
    return Fault(Cause.FIT, solution.advice)
