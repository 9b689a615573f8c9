"""Queries, saving and loading."""

import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, SAVED_RUNS, make_problem, points, saver, solve

import mdtorch as md
from mdtorch.solution import storage

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
SOLVERS = ["galerkin", "fdm", "td", "tabular"]


@pytest.fixture(params=SOLVERS)
def solution(request):
    return md.load(FIXTURES / request.param)


@pytest.mark.parametrize("name", SAVED_RUNS)
def test_saved_runs_of_every_format_still_give_their_answers(name):
    run = FIXTURES.parent / name
    expected, verdict = np.load(run.with_suffix(".npz")), md.load(run, trust=True).verdict
    assert verdict is None if name.startswith("format-1") else verdict.value > 0
    t, x = expected["t"], expected["x"]
    unit = min(1.0, np.ptp(expected["value"]))
    for path in (run, max((run / "checkpoints").iterdir())):
        saved = md.load(path, trust=True)
        np.testing.assert_allclose(saved.value(t, x), expected["value"], 1e-4, 1e-4 * unit)
        if "action" in expected:
            np.testing.assert_allclose(saved.action(t, x), expected["action"], 1e-5, 1e-2)
        if "average" in expected:
            assert saved.average == pytest.approx(expected["average"], rel=1e-5)
        if "stops" in expected:
            np.testing.assert_array_equal(saved.stops(t, x), expected["stops"])
            np.testing.assert_allclose(saved.moves_to(t, x), expected["moves_to"], atol=1e-2)
        for query in {"adversary_action", "adversary_stops"} & set(expected):
            np.testing.assert_allclose(getattr(saved, query)(t, x), expected[query], atol=1e-2)


def test_results_take_the_form_of_the_query(solution):
    x = torch.tensor([[0.5, 1.0], [-2.0, 0.3], [0.0, 0.0]])
    values = solution.value(torch.full((3,), 0.2), x)
    assert (values.shape, values.dtype) == ((3,), torch.float32)
    as_array = solution.value(0.2, x.double().numpy())
    assert (type(as_array), as_array.dtype) == (np.ndarray, np.float64)
    np.testing.assert_allclose(as_array, values, rtol=1e-3, atol=1e-3)
    assert solution.action(0, [1, 2]).shape == (2,)
    assert solution.action(np.zeros((4, 1)), np.zeros((4, 5, 2))).shape == (4, 5, 2)
    assert solution.value(0, np.zeros((0, 2))).shape == (0,)
    with torch.inference_mode():
        torch.testing.assert_close(solution.value(0.2, x.clone()), values)
        assert solution.action(0.2, x.clone()).isfinite().all()


def test_queries_a_little_outside_are_moved_to_the_nearest_point(solution):
    for field in (solution.value, solution.action):
        np.testing.assert_allclose(field(0.3, [3.6, 4.8]), field(0.3, [3.0, 4.0]), atol=1e-3)
    twice = [[1, 1], [1, 1]]
    np.testing.assert_array_equal(
        solution.action([-0.05, 1.05], twice), solution.action([0, 1], twice)
    )


@pytest.mark.parametrize(
    ("query", "t", "x", "words"),
    [
        ("value", 1.01, [1, 1], "t.*horizon, 1; got 1.01"),
        ("gradient", -0.01, [1, 1], "t.*horizon"),
        ("action", 7, [1, 1], "t.*horizon"),
        ("value", 0, [30, 0], "x₁ to be from -5 to 5; got 30"),
        ("action", 0, [0, -30], "x₂ to be from -5 to 5"),
    ],
)
def test_a_point_of_which_the_problem_says_nothing_is_refused(query, t, x, words):
    with pytest.raises(md.InputError, match=words):
        getattr(md.load(FIXTURES / "galerkin"), query)(t, x)


def test_a_parameter_and_a_constraint_leave_v_no_margin():
    store = md.domains.Box(0, 1, boundary="constrain")
    problem = md.Problem(
        domain=md.domains.Product(store, md.domains.Parameter(1, 2)),
        actions=md.actions.Box(-1, 1),
        horizon=1.0,
        drift=lambda t, x, a: torch.cat([a, 0 * a], 1),
        running_cost=lambda t, x, a: x[:, 1] + a[:, 0] ** 2,
    )
    solution = solve(problem, "fdm", points=9, steps=4)
    assert solution.value(0, np.float32([1, 2])) == pytest.approx(2, rel=1e-3)
    assert solution.action(0, [1.01, 1.5]) == pytest.approx([0], abs=1e-3)
    for query, x in (("value", [1.01, 1.5]), ("value", [0.5, 2.01]), ("action", [0.5, 0.99])):
        with pytest.raises(md.InputError, match="to be from"):
            getattr(solution, query)(0, x)


