"""More work when the verdict asks for it, and a warning when that was not enough."""

import copy
import math
import warnings
from dataclasses import replace

import pytest
import torch
from helpers import manufactured, points, relative

import mdtorch as md
from mdtorch.solution import Verdict
from mdtorch.solvers import registry
from mdtorch.solvers.galerkin import recipes
from mdtorch.solvers.galerkin import solver as solver_module
from mdtorch.solving import solve_until_ok
from mdtorch.training import Context, Monitor

LEARNING = {"batch_size": 100, "dt": 0.25}
PLANS = {
    "galerkin": {"batch_size": 100},
    "td": LEARNING | {"width": 4},
    "tabular": LEARNING | {"bins": 3, "collect": 300},
}


@pytest.fixture(autouse=True)
def small_plans(monkeypatch):
    monkeypatch.setitem(recipes.ITERATIONS, "gauss_newton", 10)
    monkeypatch.setattr("mdtorch.solvers.td.solver.ROWS", 0)
    monkeypatch.setattr("mdtorch.solvers.td.solver.LEAST_ITERATIONS", 0)
    monkeypatch.setattr("mdtorch.solvers.fdm.settings._default_size", lambda *_: (17, 8))
    for module in ("solvers.td.solver", "simulation.experience"):
        monkeypatch.setattr(f"mdtorch.{module}.TRANSITIONS", 1000)


class Recorder(Monitor):
    def __init__(self):
        self.checkpoints = []

    def report(self, step, total, metrics, snapshot=None):
        self.checkpoints.append(copy.deepcopy(snapshot()))


def never(solution, error=1.0):
    """Not ok, though each attempt has less regret than the last."""
    return Verdict(False, error, 1 / len(solution.history), "no")


def attempts(solver, **settings):
    plan = registry.prepare(md.problems.disc_finite(3), solver, settings, Context())
    attempt = plan.first_attempt(Context())
    while attempt:
        yield attempt.solution
        attempt = plan.next_attempt(Context(), attempt, Verdict(False, 0.0, 0.0, "no"))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_a_learner_spends_up_to_four_times_its_transitions(solver):
    spent = [one.history[-1]["transitions"] for one in attempts(solver, **PLANS[solver])]
    assert spent == [1000, 2000, 4000]


def test_a_grid_is_refined_within_four_times_the_work():
    first, second = (one.mesh.grid.points**2 * one.mesh.steps for one in attempts("fdm"))
    assert first < second <= 3 * first


@pytest.mark.parametrize(
    ("solver", "budget"),
    [
        ("galerkin", {"iterations": 2}),
        ("galerkin", {"tolerance": 1e9}),
        ("fdm", {"points": 9}),
        ("fdm", {"steps": 2}),
        ("td", {"iterations": 2}),
        ("tabular", {"transitions": 400}),
    ],
)
def test_a_budget_that_the_user_fixed_is_kept(solver, budget):
    assert len(list(attempts(solver, **PLANS.get(solver, {}), **budget))) == 1


