"""Errors against a known value function, or against another solution."""

import torch
from torch import Tensor

from mdtorch.equation import ClosedForm, minimise
from mdtorch.equation.mirror_step import EXACT_STEP
from mdtorch.evaluation import misses, points
from mdtorch.evaluation.points import model_of, relative
from mdtorch.problem.fingerprint import require_same
from mdtorch.simulation import bundled, path_length, visits
from mdtorch.solution import Solution, require_solution
from mdtorch.support import ValueFunction, seeded, with_autograd


@with_autograd
@torch.no_grad()
def errors(solution: Solution, exact: ValueFunction, seed: int = 0) -> dict[str, float]:
    """Compare a solution with the optimal value `exact(t, x)`, which autograd can differentiate.

    Returns:
        value: the relative L² error of V.
        value_beyond_data: the same relative to V* − g, since g is given.
        pointwise: the mean of |V − V*| / |V*|.
        action: the relative L² error of the action.
        regret: the mean of V^u − V* over the start states, relative to that of |V*|.
    """
    require_solution(solution)
    equation, problem, given = solution.equation, model_of(solution), model_of(solution).as_given()

    def least_cost(t: Tensor, x: Tensor) -> Tensor:
        return problem.as_costs(exact(t, x) - problem.baseline(t))

    with seeded(seed):
        t, x = points.sample_points(problem, 20_000 if problem.actions.size <= 20 else 4000)
        value, best = exact(t, x), equation.greedy(t, x, ClosedForm(least_cost), EXACT_STEP)
        found, action = solution.value(t, x), problem.actions.action(best.primal)
        action = problem.controls.action(t, x, action)
        if problem.average:  # each counts up to a constant
            found, value = found - found.mean(), value - value.mean()
        error = found - value
        regret = relative_regret(solution, least_cost, len(x) // 40)
    return {
        "value": relative(error, value),
        "value_beyond_data": relative(error, value - given.signed(given.terminal_cost(x))),
        "pointwise": float((error / value).abs().nan_to_num().mean()),
        "action": relative(solution.action(t, x) - action, action) if action.any() else 0.0,
        "regret": regret,
    }


def relative_regret(solution: Solution, exact: ValueFunction, n: int) -> float:
    """The mean of V^u − V* over `n` start states, relative to that of |V*|."""
    zero, starts, weights = points.weighted_starts(model_of(solution), exact, n)
    regret = weights @ true_regret(solution, exact, zero, starts)
    size = (weights * exact(zero, starts).abs()).sum()
    if solution.problem.average:
        size = weights.sum() * abs(solution.ergodic_cost()) * path_length(solution.equation)
    return float(regret.clamp(min=0) / size.clamp(min=1e-30))


def true_regret(solution: Solution, exact: ValueFunction, t: Tensor, x: Tensor) -> Tensor:
    """One path's sample of V^u − V* from each point.

    By the performance difference lemma that is the excess of H at ∇V* along the policy's paths.
    """
    equation, v, total = solution.equation, ClosedForm(exact), x.new_zeros(len(x))
    for step, time_spent in bundled(visits(equation, solution.choice_at, t, x, steps=100)):
        hamiltonian = equation.hamiltonian(step.t, step.x, v)
        best = minimise(hamiltonian, len(step.x), length=EXACT_STEP)
        total.index_add_(0, step.rows, time_spent * (hamiltonian(step.choice) - hamiltonian(best)))
        if equation.problem.intervenes:  # it may wait where V* acts, and act where V* has a gap
            late = time_spent * equation.residual_of(v, step.t, step.x, best, "fixed")[1]
            early = misses.of_acting(v, step) + misses.of_reflection(equation, v, step)
            total.index_add_(0, step.rows, late + early)
    return total


def compare(first: Solution, second: Solution, seed: int = 0) -> dict[str, float]:
    """The distance of `first` from `second`, over the whole domain and horizon.

    Returns:
        value, action: relative L² distances.
        value_max: the largest difference between the values.
        decision: where one may stop or intervene, the share of the points where just one acts.
        average: the relative distance between long-run averages, where the problem has one.
    """
    require_same(require_solution(first).problem, require_solution(second).fingerprint)
    with seeded(seed):
        t, x = first.problem.sample_times(20_000), points.sample_states(first.problem, 20_000)
    value = second.value(t, x)
    difference = first.value(t, x) - value
    distances = {
        "value": relative(difference, value),
        "value_max": float(difference.abs().max()),
    }
    if first.problem.controls.present:
        distances["action"] = relative(first.action(t, x) - (action := second.action(t, x)), action)
    if first.problem.intervenes:
        acts = [one.stops(t, x) | (one.moves_to(t, x) != x).any(1) for one in (first, second)]
        distances["decision"] = float((acts[0] != acts[1]).double().mean())
    if first.problem.average:
        distances["average"] = abs(first.average - second.average) / (abs(second.average) + 1e-30)
    return distances
