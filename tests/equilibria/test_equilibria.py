"""`md.equilibrium` against closed forms, and what can be done with its result."""

import math
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from crowd_models import (
    clearing_price,
    drifters,
    followers,
    market,
    mean_of_drifters,
    mean_of_followers,
)
from helpers import ROOT, metrics, run
from lightning.pytorch.loggers import CSVLogger
from scipy.optimize import brentq
from scipy.stats import norm

import mdtorch as md
from mdtorch.equilibria.averages import averages

SMALL = {"solver": "fdm", "points": 129}


@pytest.fixture(scope="module")
def at_rest():
    return md.equilibrium(**followers(aim=1.7), **SMALL)


@pytest.fixture(scope="module")
def in_motion():
    return md.equilibrium(**drifters(), solver="fdm", points=257, steps=64)


def test_a_stationary_mean(at_rest):
    assert at_rest.unknowns == pytest.approx([mean_of_followers(1.7)], rel=1e-3)
    assert md.distribution(at_rest.solution).mean == pytest.approx(at_rest.unknowns, rel=1e-3)
    assert at_rest.verdict.ok
    assert "Equilibrium by fdm" in repr(at_rest)


@pytest.mark.slow
def test_a_path(in_motion):
    t = np.linspace(0, 1, 11)
    assert in_motion.unknowns(t) == pytest.approx(mean_of_drifters(t), rel=5e-3)
    assert in_motion.unknowns(0.5).shape == (1,)
    assert in_motion.unknowns(torch.zeros(3)).dtype == torch.float32
    assert in_motion.verdict.ok


@pytest.mark.slow
def test_a_price_that_the_condition_does_not_mention():
    found = md.equilibrium(**market(), **SMALL, steps=32)
    t = np.linspace(0, 2, 21)
    assert found.unknowns(t) == pytest.approx(clearing_price(t), abs=0.03)
    assert found.verdict.ok


@pytest.mark.slow
def test_a_path_beyond_a_grid():
    found = md.equilibrium(**drifters(4), iterations=20)
    t = np.linspace(0, 1, 11)
    assert found.unknowns(t) == pytest.approx(mean_of_drifters(t).repeat(4, 1), rel=3e-3)
    assert found.verdict.unknowns < 3e-3


@pytest.mark.slow
def test_the_mesh_free_solver_in_the_long_run():
    found = md.equilibrium(**followers(aim=1.7))
    assert found.solution.kind == "galerkin"
    assert found.unknowns == pytest.approx([mean_of_followers(1.7)], rel=2e-3)
    assert found.verdict.ok


def exiting(p):
    return md.Problem(
        domain=md.domains.Box(0, 1),
        horizon=math.inf,
        drift=lambda t, x: p + 0 * x,
        diffusion=1.0,
        running_cost=lambda t, x: 1 + 0 * t,
        start=[0.5],
    )


def test_a_drift_is_calibrated_to_the_chance_of_an_exit():
    found = md.equilibrium(exiting, lambda t, x, a, p: x - 0.8, 0.5, **SMALL)
    true = brentq(lambda drift: math.expm1(-drift) / math.expm1(-2 * drift) - 0.8, 0.1, 9)
    assert found.unknowns == pytest.approx([true], rel=1e-3)


def test_simulated_means_keep_paths_that_have_ended_and_know_their_noise():
    problem = md.Problem(
        domain=md.domains.Box(0, 9),
        horizon=1.0,
        drift=lambda t, x: 0 * x,
        diffusion=1.0,
        running_cost=lambda t, x: 1 + 0 * t,
        start=[0.5],
    )
    solution = md.solve(problem, "fdm", points=17, steps=4, check=False)
    solution.forward_equation = lambda *_: None
    times = [0.0, 0.25, 1.0]
    means = averages(solution, lambda t, x, a: (x < 1e-6).double(), times, 0.25, None)[..., 0]
    spread, mean = torch.std_mean(means, 0)
    true = torch.tensor([0, *(math.erfc(0.5 / math.sqrt(2 * t)) for t in times[1:])])
    assert ((mean - true).abs() <= spread + 1e-12).all()  # That is four standard errors.
    assert 0 < spread[-1] / 4 < 0.01