@pytest.mark.parametrize("solver", PLANS)
@pytest.mark.slow
def test_every_attempt_resumes_to_the_uninterrupted_result(solver):
    problem, context = md.problems.disc_finite(3), Context(monitor=Recorder())
    plan = registry.prepare(problem, solver, PLANS[solver], context)
    whole, saved = solve_until_ok(plan, context, never), context.monitor.checkpoints
    t, x = points(problem, 100)
    for done in (len(saved) // 2 - 1, len(saved) * 2 // 3 - 1, len(saved) - 2):
        part = solve_until_ok(plan, Context(checkpoint=saved[done]), never)
        assert part.history == whole.history
        assert torch.equal(part.value(t, x), whole.value(t, x))


@pytest.mark.parametrize(("error", "pilots"), [(0.03, [False] * 3), (0.5, [False, True])])
@pytest.mark.slow
def test_a_near_miss_trains_on_and_a_wrong_answer_starts_again_once(error, pilots, monkeypatch):
    monkeypatch.setattr(solver_module, "PILOT", replace(solver_module.PILOT, iterations=2))
    plan = registry.prepare(md.problems.execution(), "galerkin", PLANS["galerkin"], Context())
    starts = []

    def judge(solution):
        starts.append(solution.diagnostics["recipe/start"])
        return never(solution, error)

    last = solve_until_ok(plan, Context(), judge)
    assert ["pilot" in start for start in starts] == pilots
    assert len(last.history) == 10 * 2 ** (len(pilots) - 1)


@pytest.mark.slow
def test_a_pilot_that_fails_gives_way_to_the_other_scheme(monkeypatch):
    monkeypatch.setattr(
        solver_module, "PILOT", replace(solver_module.PILOT, batch_size=10**7, width=1024)
    )
    monkeypatch.setattr("mdtorch.support.memory._memory", lambda: 1e9)
    plan = registry.prepare(md.problems.execution(), "galerkin", PLANS["galerkin"], Context())
    last = solve_until_ok(plan, Context(), never)
    assert last.diagnostics["recipe/start"].startswith("a polynomial V, after 10 iterations")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_an_attempt_that_is_worse_does_not_replace_an_earlier_one(solver):
    errors = iter([0.05, 0.03, 0.9])
    plan = registry.prepare(md.problems.disc_finite(3), solver, PLANS[solver], Context())
    kept = solve_until_ok(plan, Context(), lambda _: Verdict(False, next(errors), 0.0, "no"))
    assert kept.verdict.value == 0.03 and kept.history[-1]["transitions"] == 2000


@pytest.mark.parametrize("solver", [*PLANS, "fdm"])
@pytest.mark.slow
def test_work_that_did_not_help_is_neither_repeated_nor_advised(solver):
    plan = registry.prepare(md.problems.disc_finite(3), solver, PLANS.get(solver, {}), Context())
    judged = []

    def judge(solution):
        judged.append(solution)
        return Verdict(False, 0.02, 0.02, f"Not within. {solution.advice}", cause="fit")

    kept = solve_until_ok(plan, Context(), judge)
    assert len(judged) == 2 and kept.advice not in kept.verdict.reason
    assert kept.verdict.reason.startswith("Not within. More work did not help")


@pytest.mark.parametrize(("second", "attempts"), [(0.021, 3), (0.04, 2)])
def test_a_lower_regret_earns_more_work_unless_the_value_got_worse(second, attempts):
    plan = registry.prepare(md.problems.bounded_1d(), "galerkin", PLANS["galerkin"], Context())
    errors = [(0.02, 0.01), (second, 0.005), (0.02, 0.005)]
    solve_until_ok(plan, Context(), lambda _: Verdict(False, *errors.pop(0), "no"))
    assert 3 - len(errors) == attempts


@pytest.mark.parametrize(("accuracy", "iterations"), [(None, 20), (1e-2, 10)])
def test_a_coarse_answer_gets_one_more_attempt_unless_it_was_asked_for(accuracy, iterations):
    plan = registry.prepare(md.problems.bounded_1d(), "galerkin", PLANS["galerkin"], Context())
    coarse = Verdict(True, 8e-3, 0.0, "ok")
    kept = solve_until_ok(plan, Context(accuracy=accuracy), lambda _: coarse)
    assert len(kept.history) == iterations


@pytest.mark.slow
def test_a_tighter_accuracy_is_all_that_it_takes_to_get_more():
    problem, exact = manufactured(dim=1)
    with warnings.catch_warnings(action="error", category=md.AccuracyWarning):
        loose, tight = (
            md.solve(problem, accuracy=accuracy, batch_size=400, width=8)
            for accuracy in (0.1, 5e-5)
        )
    t, x = points(problem)
    assert len(loose.history) == 10 < len(tight.history)
    assert (
        relative(tight.value(t, x), exact(t, x)) < 6e-5 < relative(loose.value(t, x), exact(t, x))
    )


@pytest.mark.slow
def test_a_loose_accuracy_stops_early_and_a_pause_leaves_the_run_as_it_was(monkeypatch):
    monkeypatch.setitem(recipes.ITERATIONS, "gauss_newton", 30)
    (problem, exact), sizes = manufactured(dim=1), {"batch_size": 300, "width": 8}
    early, (t, x) = md.solve(problem, accuracy=0.02, **sizes), points(problem)
    assert len(early.history) < 30 and relative(early.value(t, x), exact(t, x)) < 0.01
    plan, verdicts = registry.prepare(problem, "galerkin", sizes, Context()), []

    def barely_ok(solution):
        verdicts.append(len(solution.history))
        return Verdict(True, 0.019, 0.0, "ok")

    paused = solve_until_ok(plan, Context(accuracy=0.02), barely_ok)
    assert verdicts[0] == len(early.history) and verdicts[-1] == 30
    assert paused.history == plan.solve(Context()).history


def test_a_grid_is_sized_by_the_accuracy(monkeypatch):
    monkeypatch.setattr("mdtorch.solvers.fdm.settings._default_size", lambda *_: (1537, 256))
    problem, exact = manufactured(dim=1)
    loose, tight = (md.solve(problem, "fdm", accuracy=one, check=False) for one in (1e-2, 3e-5))
    t, x = points(problem)
    assert loose.mesh.grid.points < tight.mesh.grid.points < 1537
    assert relative(tight.value(t, x), exact(t, x)) < 3e-5


@pytest.mark.slow
def test_a_solution_that_falls_short_warns_and_keeps_its_verdict():
    with pytest.warns(md.AccuracyWarning, match="Not within.*raise iterations") as caught:
        solution = md.solve(md.problems.disc(), iterations=1, batch_size=100, width=4)
    assert caught[0].filename == __file__ and str(caught[0].message) == str(solution.verdict)
    solution.save("run")
    assert md.load("run").verdict == solution.verdict
    assert md.solve(md.problems.disc(), iterations=1, width=4, check=False).verdict is None


@pytest.mark.slow
def test_a_nearby_model_goes_on_from_the_networks_and_a_distant_one_does_not():
    sizes = {"iterations": 20, "batch_size": 300, "width": 8, "check": False}
    first = md.solve(regulator(1.0), **sizes)
    near, far = (
        md.solve(regulator(k), initial=first, **sizes | {"iterations": 4}) for k in (1.1, 30)
    )
    assert near.diagnostics["recipe/start"] == "the networks that were given"
    assert "networks" not in far.diagnostics["recipe/start"]
    gain = (4.4 + 1) ** 0.5 / 2 - 0.5  # Riccati's p² + p = 1.1
    assert near.value(0, [0.5]) == pytest.approx(gain * (0.25 + 0.09), rel=1e-2)


def regulator(weight):
    return md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Space(1),
        horizon=math.inf,
        discount=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.3,
        running_cost=lambda t, x, a: weight * x**2 + a**2,
        start=[[-1.0], [1.0]],
    )
