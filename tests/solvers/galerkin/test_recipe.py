"""The recipe follows from the traits, and a solution says what it was."""

import math

import pytest
from helpers import TINY, make_problem, metrics, run, solve

import mdtorch as md
from mdtorch.critics.residual.tuning import tuning_for
from mdtorch.preparation.traits import equation_of
from mdtorch.solvers.galerkin.choice import recipe_for
from mdtorch.solvers.galerkin.settings import Settings


def walled(problem):
    return make_problem(
        domain=md.domains.Ball(problem.domain.dim, 14.0),
        actions=md.actions.Ball(problem.actions.dim, 40.0),
        drift=problem.drift,
        running_cost=problem.running_cost,
        terminal_cost=problem.terminal_cost,
        start=problem.start,
    )


@pytest.mark.parametrize(
    ("build", "settings", "critic"),
    [
        (md.problems.execution, {}, "residual"),
        (md.problems.wells, {}, "martingale"),
        (md.problems.wells, {"critic": "residual"}, "residual"),
        (md.problems.wells, {"optimizer": "adam"}, "residual"),
        (lambda: walled(md.problems.regulator(10)), {}, "martingale"),
        (lambda: md.problems.han_jentzen_e(30), {}, "residual"),
        (lambda: md.problems.liquidation(8), {}, "residual"),
        (lambda: md.problems.disc(dim=30), {}, "residual"),
    ],
)
def test_the_choice_of_critic(build, settings, critic):
    assert recipe_for(equation_of(build()), Settings(**settings)).name == critic


def plan_and_tuning(**traits):
    equation = equation_of(make_problem(), traits)
    plan = recipe_for(equation, Settings()).plan(equation, guess=None, is_warm=False)
    return plan, tuning_for(equation, plan)


def test_a_trait_alone_changes_the_recipe():
    smooth_plan, smooth = plan_and_tuning(nonsmooth_data=False)
    kinked_plan, kinked = plan_and_tuning(nonsmooth_data=True)
    assert kinked_plan.iterations > smooth_plan.iterations and not kinked.batch_grows
    assert "growing batch" in smooth.notes[0]
    assert "not smooth" in kinked.notes[0]


def test_an_ill_conditioned_hamiltonian_gets_the_whole_batch_from_the_start():
    _, tuning = plan_and_tuning(ill_conditioned=True)
    assert not tuning.batch_grows


def test_settings_overrule_it():
    solution = solve(make_problem(), iterations=1, batch_size=99, width=5)
    assert solution.diagnostics["recipe/sizes"] == "1 iterations, 99 points, width 5"


def test_a_ball_without_noise_is_solved():
    """At full speed, it takes a time of 1 − |x| to leave."""
    problem = make_problem(
        horizon=math.inf, diffusion=0.0, running_cost=1.0, terminal_cost=None, exit_cost=0.0
    )
    solution = solve(problem, iterations=25, batch_size=400, width=8)
    assert solution.value(0, [[0.5, 0.0], [0.0, -0.8]]) == pytest.approx([0.5, 0.2], abs=0.05)


@pytest.mark.slow
def test_a_search_that_ends_at_its_cap_is_named(monkeypatch):
    settings = {"iterations": 1, "batch_size": 100, "width": 4}
    assert solve(md.problems.queues(), **settings).diagnostics["capped"] == "no search"
    monkeypatch.setattr("mdtorch.preparation.truncation.fits", lambda *_: False)
    assert "truncated domain" in solve(md.problems.queues(), **settings).diagnostics["capped"]


def test_a_runs_summary_says_what_was_chosen_and_why(no_figures):
    printed = run(*TINY, "logger=csv", "hydra.run.dir=run").stdout
    critic = metrics("run")["recipe/critic"]
    assert critic == "residual, since the state has at most 8 dimensions" and critic in printed
