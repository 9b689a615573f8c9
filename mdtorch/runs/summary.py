"""The evidence that goes with every solution."""

import dataclasses
import sys
from typing import Any

import torch

from mdtorch import evaluation
from mdtorch.errors import InputError
from mdtorch.evaluation.known import KNOWN, true_value
from mdtorch.evaluation.points import model_of
from mdtorch.problem import Problem, Task
from mdtorch.problems import factories
from mdtorch.simulation import refinement
from mdtorch.solution import Solution
from mdtorch.solution.equilibrium import Curve, Equilibrium, named
from mdtorch.support import CheckedFunction, ValueFunction, seeded

UNSHARP = "The simulation is too coarse to test V at this accuracy."


def find_reference(target: Any, *, trusted: bool) -> Any:
    """The function that a problem's config names as the maker of its true value."""
    if target is None:
        return None
    own = [f"{maker.__module__}.{maker.__name__}" for maker in KNOWN.values()]
    if not trusted and target not in own:
        raise InputError(
            f"this run's reference {target!r} is not part of mdtorch. If you trust the run, "
            "let it be imported (trust=true)"
        )
    return factories.locate(target)


def reference_value(maker: Any, task: Task) -> ValueFunction | None:
    if (exact := maker and true_value(task, maker)) is None:
        return None
    checked = CheckedFunction("the reference's V(t, x)", exact, task.examples()[:2], [])
    checked.require_gradient(task.examples()[:2], 1)
    return checked


def summarise(solution: Solution, exact: ValueFunction | None, accuracy: float) -> dict[str, Any]:
    """The figures of a solution that has its verdict."""
    verdict, metrics = solution.verdict, dict[str, Any](solution.diagnostics)
    assert verdict is not None
    if solution.hold is None:  # a learner has already reported its episodes' cost
        metrics |= simulated_cost(solution)
    metrics |= prefixed("estimated_error", {"value": verdict.value, "regret": verdict.regret})
    if exact is not None:
        metrics |= prefixed("error", evaluation.errors(solution, exact))
    if isinstance(solution.problem, Problem):
        metrics["verdict/simulation"] = _agreement(solution, metrics, accuracy)
    fields = dataclasses.asdict(verdict)
    fields |= zip(("lower_bound", "upper_bound"), fields.pop("bounds") or (), strict=False)
    return metrics | prefixed("verdict", fields)


def of_an_equilibrium(found: Equilibrium) -> dict[str, Any]:
    """The figures that an equilibrium adds to its solution's, or puts in their place."""
    verdict = found.verdict
    metrics: dict[str, Any] = {"trials": len(found.history)}
    if not isinstance(found.unknowns, Curve):
        metrics |= prefixed("unknowns", named(found.unknowns))
    metrics["estimated_error/unknowns"] = verdict.unknowns
    shown = {"ok": verdict.ok, "cause": verdict.cause, "reason": verdict.reason}
    return metrics | prefixed("verdict", shown)


def table_of_unknowns(found: Equilibrium) -> list[dict[str, Any]]:
    """A row for each time of a path, or for each number with its estimated error."""
    unknowns = found.unknowns
    if isinstance(unknowns, Curve):
        rows = zip(unknowns.times.tolist(), unknowns.values.numpy(), strict=True)
        return [{"t": t, **named(values)} for t, values in rows]
    pairs = zip(named(unknowns).items(), found.verdict.errors, strict=True)
    return [{"unknown": name, "value": value, "error": error} for (name, value), error in pairs]


def announce(metrics: dict[str, Any]) -> None:
    """End a command's output with the verdict. A bad one also goes to a redirected stderr."""
    if "verdict/reason" not in metrics:
        return
    sentences = [metrics.get("verdict/simulation", UNSHARP), metrics["verdict/reason"]]
    sentences = [sentence for sentence in sentences if sentence != UNSHARP]
    if not metrics["verdict/ok"] and not (sys.stdout.isatty() and sys.stderr.isatty()):
        print(f"warning: {sentences[-1]}", file=sys.stderr, flush=True)
    print("", *sentences, sep="\n", flush=True)


def simulated_cost(solution: Solution) -> dict[str, float]:
    """The average or the mean value at the start, beside the policy's cost and its errors."""
    problem = model_of(solution)
    with seeded(0):
        starts = problem.sample_start(1024)
    steps = 50 * max(3, refinement(solution.equation, solution.choice_at, 25))
    costs = evaluation.simulate(solution, starts, paths=len(starts), steps=steps)
    promised = torch.tensor(solution.average) if problem.average else solution.value(0.0, starts)
    excess = costs - evaluation.Costs(promised)
    return {
        "average" if problem.average else "start_value": costs.mean - excess.mean,
        "simulated_cost": costs.mean,
        "cost_error": 1.96 * excess.standard_error,
        "cost_bias": abs(costs.bias),
    }


def _agreement(solution: Solution, metrics: dict[str, Any], accuracy: float) -> str:
    claim = "the average" if solution.problem.average else "V at the start"
    if solution.hold is None:
        value = metrics["average" if solution.problem.average else "start_value"]
        cost = metrics["simulated_cost"]
    else:
        with seeded(0):
            starts = model_of(solution).sample_start(4096)
        value, cost = float(solution.value(0.0, starts).mean()), metrics["cost"]
    blur = metrics["cost_error"] + metrics.get("cost_bias", 0.0)
    agrees = abs(cost - value) <= blur + accuracy * abs(value)
    if agrees and blur > 2 * accuracy * abs(value):
        return UNSHARP
    return (
        f"The simulated {solution.problem.stakes}, {cost:.4g} ± {blur:.2g}, "
        f"{'agrees' if agrees else 'does not agree'} with {claim}, {value:.4g}."
    )


def prefixed(prefix: str, metrics: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{key}": value for key, value in metrics.items()}
