"""From the evidence to a verdict, in words that say what to do."""

import math

from mdtorch.errors import InputError
from mdtorch.evaluation.estimate import Findings, examine
from mdtorch.problem import Problem
from mdtorch.solution import Solution, Verdict
from mdtorch.support import checks

ACCURACY = 1e-2
# An action's error costs about its square, so its allowance is the root of the value's.
ACTION_ALLOWANCE = 0.4
LOCAL_ALLOWANCE = 2.0
RUNAWAY = 100.0


def check(solution: Solution, accuracy: float = ACCURACY) -> Verdict:
    """Judge whether a solution's value and policy are within a relative error of the optimum."""
    if not isinstance(solution, Solution):
        raise InputError(f"solution: expected a Solution; got {type(solution).__name__}")
    accuracy = require_accuracy(accuracy)
    found = examine(solution, accuracy)
    regret = found.regret.total
    if math.isnan(found.defect.total + regret + found.action):
        reason = (
            "The value or the policy is not a number on some of the policy's paths. Check that the "
            "problem's functions are finite on the whole domain."
        )
        return Verdict(False, math.inf, math.inf, reason)

    # V − V* is the regret less the defect. A regret that is lost in noise says nothing about V.
    value, held = max(found.defect.total, regret - 2 * found.regret.noise), _held(solution)
    regret = min(regret, value)
    if value > RUNAWAY and not solution.problem.domain.bounded:
        fault = "some of the policy's paths blow up, far from where V was fitted"
    elif value > accuracy:
        fault = f"the value is about {_share(value)} off"
    elif found.defect.average + regret * solution.problem.average > accuracy:
        fault = f"the average is about {_share(found.defect.average + regret)} off"
    elif found.defect.local > LOCAL_ALLOWANCE * accuracy:
        fault = f"where the value is small it is about {_share(found.defect.local)} off"
    elif found.action > ACTION_ALLOWANCE * accuracy**0.5:
        fault = f"the value looks right, but the action is about {_share(found.action)} off"
    else:
        verb, side = ("earns", "less") if solution.problem.maximises else ("costs", "more")
        reason = (
            f"Within the accuracy of {_share(accuracy)}{held}: the value is about {_share(value)} "
            f"off, and the policy {verb} about {_share(regret)} {side} than the best."
        )
        return Verdict(True, value, regret, reason)
    reason = f"Not within the accuracy of {_share(accuracy)}{held}: {fault}. "
    return Verdict(False, value, regret, reason + _advice(solution, found))


def require_accuracy(accuracy: float) -> float:
    return checks.number("accuracy, a relative error", accuracy, above=0, at_most=1)


def _advice(solution: Solution, found: Findings) -> str:
    defect, regret = found.defect, found.regret
    largest = max(defect.total, regret.total)
    if regret.elsewhere > largest / 3:
        return (
            "The Hamiltonian has a narrow minimum that the policy misses; narrow the action set "
            "around it, or use a Finite grid of actions."
        )
    if min(regret.lag, regret.total) > largest / 2:
        return "The policy lags behind its own value; raise iterations, or leave eta unset."
    if largest == defect.total > 5 * defect.residual:
        return (
            "V has a kink that the Bellman residual cannot see; solve again, and if it stays, "
            "round off the kink in the costs or the boundary."
        )
    return solution.advice


def _held(solution: Solution) -> str:
    """A learner solves a `Problem` in discrete time, and is judged against that."""
    discrete = solution.hold is not None and isinstance(solution.problem, Problem)
    return f", in time steps of {solution.hold:g}" if discrete else ""


def _share(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g}%" if error >= 1e-3 else f"{error:.0e}"