@pytest.mark.parametrize(
    ("t", "x", "words"),
    [
        (0, np.zeros((4, 3)), r"x.*\(\.\.\., 2\).*\(4, 3\)"),
        (np.zeros(3), np.zeros((4, 2)), r"t.*\(4,\).*\(3,\)"),
        (np.zeros((4, 1)), np.zeros((4, 2)), r"t.*\(4,\).*\(4, 1\)"),
        (0, [np.nan, 0], "finite"),
        (0, "here", "x: expected numbers"),
    ],
)
def test_bad_queries_are_refused(t, x, words):
    with pytest.raises(md.InputError, match=words):
        md.load(FIXTURES / "galerkin").value(t, x)


def test_finite_actions_give_the_most_probable_point():
    solution = md.load(FIXTURES / "tabular")
    t, x = points(solution.problem, 50)
    chances = solution.probabilities(t, x)
    torch.testing.assert_close(chances.sum(-1), torch.ones(50).double())
    assert torch.equal(solution.action(t, x), solution.problem.actions.points[chances.argmax(-1)])
    with pytest.raises(md.InputError, match="only Finite"):
        md.load(FIXTURES / "galerkin").probabilities(t, x)


def test_a_solution_survives_saving_and_moving(solution):
    solution.save("first")
    shutil.move("first", "second")
    t, x = points(solution.problem, 50)
    assert torch.equal(md.load("second").action(t, x), solution.action(t, x))
    assert md.load("second").history == solution.history
    with pytest.raises(md.StorageError, match="already holds"):
        solution.save("second")


def test_a_problem_written_in_python_is_passed_back_in():
    solution = solve(make_problem(), "fdm", points=17, steps=4)
    solution.save("run")
    assert md.load("run", make_problem()).value(0, [0, 0]) == solution.value(0, [0, 0])
    with pytest.raises(md.InputError, match="problem=problem"):
        md.load("run")
    with pytest.raises(md.InputError, match="differs.*diffusion"):
        md.load("run", make_problem(diffusion=0.8))


def rewrite(**changes):
    record = storage.read(FIXTURES / "fdm" / "solution.pt")
    os.mkdir("run")
    torch.save({**record, **changes}, "run/solution.pt")


@pytest.mark.parametrize(
    "recipe",
    [
        {"_target_": "os.mkdir", "path": "made"},
        {"_target_": "mdtorch.problems.disc", "tau": [{"_target_": "os.mkdir", "path": "made"}]},
        {"_target_": "mdtorch.solution.storage.os.mkdir", "path": "made"},
    ],
)
def test_loading_runs_no_target_of_its_own_accord(recipe):
    rewrite(recipe=recipe)
    with pytest.raises(md.InputError, match="not part of mdtorch"):
        md.load("run")
    assert not os.path.exists("made")


def test_loading_unpickles_no_code():
    class Maker:
        def __reduce__(self):
            return os.mkdir, ("made",)

    rewrite(history=Maker())
    with pytest.raises(md.StorageError, match="not an mdtorch file"):
        md.load("run")
    assert not os.path.exists("made")


def test_a_newer_format_is_refused_by_name():
    rewrite(format_version=99)
    with pytest.raises(md.StorageError, match="version 99.*Upgrade"):
        md.load("run")


def test_a_full_disk_spares_the_file_that_was_there(solution, monkeypatch):
    solution.save("run")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(md.StorageError, match="No space left.*intact"):
        solution.save("run", overwrite=True)
    assert os.listdir("run") == ["solution.pt"]
    assert md.load("run").value(0, [1, 1]) == solution.value(0, [1, 1])


def test_numpy_settings_are_saved_as_plain_numbers():
    sizes = {"iterations": np.int64(1), "width": np.int64(4)}
    solve(md.problems.disc(), **sizes, eta=np.float64(0.01)).save("run")
    assert md.load("run").model.blueprint["network"]["width"] == 4


def test_other_finite_actions_are_another_problem():
    with pytest.raises(md.InputError, match="differs.*actions"):
        md.load(FIXTURES / "tabular", md.problems.disc_finite(3, bound=9, sigma=0.1, tau=1e-12))


@pytest.mark.parametrize("solver", ["galerkin", "fdm"])
def test_derivatives_are_those_of_the_value_that_a_user_sees(solver):
    sizes = {"points": 65} if solver == "fdm" else {"iterations": 3, "batch_size": 100, "width": 4}
    solution, x = solve(saver(1), solver, **sizes), torch.tensor([[[1.3e5], [1.7e5]]]).double()
    for order, derivative in (
        (solution.value, solution.gradient),
        (solution.gradient, solution.hessian),
    ):
        difference = (order(0, x + 100) - order(0, x - 100))[..., None] / 200
        torch.testing.assert_close(derivative(0, x), difference, rtol=1e-3, atol=0)


def test_a_tilde_is_the_home_directory_and_an_export_leaves_logging_alone(monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    solution = solve(md.problems.bounded_1d(), policy="actor", iterations=1, batch_size=50, width=4)
    solution.save("~/run")
    logging.disable(logging.INFO)
    try:
        md.export(md.load("~/run"), "~/policy.pt2")
        assert logging.root.manager.disable == logging.INFO
    finally:
        logging.disable(logging.NOTSET)
    assert Path("home/policy.pt2").exists() and not Path("~").exists()