def drifting(drift=0.0, start=(0.0,)):
    return md.Problem(
        domain=md.domains.Space(1),
        horizon=1.0,
        drift=lambda t, x: drift + 0 * x,
        diffusion=0.3,
        terminal_cost=lambda x: x[:, 0] ** 2,
        start=start,
    )


@pytest.mark.slow
def test_an_unknown_that_moves_the_start():
    found = md.equilibrium(lambda p: drifting(start=p), lambda t, x, a, p: x - 14, 10.0, **SMALL)
    assert found.unknowns == pytest.approx([14], rel=1e-3)


@pytest.mark.slow
def test_a_quantile():
    found = md.equilibrium(lambda p: drifting(), lambda t, x, a, p: (x < p).to(x) - 0.7, 0.1, "fdm")
    assert found.unknowns == pytest.approx([0.3 * norm.ppf(0.7)], rel=5e-3)
    assert found.verdict.ok


@pytest.mark.slow
def test_those_who_have_exited_act_no_more_on_a_grid_or_on_paths():
    problem = md.Problem(
        domain=md.domains.Box(0, 1),
        actions=md.actions.Space(1),
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.5,
        running_cost=lambda t, x, a: a[:, 0] ** 2 / 2 + 1 - t,
        start=[0.3],
    )
    solution = md.solve(problem, "fdm", points=129, steps=32, check=False)
    on_a_grid = averages(solution, lambda t, x, a: a, [0.1, 0.5], 1.0, None)
    solution.forward_equation = lambda *_: None
    on_paths = averages(solution, lambda t, x, a: a, [0.1, 0.5], 0.5, None)
    assert on_paths.mean(0) == pytest.approx(on_a_grid[0], abs=0.02)


def test_a_failure_warns_and_returns_the_nearest_miss():
    with pytest.warns(md.AccuracyWarning, match="no sign change"):
        found = md.equilibrium(exiting, lambda t, x, a, p: x + (p - 1) ** 2, 0.5, **SMALL)
    assert not found.verdict.ok
    assert found.solution.verdict.ok


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"guess": [0.1, 0.2], "model": lambda p: exiting(p[0]), "condition": lambda t, x, a, p: x},
         r"expected shape \(n, 2\).*one column for each unknown"),
        ({"model": lambda p: exiting(p[1])}, "an entry for each unknown"),
        ({"guess": [[0.1], [0.2]]}, r"guess: expected finite numbers of shape \(k,\)"),
        ({"guess": "high"}, "guess: expected k numbers"),
        ({"guess": lambda t: 0 * t}, r"guess\(t\): expected shape \(n, k\)"),
        ({"guess": lambda t: 0 * t[:, None], "model": lambda p: exiting(0.0)}, "with a horizon"),
        ({"condition": lambda t, x, a, p: x.mean(0) - p}, "condition.*expected shape"),
        ({"condition": lambda t, x, a, p: x - x.mean()}, "depend on that row"),
        ({"condition": lambda t, x, a: x}, "condition.*raised TypeError"),
        ({"model": exiting(0.0)}, "model: expected a function"),
        ({"model": lambda p: 3}, "expected a Problem; got int"),
        ({"solver": "td"}, "solver of an equilibrium"),
        ({"damping": 0.5}, "damping"),
    ],
)  # fmt: skip
def test_bad_input_is_refused_before_any_solve(change, words, monkeypatch):
    monkeypatch.setattr("mdtorch.equilibria.trials.Trials.made", None)
    with pytest.raises(md.InputError, match=words):
        md.equilibrium(**followers() | change)


def test_a_logger_gets_each_trial_and_the_verdict():
    logger = CSVLogger("logs")
    found = md.equilibrium(exiting, lambda t, x, a, p: x - 0.8, 1.3, **SMALL, logger=logger)
    header, *rows = Path(logger.log_dir, "metrics.csv").read_text().splitlines()
    assert {"miss", "p1", "effort", "verdict/ok"} <= set(header.split(","))
    assert len(rows) == len(found.history) + 1


