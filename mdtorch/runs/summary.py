"""The evidence that goes with every solution."""

from typing import Any

from mdtorch import evaluation
from mdtorch.errors import InputError
from mdtorch.evaluation.points import model_of
from mdtorch.problem import Problem
from mdtorch.problem.task import Task
from mdtorch.problems import recipes
from mdtorch.solution import Solution
from mdtorch.support.calculus import ValueFunction
from mdtorch.support.checked_function import CheckedFunction
from mdtorch.support.randomness import seeded

OWN_REFERENCES = {
    "mdtorch.evaluation.radial.disc_value",
    "mdtorch.problems.bounded_1d.bounded_1d_value",
    "mdtorch.problems.manufactured.manufactured_value",
    "mdtorch.problems.published.han_jentzen_e_value",
    "mdtorch.problems.published.zhou_eikonal_value",
    "mdtorch.problems.published.zhou_lqr_value",
}
DOUBTFUL = 0.1  # an estimated relative error above this gets a warning


def find_reference(target: Any, *, trusted: bool) -> Any:
    """The function that a problem's config names as the maker of its true value."""
    if target is None:
        return None
    if not trusted and str(target) not in OWN_REFERENCES:
        raise InputError(
            f"this run's reference {target!r} is not part of mdtorch. If you trust the run, "
            "let it be imported (trust=true)"
        )
    return recipes.locate(target)


def true_value(maker: Any, task: Task) -> ValueFunction | None:
    if maker is None or task.recipe is None:
        return None
    try:
        exact = maker(**{key: value for key, value in task.recipe.items() if key != "_target_"})
    except TypeError as error:
        raise InputError(
            f"reference: expected a function of the problem's arguments; {error}"
        ) from error
    if exact is None:
        return None
    checked = CheckedFunction("the reference's V(t, x)", exact, task.examples()[:2], [])
    checked.require_gradient(task.examples()[:2], 1)
    return checked


def summarise(solution: Solution, exact: ValueFunction | None) -> dict[str, float]:
    problem, metrics = solution.problem, dict(solution.diagnostics)
    if not isinstance(problem, Problem):
        return metrics
    if solution.hold is None:  # a learner has already reported its episodes' cost
        metrics |= simulated_cost(solution)
    metrics |= _prefixed("estimated_error", evaluation.estimate_error(solution))
    if exact is not None:
        metrics |= _prefixed("error", evaluation.errors(solution, exact))
    return metrics


def simulated_cost(solution: Solution) -> dict[str, float]:
    """The mean value at the start, beside what the policy costs from there and its 95% error."""
    with seeded(0):
        starts = model_of(solution).sample_start(1024)
    costs = evaluation.simulate(solution, starts, paths=len(starts), steps=150)
    excess = costs - evaluation.Costs(solution.value(0.0, starts))
    return {
        "start_value": costs.mean - excess.mean,
        "simulated_cost": costs.mean,
        "cost_error": 1.96 * excess.standard_error,
    }


def doubts(metrics: dict[str, Any]) -> str | None:
    estimate = metrics.get("estimated_error/value", 0.0)
    if estimate <= DOUBTFUL:
        return None
    return (
        f"warning: the estimated error of the value is {estimate:.0%}, so do not rely on this "
        "solution. Train for longer or on a finer grid, and see docs/limits.md"
    )


def _prefixed(prefix: str, metrics: dict[str, float]) -> dict[str, float]:
    return {f"{prefix}/{key}": value for key, value in metrics.items()}
