"""From the evidence to a verdict, in words that say what to do."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.estimate import SLACK, Findings, Limits, examine
from mdtorch.evaluation.exposure import BOUNDARY_ERROR
from mdtorch.evaluation.points import Estimate
from mdtorch.evaluation.transversality import seems_infinite
from mdtorch.preparation.comparison import best_rival
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.rivals import find_rivals
from mdtorch.problem import Problem
from mdtorch.simulation import Trial
from mdtorch.solution import Solution, Verdict, require_solution
from mdtorch.support import checks, with_autograd

ACCURACY = 1e-2
RUNAWAY = 100.0
MOST_EXPOSURE = 0.2  # beyond which V rests on an extrapolation, whose error nothing bounds
WIDEN = "Widen the start towards where the paths go, or give an `initial` solution that is nearer."
INFINITE = (
    "The problem seems to have no finite value: the discounted V does not die out along the "
    "policy's paths. Raise the discount above the rate at which the stakes grow, or set a horizon."
)
NOT_A_NUMBER = (
    "The value or the policy is not a number on some of the policy's paths. Check that the "
    "problem's functions are finite on the whole domain. If so, the policy has run away."
)


@with_autograd
@torch.no_grad()
def check(solution: Solution, accuracy: float = ACCURACY) -> Verdict:
    """Judge whether a solution's value and policy are within a relative error of the optimum."""
    accuracy, problem = require_accuracy(accuracy), require_solution(solution).problem
    defect = Defect(solution) if isinstance(problem, Problem) and solution.hold is None else None
    found = examine(solution, accuracy, defect)
    own, regret = found.defect.total, found.regret.total
    # V − V* is the regret less the defect. A regret's noise counts only where it might decide.
    decides = own.most < accuracy < regret.most
    value = Estimate(*map(max, own, regret if decides else [regret.least] * 2))
    unseen = BOUNDARY_ERROR * found.exposure + found.blind_spot.error
    value = Estimate(*(part + unseen for part in value))
    fault = _fault(solution, found, value, Limits.of(accuracy))
    if defect and seems_infinite(solution, defect.trial, own.best, ok=not fault):
        return Verdict(False, math.inf, math.inf, INFINITE)
    if math.isnan(own.best + regret.best + found.action.best):
        return Verdict(False, math.inf, math.inf, f"{NOT_A_NUMBER} {solution.advice}")

    bound = f"the accuracy of {_share(accuracy)}{_held(solution)}"
    loss = min(regret.best, value.best)
    if fault:
        return Verdict(False, value.best, loss, f"Not within {bound}: {fault}")
    saving, rival, exhaustive = _other_routes(solution, defect.trial) if defect else (0, "", False)
    if saving > accuracy:
        reason = (
            f"Not within {bound}: the policy is a local optimum. It {_loses(solution, saving)} "
            f"than another route, found by {rival}. Widen the start to cover that route."
        )
        return Verdict(False, saving, saving, reason)
    reason = f"Within {bound}: the value is about {_share(value.best)} off"
    if problem.has_choices:
        routes = "" if exhaustive else " on the routes tried"
        reason += f", and the policy {_loses(solution, loss)} than the best{routes}"
    return Verdict(True, value.best, loss, f"{reason}.")


def after_futile_work(found: Verdict, solution: Solution) -> Verdict:
    """The same, but no longer advising more of the work that has just failed to help."""
    if not found.reason.endswith(solution.advice):
        return found
    advice = f"More work did not help, so it was not repeated. {solution.other_advice}"
    return replace(found, reason=found.reason.removesuffix(solution.advice) + advice)


def require_accuracy(accuracy: float) -> float:
    return checks.number("accuracy, a relative error", accuracy, above=0, at_most=1)


def _fault(solution: Solution, found: Findings, value: Estimate, limits: Limits) -> str | None:
    """The first error that is beyond its limit, or else the first that may be; with a remedy."""
    defect, regret, problem = found.defect, found.regret.total, solution.problem
    if value.best > RUNAWAY and not problem.domain.bounded:
        return "some of the policy's paths blow up, far from where V was fitted. " + solution.advice
    if found.exposure > MOST_EXPOSURE:
        return f"too many of the policy's paths leave the {solution.region}. {WIDEN}"
    average = Estimate(*(defect.average + part * problem.average for part in regret))
    errors = (
        ("the value", value, limits.value, 1.0),
        ("the average", average, limits.value, 1.0),
        ("where the value is small it", defect.local, limits.local, 1.0),
        ("the value looks right, but the action", found.action, limits.action, SLACK),
    )
    for subject, error, limit, _ in errors:
        if error.best > limit:
            return f"{subject} is about {_share(error.best)} off. {_advice(solution, found)}"
    for subject, error, limit, slack in errors:
        if error.straddles(limit, slack):
            size = f"may be {_share(error.most)} off, which sampling noise leaves undecided"
            return f"{subject} {size}. {_advice(solution, found)}"
    return None


def _other_routes(solution: Solution, paths: Trial) -> tuple[float, str, bool]:
    """What the best rival saves, where it came from, and whether every route was searched."""
    equation, policy, rivals = solution.equation, solution.choice_at, solution.rivals
    own = Guess("itself", policy, lambda t, x: equation.problem.unit * solution.height_at(t, x))
    own = own._replace(strategy=equation.strategy)
    rivals = find_rivals(equation, policy) if rivals is None else rivals

    def claim(x: Tensor) -> Tensor:
        value = solution.height_at(0 * x[:, 0], x)
        return 0 * value + solution.ergodic_cost() if equation.problem.average else value

    saving, best = best_rival(equation, own, rivals, paths, claim)
    return saving, best.source, any(rival.exhaustive for rival in rivals)


def _advice(solution: Solution, found: Findings) -> str:
    defect, regret = found.defect, found.regret
    largest = max(defect.total.best, regret.total.best)
    if isinstance(solution.problem, Problem) and (times := solution.equation.traits.pulse_times):
        return (
            f"The data have a pulse near t = {times[3]:.4g} that is too short for the solver; "
            "spread it over a longer time, or solve on each side of it."
        )
    if found.blind_spot.error > largest:
        return found.blind_spot.advice
    if BOUNDARY_ERROR * found.exposure > largest:
        share = _share(found.exposure)
        return f"About {share} of V comes from the edge of the {solution.region}. {WIDEN}"
    if regret.elsewhere > largest / 3:
        return (
            "The Hamiltonian has a narrow minimum that the policy misses; narrow the action set "
            "around it, or use a Finite grid of actions."
        )
    if regret.timing > largest / 2:
        return f"The policy acts too early or too late. {solution.advice}"
    if min(regret.lag, regret.total.best) > largest / 2:
        return f"The policy lags behind its own value. {solution.advice_on_lag}"
    if largest == defect.total.best > 5 * defect.residual:
        return (
            "V has a kink that the Bellman residual cannot see; solve again, and if it stays, "
            "round off the kink in the costs or the boundary."
        )
    return solution.advice


def _loses(solution: Solution, share: float) -> str:
    verb, side = ("earns", "less") if solution.problem.maximises else ("costs", "more")
    return f"{verb} about {_share(share)} {side}"


def _held(solution: Solution) -> str:
    """A learner solves a `Problem` in discrete time, and is judged against that."""
    discrete = solution.hold is not None and isinstance(solution.problem, Problem)
    return f", in time steps of {solution.hold:g}" if discrete else ""


def _share(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g}%" if error >= 1e-3 else f"{error:.0e}"