def assert_loads_whole(found, model):
    found.save("saved")
    again = md.load("saved", model)
    assert (again.verdict, again.history) == (found.verdict, found.history)
    assert again.solution.value(0, [0.3]) == found.solution.value(0, [0.3])
    return again


def test_numbers_are_saved_and_loaded(at_rest):
    assert assert_loads_whole(at_rest, followers(aim=1.7)["model"]).unknowns == at_rest.unknowns
    with pytest.raises(md.StorageError, match="overwrite=True"):
        at_rest.save("saved")
    with pytest.raises(md.InputError, match="problem=model"):
        md.load("saved")
    with pytest.raises(md.MdtorchError, match="running"):
        md.load("saved", followers(aim=1.0)["model"])


@pytest.mark.slow
def test_a_path_is_saved_and_loaded(in_motion):
    again = assert_loads_whole(in_motion, drifters()["model"])
    assert again.unknowns(0.3) == in_motion.unknowns(0.3)


@pytest.mark.slow
def test_the_figures_show_the_unknowns_and_the_search(at_rest, in_motion):
    drawn = md.plot(in_motion)
    t, p = drawn["unknowns"].axes[0].lines[0].get_data()
    assert p == pytest.approx(mean_of_drifters(t)[:, 0], rel=5e-3)
    shown = np.concatenate([line.get_ydata() for line in drawn["convergence"].axes[0].lines])
    assert sorted(shown) == sorted(row["miss"] for row in in_motion.history)
    assert "value" in drawn
    trials = md.plot(at_rest)["unknowns"].axes[0].lines[0].get_ydata()
    assert list(trials) == [row["p1"] for row in at_rest.history]


def test_an_equilibrium_in_place_of_its_solution_gets_a_hint(at_rest):
    with pytest.raises(md.InputError, match=r"Pass its \.solution"):
        md.distribution(at_rest)


@pytest.mark.slow
def test_a_run_from_the_command_line_resumes_and_is_evaluated(no_figures):
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/crowd.yaml").write_text("_target_: crowd_models.followers\naim: 1.7\n")
    common = ["--config-dir", "conf", "problem=crowd", "solver=fdm", "solver.points=129"]
    common += ["logger=csv", "trainer.checkpoint_seconds=0", "trainer.keep_checkpoints=99"]
    assert run(*common, "hydra.run.dir=whole").returncode == 0
    assert metrics("whole")["unknowns/p1"] == pytest.approx(mean_of_followers(1.7), rel=1e-3)
    assert metrics("whole")["verdict/ok"]
    assert Path("whole/unknowns.csv").read_text().startswith("unknown,value,error")

    shutil.copytree("whole", "part")
    checkpoints = sorted(Path("part/checkpoints").iterdir())
    for file in [Path("part/solution.pt"), Path("part/metrics.json"), *checkpoints[3:]]:
        file.unlink()
    with pytest.raises(md.StorageError, match="Resume its run"):
        md.load(checkpoints[0])
    assert run("resume=part", "trust=true").returncode == 0
    whole, part = (md.load(name, trust=True) for name in ("whole", "part"))
    assert part.history[:3] == whole.history[:3]
    assert part.unknowns == pytest.approx(whole.unknowns, rel=1e-4)

    assert "The unknowns are" in run("evaluate", "part", "--trust").stdout
    assert "not part of mdtorch" in run("evaluate", "part").stderr
    assert "takes no such" in run(*common, "evaluate=false", "hydra.run.dir=other").stderr
    assert not Path("other/config.yaml").exists()


@pytest.mark.slow
def test_a_saver_who_is_paid_more_than_the_discount_has_no_long_run_law():
    household = runpy.run_path(str(ROOT / "examples" / "aiyagari.py"))["household"]
    problem = household(lambda t: 0.2838, lambda t: 0.1, horizon=math.inf, start=[[0, 1], [1, 2]])
    with pytest.raises(md.InputError, match="no long-run law"):
        md.distribution(md.solve(problem, "fdm", check=False))
