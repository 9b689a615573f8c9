"""Errors against a known value function, or against another solution."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import FIXED, ClosedForm, Hamiltonian, minimise
from mdtorch.equation.mirror_step import EXACT_STEP
from mdtorch.evaluation import misses, points
from mdtorch.evaluation.points import model_of, relative
from mdtorch.problem.fingerprint import require_same
from mdtorch.simulation import bundled, path_length, visits
from mdtorch.solution import Solution, require_solution
from mdtorch.support import ValueFunction, seeded, with_autograd

POINTS = 20_000
# With more coordinates of the action than so many, each greedy action is expensive.
MANY_ACTIONS = 20
FEW_POINTS = 4000
POINTS_FOR_A_PATH = 40  # A path has many points, so the regret gets one for every so many.
STEPS = 100


@with_autograd
@torch.no_grad()
def errors(solution: Solution, exact: ValueFunction, seed: int = 0) -> dict[str, float]:
    """The errors against the optimal value `exact(t, x)`, which autograd can differentiate.

    Returns:
        value: the relative L² error of V.
        value_beyond_data: the same relative to V* − g, since g is given.
        pointwise: the mean of |V − V*| / |V*|.
        action: the relative L² error of the action.
        regret: the mean of V^u − V* over the start states, relative to that of |V*|. In a game it
            is the sum of what the two players lose.
    """
    problem = model_of(require_solution(solution))

    def least_cost(t: Tensor, x: Tensor) -> Tensor:
        return problem.as_costs(exact(t, x) - problem.baseline(t))

    with seeded(seed):
        n = POINTS if problem.actions.size <= MANY_ACTIONS else FEW_POINTS
        t, x = points.sample_points(problem, n)
        true_value = exact(t, x)
        best = solution.equation.greedy(t, x, ClosedForm(least_cost), EXACT_STEP)
        true_action = problem.controls.action(t, x, problem.actions.action(best.primal))
        true_action = true_action[:, : len(problem.action_names)]
        value = solution.value(t, x)
        regret = relative_regret(solution, least_cost, n // POINTS_FOR_A_PATH)
    if problem.average:  # Each counts up to a constant.
        value = value - value.mean()
        true_value = true_value - true_value.mean()

    error = value - true_value
    given = problem.as_given()
    action = (
        relative(solution.action(t, x) - true_action, true_action) if true_action.any() else 0.0
    )
    return {
        "value": relative(error, true_value),
        "value_beyond_data": relative(error, true_value - given.signed(given.terminal_cost(x))),
        "pointwise": float((error / true_value).abs().nan_to_num().mean()),
        "action": action,
        "regret": regret,
    }


def relative_regret(solution: Solution, exact: ValueFunction, n: int) -> float:
    """The mean of V^u − V* over `n` start states, relative to that of |V*|."""
    t, x, weights = points.weighted_starts(model_of(solution), exact, n)
    regret = weights @ true_regret(solution, exact, t, x)
    size = (weights * exact(t, x).abs()).sum()
    if solution.problem.average:
        size = weights.sum() * abs(solution.ergodic_cost()) * path_length(solution.equation)
    return float(regret.clamp(min=0) / size.clamp(min=1e-30))


def true_regret(solution: Solution, exact: ValueFunction, t: Tensor, x: Tensor) -> Tensor:
    """One path's sample of V^u − V* from each point.

    By the performance difference lemma that is the excess of H at ∇V* along the policy's paths.
    """
    equation = solution.equation
    v = ClosedForm(lambda t, x: exact(equation.problem.calendar.just_after(t), x))
    total = x.new_zeros(len(x))

    def lost(miss: Tensor) -> Tensor:
        """What an adversary loses lowers the cost, and must not cancel the controller's loss."""
        return miss.abs() if equation.problem.adversary_may_stop else miss

    for step, time_spent in bundled(visits(equation, solution.choice_at, t, x, STEPS)):
        if step.is_on_a_date:
            total.index_add_(0, step.rows, lost(misses.of_a_date(equation, v, step)))
            continue
        hamiltonian = equation.hamiltonian(step.t, step.x, v)
        best = minimise(hamiltonian, len(step.x), length=EXACT_STEP)
        total.index_add_(0, step.rows, time_spent * _excess(hamiltonian, step.choice, best))
        if equation.options:  # It may wait where V* acts, and act where V* has a gap.
            late = time_spent * equation.balance(v, step.t, step.x, best, FIXED).residual
            early = misses.of_acting(v, step) + misses.of_reflection(v, step)
            total.index_add_(0, step.rows, lost(late) + lost(early))
    return total


def _excess(hamiltonian: Hamiltonian, choice: Choice, best: Choice) -> Tensor:
    """H at a choice above the best. In a game, that against a best reply plus what w leaves."""
    if not (saddle := hamiltonian.saddle):
        return hamiltonian(choice) - hamiltonian(best)
    replied = hamiltonian(saddle.replied(choice))
    return (replied - hamiltonian(best)) + (replied - hamiltonian(choice))


def compare(first: Solution, second: Solution, seed: int = 0) -> dict[str, float]:
    """The distance of `first` from `second`, over the whole domain and horizon.

    Returns:
        value, action: relative L² distances.
        value_max: the largest difference between the values.
        decision: where one may stop or intervene, the share of the points where just one acts.
        average: the relative distance between long-run averages, where the problem has one.
    """
    require_same(require_solution(first).problem, require_solution(second).fingerprint)
    problem = first.problem
    with seeded(seed):
        t = problem.calendar.half_on_dates(problem.sample_times(POINTS))
        x = points.sample_states(problem, POINTS)
    value = second.value(t, x)
    difference = first.value(t, x) - value
    distances = {
        "value": relative(difference, value),
        "value_max": float(difference.abs().max()),
    }
    if problem.action_names:
        action = second.action(t, x)
        distances["action"] = relative(first.action(t, x) - action, action)
    if problem.has_decisions:
        distances["decision"] = float((_acts(first, t, x) != _acts(second, t, x)).double().mean())
    if problem.average:
        distances["average"] = abs(first.average - second.average) / (abs(second.average) + 1e-30)
    return distances


def _acts(solution: Solution, t: Tensor, x: Tensor) -> Tensor:
    return (
        solution.stops(t, x)
        | solution.adversary_stops(t, x)
        | (solution.moves_to(t, x) != x).any(1)
    )
