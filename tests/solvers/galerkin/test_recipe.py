"""The recipe follows from the traits, and a solution says what it was."""

import pytest
from helpers import TINY, make_problem, metrics, run, solve

import mdtorch as md
from mdtorch.preparation.traits import equation_of
from mdtorch.solvers.galerkin import recipe
from mdtorch.solvers.galerkin.recipe import Settings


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
    assert recipe.recipe_for(equation_of(build()), Settings(**settings)).critic == critic


def test_a_trait_alone_changes_the_recipe():
    problem = make_problem()
    smooth, kinked = (
        recipe.recipe_for(equation_of(problem, {"nonsmooth_data": flag}), Settings())
        for flag in (False, True)
    )
    assert kinked.iterations > smooth.iterations and not kinked.growing_batch
    assert "growing batch" in smooth.account()["recipe/fit"]
    assert "not smooth" in kinked.account()["recipe/fit"]


def test_an_ill_conditioned_hamiltonian_gets_the_whole_batch_from_the_start():
    equation = equation_of(make_problem(), {"ill_conditioned": True})
    assert not recipe.recipe_for(equation, Settings()).growing_batch


def test_settings_overrule_it():
    found = recipe.recipe_for(equation_of(make_problem()), Settings(7, batch_size=99, width=5))
    assert found.account()["recipe/sizes"] == "7 iterations, 99 points, width 5"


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
