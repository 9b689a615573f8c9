"""From the evidence to a verdict."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.evaluation import diagnosis
from mdtorch.evaluation.bounds import in_words, stopping_bounds
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.diagnosis import Cause, percent
from mdtorch.evaluation.estimate import NEGLIGIBLE, Findings, Limits, defect_of, examine
from mdtorch.evaluation.exposure import BOUNDARY_ERROR
from mdtorch.evaluation.finite_states import error_bound
from mdtorch.evaluation.handover import extrapolated_share
from mdtorch.evaluation.optimised_rival import Challenge, challenge
from mdtorch.evaluation.transversality import seems_infinite
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.preparation.comparison import UNDEFINED, best_rival
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.rivals import find_rivals
from mdtorch.problem import Problem
from mdtorch.simulation import Trial
from mdtorch.solution import Solution, Verdict, require_solution
from mdtorch.support import checks, with_autograd

ACCURACY = 1e-2
JUDGES_ITS_POLICY = 0.1  # The error of V up to which it shows the size of the regret.
DEFECT_MARGIN = 5.0  # The defect at one start may be so many times its root mean square.
INFINITE = (
    "The problem seems to have no finite value: the discounted V does not die out along the "
    "policy's paths. Raise the discount above the rate at which the stakes grow, or set a horizon."
)
BEYOND_A_SOLUTION = (
    "end beyond the region of the solution that is their final cost. Solve that one on a domain, "
    "and from a start, that cover where they end."
)
NOT_A_NUMBER = (
    "The value or the policy is not a number on some of the policy's paths. Check that the "
    "problem's functions are finite on the whole domain. If so, the policy has run away."
)


@with_autograd
@torch.no_grad()
def check(solution: Solution, accuracy: float = ACCURACY) -> Verdict:
    """The verdict on whether a solution's value and policy are within a relative `accuracy`."""
    accuracy = require_accuracy(accuracy)
    # A learner's policy holds each action for a time, and is judged by episodes instead.
    has_an_hjb = isinstance(require_solution(solution).problem, Problem) and solution.hold is None
    defect = defect_of(solution) if has_an_hjb else None
    negligible = NEGLIGIBLE * accuracy
    if defect and (most := error_bound(defect, of_use=negligible)) < negligible:
        return _ok(solution, accuracy, value=most, regret=most, is_exhaustive=True)
    findings = examine(solution, accuracy, defect)
    verdict = _weighed(solution, accuracy, defect, findings)
    if solution.problem.is_a_game and math.isfinite(verdict.value):
        verdict = _with_the_adversary(verdict, findings)
    if bounds := stopping_bounds(solution, findings):
        return replace(
            verdict, reason=_with_sentence(verdict.reason, in_words(bounds)), bounds=bounds
        )
    return verdict


def _weighed(
    solution: Solution, accuracy: float, defect: Defect | None, findings: Findings
) -> Verdict:
    """The verdict on some findings, once rivals have had their try."""
    optimised = None
    if defect and not findings.has_nan:
        with suppress(*UNDEFINED):
            optimised = challenge(solution, DEFECT_MARGIN * findings.defect.total.most)
    saved, action_at_rest = optimised or (0.0, 0.0)
    findings = findings._replace(action_at_rest=action_at_rest)
    error = _value_error(findings, accuracy)
    fault = diagnosis.first_fault(solution, findings, error, Limits.of(accuracy))

    if defect and seems_infinite(solution, defect.trial, findings.defect.total.best, ok=not fault):
        return _not_ok(math.inf, math.inf, INFINITE, Cause.INFINITE)
    if findings.has_nan:
        return _not_ok(math.inf, math.inf, f"{NOT_A_NUMBER} {solution.advice}", Cause.FIT)

    bound = _the_accuracy(solution, accuracy)
    regret = min(findings.regret.total.best, error.best)  # Any more is noise that `error` left out.
    regret = max(regret, saved)
    value = max(error.best, regret)
    if defect and (share := extrapolated_share(defect)) > accuracy:
        reason = f"Not within {bound}: about {percent(share)} of the paths {BEYOND_A_SOLUTION}"
        return _not_ok(max(value, share), regret, reason, Cause.DOMAIN)
    if fault:
        policy = _of_the_policy(solution, error.best, regret, optimised)
        reason = f"Not within {bound}: {fault.symptom} {policy}{fault.remedy}"
        return _not_ok(value, regret, reason, fault.cause)

    saving, rival, is_exhaustive = (
        _other_routes(solution, defect.trial) if defect else (0.0, "", False)
    )
    saving, rival = max((saving, rival), (saved, "optimised paths"))
    if saving > accuracy:
        symptom = f"the policy is a local optimum. It {_loses(solution, saving)} than another route"
        if solution.problem.is_a_game:
            symptom = f"one of the players would gain about {percent(saving)} by another route"
        reason = (
            f"Not within {bound}: {symptom}, found by {rival}. Widen the start to cover that route."
        )
        return _not_ok(saving, saving, reason, Cause.ROUTE)
    return _ok(solution, accuracy, value, regret, is_exhaustive=is_exhaustive)


