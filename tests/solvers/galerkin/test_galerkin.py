import math
import os

import numpy as np
import pytest
import torch
from helpers import (
    QUICK,
    error_beyond_data,
    make_problem,
    manufactured,
    points,
    relative,
    solve,
)

import mdtorch as md
from mdtorch.evaluation.known import true_value

TINY = {"iterations": 3, "batch_size": 100, "width": 5}


def test_disc(disc_solution):
    exact = true_value(disc_solution.problem)
    errors = md.evaluation.errors(disc_solution, exact)
    assert errors["value"] < 5e-4
    assert errors["pointwise"] < 1e-2
    assert errors["action"] < 1e-2
    assert errors["regret"] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{"tau": 0.1}, {"dim": 10}])
def test_variants_of_disc(arguments):
    problem = md.problems.disc(**arguments)
    exact = true_value(problem)
    assert md.evaluation.errors(solve(problem, **QUICK), exact)["value"] < 2e-3


def test_far_more_weights_than_points():
    problem = md.problems.disc(dim=20)
    solution = solve(problem, iterations=30, batch_size=300, width=16)
    t, x = problem.sample_times(2000), problem.domain.sample_all_depths(2000)
    exact = true_value(problem)(t, x)
    assert relative(solution.value(t, x), exact) < 3e-3


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"dim": 1},
        pytest.param({"action_set": "polytope"}, marks=pytest.mark.slow),
        {"dim": 8, "controls": 3, "action_set": "ball"},
    ],
)
@pytest.mark.slow
def test_manufactured(arguments):
    problem, exact = manufactured(**arguments)
    assert error_beyond_data(solve(problem, **QUICK), exact) < 1e-3


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("zhou_lqr", {"dim": 5}),
        ("zhou_eikonal", {"dim": 5}),
        ("bounded_1d", {}),
        ("han_jentzen_e", {"dim": 12}),
    ],
)
@pytest.mark.slow
def test_known_answers(name, arguments):
    problem = getattr(md.problems, name)(**arguments)
    exact = true_value(problem)
    assert md.evaluation.errors(solve(problem, **QUICK), exact)["value"] < 2e-3


@pytest.mark.slow
def test_other_units_give_the_same_accuracy(disc_solution):
    length, cost, clock = 100.0, 1e-3, 60.0
    problem = md.Problem(
        domain=md.domains.Ball(2, 5 * length),
        actions=md.actions.Ball(2, 10 * length / clock),
        horizon=clock,
        drift=lambda t, x, a: a,
        diffusion=length / math.sqrt(clock),
        running_cost=lambda t, x, a: cost * 0.01 * clock * (a / length).square().sum(-1),
        terminal_cost=lambda x: cost * 2 * (x / length).square().sum(-1),
    )
    scaled = solve(problem, iterations=50, batch_size=1200, width=14)
    t, x = points(disc_solution.problem)
    assert relative(scaled.value(clock * t, length * x) / cost, disc_solution.value(t, x)) < 5e-4
    assert (
        relative(scaled.action(clock * t, length * x) * clock / length, disc_solution.action(t, x))
        < 1e-2
    )


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"optimizer": "adam", "iterations": 400, "batch_size": 200, "width": 16}, 5e-2),
        ({**QUICK, "eta": 2.0}, 1e-2),
    ],
)
@pytest.mark.slow
def test_the_other_optimiser_and_the_fixed_step(settings, tolerance):
    problem, exact = manufactured()
    assert error_beyond_data(solve(problem, **settings), exact) < tolerance


def test_the_actor_alone_learns_the_policy(disc_solution):
    t, x = points(disc_solution.problem)
    model = disc_solution.model
    assert relative(model.actor(model.features(t, x)).primal, disc_solution.action(t, x)) < 0.1


@pytest.mark.slow
def test_a_seed_fixes_the_result_and_nothing_else_is_touched(capfd):
    problem, before = make_problem(), torch.get_rng_state()
    values = [solve(problem, seed=seed, **TINY).value(0, [0.1, 0.2]) for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]
    assert torch.equal(before, torch.get_rng_state())
    assert os.listdir() == []
    assert capfd.readouterr() == ("", "")


def test_a_tolerance_ends_the_run():
    history = solve(make_problem(), iterations=200, batch_size=300, width=8, tolerance=0.02).history
    assert len(history) < 60
    assert history[-1]["critic_loss"] < 0.02


def test_divergence_raises_and_keeps_the_last_sound_state():
    calls = []

    def cost(t, x, a):
        calls.append(len(t) == 100)
        return a.square().sum(-1) * (math.nan if sum(calls) > 12 else 1)

    with pytest.raises(md.DivergedError, match="diverged in iteration") as caught:
        solve(make_problem(running_cost=cost), **{**TINY, "iterations": 50})
    assert 0 < len(caught.value.solution.history) < 50
    assert np.isfinite(caught.value.solution.value(0, [0.0, 0.0]))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"solver": "galerkn"}, "Did you mean 'galerkin'"),
        ({"iteration": 3}, "Did you mean 'iterations'"),
        ({"iterations": 0}, "iterations"),
        ({"learning_rate": 0.1}, "optimizer=adam"),
        ({"batch_size": 10**7, "width": 1000}, "GB"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(md.InputError, match=words):
        solve(make_problem(), **settings)
