"""What comes after a solve with dates: decisions, paths, the verdict, figures and files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import exported, metrics, run, solve

import mdtorch as md
from benchmarks.field import dates
from mdtorch.solvers.fdm.solution import GridSolution

TINY = {"iterations": 4, "batch_size": 200, "width": 4}


@pytest.fixture(scope="module")
def put():
    return solve(
        dates.bermudan(dates=3).problem.starting_from(torch.tensor([[38.0]])),
        "fdm",
        points=257,
        steps=16,
    )


@pytest.fixture(scope="module")
def price():
    return float(dates.bermudan(dates=3).value(0, torch.tensor([[38.0]]).double()))


def test_one_stops_on_a_date_as_it_is_typed_or_rounded_and_at_no_other_time(put):
    times = [1 / 3, 0.333333, float(np.float32(2 / 3)), 1.0, 0.0, 0.3333, 0.5]
    assert put.stops(times, [30.0]).tolist() == [True] * 4 + [False] * 3
    assert put.stops(torch.tensor(2 / 3), torch.tensor([30.0]))
    assert put.value(1 / 3, [30.0]) == pytest.approx(10, abs=1e-12)
    assert not put.stops([1 / 3, 2 / 3, 1.0], [60.0]).any()


def test_paths_step_onto_each_date_and_earn_the_value(put, price):
    paths = md.paths(put, 20_000, steps=10)
    assert {1 / 3, 2 / 3} < set(paths.t)
    assert set(paths.end_time) == {1 / 3, 2 / 3, 1}
    assert paths.total.mean() == pytest.approx(price, rel=2e-2)
    stopped = paths.end_time == 1 / 3
    states = paths.x[stopped, paths.t.tolist().index(1 / 3), 0]
    assert paths.total[stopped] == pytest.approx(np.exp(-0.02) * (40 - states))
    low, high = md.evaluation.simulate(put, paths=2048).interval(0.999)
    assert low < price < high


def test_the_verdict_bounds_the_price_from_both_sides(put, price):
    verdict = md.evaluation.check(put)
    low, high = verdict.bounds
    assert verdict.ok
    assert 0.995 * price < low < price < high < 1.005 * price
    assert "bounded from both sides" in verdict.reason


@pytest.mark.parametrize("factor", [0.85, 1.15])
def test_a_value_that_is_off_between_two_dates_is_not_ok_and_its_bounds_hold(put, price, factor):
    table = put.table.clone()
    table[17:34] *= factor  # These are the levels of the middle stage.
    verdict = md.evaluation.check(GridSolution(put.mesh, table))
    assert not verdict.ok
    assert verdict.bounds[0] < price < verdict.bounds[1]


def test_the_decision_is_drawn_on_dates(put):
    figure = md.plot(put)["decision"]
    assert [axes.get_title() for axes in figure.axes] == [
        "Decision at t = 0.333",
        "Decision at t = 0.667",
    ]


def test_a_table_has_every_date(put):
    md.export(put, "put.npz", points=21, times=3)
    table = np.load("put.npz")
    assert table["t"] == pytest.approx([0, 1 / 3, 0.5, 2 / 3, 1])
    assert table["stops"].any(1).tolist() == [False, True, False, True, True]


@pytest.mark.parametrize("settings", [{"solver": "fdm", "points": 33}, TINY])
def test_a_saved_solution_has_the_same_answers(settings):
    solution = solve(dates.review(weeks=3).problem, **settings)
    solution.save("saved")
    loaded = md.load("saved", dates.review(weeks=3).problem)
    t, x = np.linspace(0, 3, 13), np.linspace(-2, 2, 13)[:, None]
    assert np.array_equal(loaded.value(t, x), solution.value(t, x))
    assert np.array_equal(loaded.moves_to(t, x), solution.moves_to(t, x))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_an_export_decides_on_dates(suffix):
    dim = 1 if suffix == ".onnx" else 4
    solution = solve(dates.bermudan(dates=3, dim=dim).problem, **TINY)
    t = torch.tensor([0, 0.2, 1 / 3, 0.5, 2 / 3, 1]).repeat(4)
    x = torch.linspace(25, 45, 24)[:, None].repeat(1, dim)
    value, stops, _ = exported(solution, suffix)(t, x)
    assert torch.allclose(value, solution.value(t, x), atol=1e-3)
    assert torch.equal(stops, solution.stops(t, x))
    assert stops.any()


CONFIG = """
_target_: mdtorch.Problem
domain: {_target_: mdtorch.domains.Box, low: -1, high: 1, boundary: reflect}
horizon: 3
diffusion: 0.2
discount: 0.1
stop_reward: 1.0
stop_times: [2, 1]
jumps:
  - {_target_: mdtorch.Jump, at: {_target_: builtins.range, _args_: [1, 4]}, reward: 0.05}
"""


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_config_file_and_a_run_that_resumes_in_a_later_stage():
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/bond.yaml").write_text(CONFIG)
    common = ["--config-dir=conf", "problem=bond", "logger=csv"]
    assert run(*common, "solver=fdm", "solver.points=17", "hydra.run.dir=grid").returncode == 0
    found = metrics("grid")
    assert found["verdict/lower_bound"] < np.exp(-0.1) < found["verdict/upper_bound"]
    assert found["start_value"] == pytest.approx(np.exp(-0.1), rel=1e-4)

    small = [f"solver.{name}={size}" for name, size in TINY.items()]
    every = ["evaluate=false", "trainer.checkpoint_seconds=0", "trainer.keep_checkpoints=99"]
    assert run(*common, *small, *every, "hydra.run.dir=whole").returncode == 0
    shutil.copytree("whole", "part")
    for file in [
        "solution.pt",
        "metrics.json",
        *sorted(Path("part/checkpoints").resolve().iterdir())[6:],
    ]:
        Path("part", file).unlink()
    assert run("resume=part", "trust=true").returncode == 0
    whole, part = (md.load(name, trust=True) for name in ("whole", "part"))
    assert part.history == whole.history
    assert part.value(0, [0.3]) == whole.value(0, [0.3])