def _with_the_adversary(verdict: Verdict, findings: Findings) -> Verdict:
    """The verdict on a game, with the part of the regret that the adversary leaves unused."""
    unused = min(findings.regret.unused.best, verdict.regret)
    if verdict.value > JUDGES_ITS_POLICY:
        return replace(verdict, unused=unused)
    sentence = f"The adversary leaves about {percent(unused)} unused."
    return replace(verdict, unused=unused, reason=_with_sentence(verdict.reason, sentence))


def after_futile_work(solution: Solution) -> Verdict:
    """Its verdict, but no longer advising more of the work that has just failed to help."""
    verdict = solution.verdict
    assert verdict is not None
    if verdict.cause != Cause.FIT:
        return verdict
    advice = f"More work did not help, so it was not repeated. {solution.other_advice}"
    return replace(verdict, reason=verdict.reason.removesuffix(solution.advice) + advice)


def require_accuracy(accuracy: float) -> float:
    return checks.number("accuracy, a relative error", accuracy, above=0, at_most=1)


def _ok(
    solution: Solution, accuracy: float, value: float, regret: float, *, is_exhaustive: bool
) -> Verdict:
    reason = f"Within {_the_accuracy(solution, accuracy)}: the value is about {percent(value)} off"
    if solution.problem.has_choices:
        routes = "" if is_exhaustive else " on the routes tried"
        reason += (
            f", and {_against(solution)}the policy {_loses(solution, regret)} than the best{routes}"
        )
    return Verdict(True, value, regret, f"{reason}.")


def _with_sentence(reason: str, sentence: str) -> str:
    """A reason with one more sentence after its first, so that any advice stays at its end."""
    first, _, rest = reason.partition(". ")
    return f"{first.removesuffix('.')}. {sentence} {rest}".strip()


def _not_ok(error: float, regret: float, reason: str, cause: Cause) -> Verdict:
    return Verdict(False, error, regret, reason, cause.value)


def _value_error(findings: Findings, accuracy: float) -> Estimate:
    """The size of V − V*, plus what leaves no residual.

    V − V* is the regret less the defect. Where the two cancel, the larger counts all the same,
    since V is also a claim about what its policy costs. Where V overstates that cost, they add up.
    """
    defect = findings.defect.total
    regret = findings.regret.total
    # The regret is noisy, and mostly far smaller than the defect. So only what is surely there
    # counts, unless the rest might decide the verdict.
    if not defect.most < accuracy < regret.most:
        regret = Estimate.exact(regret.least)
    bias = findings.defect.overstated
    if findings.regret.unused.least:
        # A better adversary would raise the cost further above a V that already understates it.
        bias += findings.defect.understated
    unseen = BOUNDARY_ERROR * findings.exposure + findings.blind_spot.error
    return defect.at_least(regret.plus(bias)).plus(unseen)


def _other_routes(solution: Solution, paths: Trial) -> tuple[float, str, bool]:
    """What the best rival saves, where it came from, and whether every route was searched."""
    equation = solution.equation

    def value(t: Tensor, x: Tensor) -> Tensor:
        return equation.problem.unit * solution.height_at(t, x)

    def claimed_cost(x: Tensor) -> Tensor:
        at_the_start = solution.height_at(0 * x[:, 0], x)
        if equation.problem.average:
            return 0 * at_the_start + solution.ergodic_cost()
        return at_the_start

    own = Guess("itself", solution.choice_at, value, strategy=equation.strategy)
    rivals = solution.rivals
    if rivals is None:
        rivals = find_rivals(equation, solution.choice_at)
    saving, best = best_rival(equation, own, rivals, paths, claimed_cost)
    return saving, best.source, any(rival.exhaustive for rival in rivals)


def _of_the_policy(
    solution: Solution, error: float, regret: float, optimised: Challenge | None
) -> str:
    """The sentence on how good the policy is, for a V with this error. It may be of use still."""
    if not solution.problem.has_choices:
        return ""
    if error < JUDGES_ITS_POLICY:
        return f"The policy {_loses(solution, regret)} than the best found. "
    if optimised and optimised.saving > diagnosis.SMALLEST_PERCENTAGE:
        return f"The policy {_loses(solution, optimised.saving)} than optimised paths. "
    if optimised:
        return "Optimised paths do no better than the policy. "
    return "V is too far off to say how good the policy is. "


def _against(solution: Solution) -> str:
    return "against a best reply " * solution.problem.is_a_game


def _loses(solution: Solution, share: float) -> str:
    if solution.problem.maximises:
        return f"earns about {percent(share)} less"
    return f"costs about {percent(share)} more"


def _the_accuracy(solution: Solution, accuracy: float) -> str:
    """Words for it. A learner solves a `Problem` in discrete time, and is judged against that."""
    is_discrete = solution.hold is not None and isinstance(solution.problem, Problem)
    steps = f", in time steps of {solution.hold:g}" if is_discrete else ""
    return f"the accuracy of {percent(accuracy)}{steps}"
