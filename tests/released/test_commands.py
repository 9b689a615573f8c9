"""Commands and config files written against a release. This only ever grows."""

import csv
import importlib
import json
import shutil
from importlib.metadata import entry_points
from pathlib import Path

import pytest
import torch
import yaml

import mdtorch as md

SAVED = Path(__file__).parents[1] / "fixtures" / "format-1"
DISC = "radius bound sigma horizon control_cost terminal_cost tau"
GRID = "name scheme points steps update iterations eta extrapolate"
PAPER = "name iterations paths steps start seed"
KEYS = {
    "problem=bounded_1d": "_target_ reference bound sigma",
    "problem=disc": f"_target_ reference dim {DISC}",
    "problem=disc_finite": f"_target_ points {DISC}",
    "problem=disc_rl": f"_target_ points {DISC}",
    "problem=han_jentzen_e": "_target_ reference dim",
    "problem=linear_quadratic": "_target_ m1 m2 m3 n radius bound horizon tau",
    "problem=liquidation": "_target_ assets rate_limit impact risk_aversion correlation flow "
    "leftover_cost",
    "problem=manufactured": "_target_ reference dim controls domain action_set correlation",
    "problem=obstacle": "_target_ target obstacle_radius thrust sigma control_cost crash_cost "
    "horizon",
    "problem=vortex": "_target_ target rotation radius bound sigma control_cost horizon tau",
    "problem=zhou_eikonal": "_target_ reference dim",
    "problem=zhou_lqr": "_target_ reference dim",
    "solver=fdm": GRID,
    "solver=fdm_paper": GRID,
    "solver=galerkin": "name iterations tolerance batch_size width depth optimizer learning_rate "
    "eta critic policy coarse_grid",
    "solver=tabular": "name transitions dt bins rule collect replay batch_size gradient_steps "
    "alpha eta polyak gamma",
    "solver=td": "name transitions dt iterations batch_size width depth eta",
    "trainer=default": "accelerator devices threads checkpoint_seconds keep_checkpoints "
    "progress_bar",
    "logger=csv": "kind",
    "logger=wandb": "kind project entity name group mode timeout",
    "experiment=compare": "name other",
    "experiment=paper_ball": PAPER,
    "experiment=paper_finite": PAPER,
    "experiment=paper_rl": "name start steps",
    "experiment=rates": "name eta iterations tau points steps paths",
    "problem=execution": "_target_ reference price impact urgency penalty",
    "problem=growth": "_target_ reference productivity elasticity wear aversion discount",
    "problem=merton": "_target_ reference rate mean sigma power wealth",
    "problem=pendulum": "_target_ gravity sigma effort horizon",
    "problem=queues": "_target_ reference dim holding speed",
    "problem=regulator": "_target_ reference dim seed noisy",
    "problem=wells": "_target_ dim seed sigma bound",
}
TARGETS = [
    *(f"problems.{name}" for name in ("bounded_1d", "disc", "disc_finite", "han_jentzen_e")),
    *(f"problems.{name}" for name in ("linear_quadratic", "liquidation", "manufactured")),
    *(f"problems.{name}" for name in ("obstacle", "vortex", "zhou_eikonal", "zhou_lqr")),
    "evaluation.radial.disc_value",
    "problems.bounded_1d.bounded_1d_value",
    "problems.manufactured.manufactured_value",
    "problems.published.han_jentzen_e_value",
    "problems.published.zhou_eikonal_value",
    "problems.published.zhou_lqr_value",
    "runs.sweep.SweepSummary",
    *(f"problems.{name}" for name in ("pendulum", "wells")),
    *(
        path
        for name in ("execution", "growth", "merton", "queues", "regulator")
        for path in (f"problems.{name}", f"problems.{name}.{name}_value")
    ),
]


@pytest.fixture
def mdtorch(capsys):
    """The installed command. It checks the exit code, and returns what was printed."""
    (script,) = entry_points(group="console_scripts", name="mdtorch")

    def command(line, code=0):
        try:
            returned = script.load()(line.split())
        except SystemExit as stop:
            returned = stop.code
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed.out

    return command


@pytest.mark.parametrize("choice", KEYS)
def test_config_keys(mdtorch, choice):
    config = yaml.safe_load(mdtorch(f"{choice} --cfg job"))
    assert set(config[choice.partition("=")[0]]) >= set(KEYS[choice].split())
    assert set(config) >= {"seed", "evaluate", "accuracy", "initial"}


@pytest.mark.parametrize("target", TARGETS)
def test_targets_and_references(target):
    module, _, name = f"mdtorch.{target}".rpartition(".")
    assert callable(getattr(importlib.import_module(module), name))


@pytest.mark.slow
def test_a_run_from_a_users_own_files(mdtorch, monkeypatch):
    Path("released_model.py").write_text(
        "import mdtorch as md\n"
        "def make(sigma): return md.problems.zhou_lqr(dim=1)\n"
        "def truth(sigma): return lambda t, x: (5**0.5 - 1) / 2 * x[:, 0] ** 2\n"
    )
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/mine.yml").write_text(
        "_target_: released_model.make\nreference: released_model.truth\nsigma: 1\n"
    )
    monkeypatch.syspath_prepend(".")
    mdtorch(
        "--config-dir conf problem=mine problem.sigma=2 solver=fdm solver.points=33 seed=1 "
        "evaluate=true logger=csv trainer.accelerator=cpu trainer.devices=1 trainer.threads=1 "
        "trainer.checkpoint_seconds=0 trainer.keep_checkpoints=2 trainer.progress_bar=false "
        "experiment=compare +experiment.other.points=17 hydra.run.dir=run"
    )
    found = json.loads(Path("run/metrics.json").read_text())
    assert found["status"] == "finished" and found["error/value"] < 1e-3
    assert set(found) >= {
        *("format_version", "solve_seconds", "start_value", "simulated_cost", "cost_error"),
        *("grid_error", "estimated_error/value", "estimated_error/regret"),
        *(f"error/{key}" for key in ("value_beyond_data", "pointwise", "action", "regret")),
        *(f"distance/{key}" for key in ("value", "value_max", "action")),
    }
    assert all(Path("run", name).exists() for name in ("history.csv", "figures/value.png"))
    assert set(torch.load("run/solution.pt", weights_only=True)) >= {
        *("format_version", "kind", "state", "recipe", "fingerprint"),
        *("history", "diagnostics", "hold"),
    }
    mdtorch("evaluate run", code=2)
    assert json.loads(mdtorch("evaluate run --trust --json"))["error/value"] < 1e-3
    assert md.load("run", trust=True).value(0, [1.0]) == pytest.approx(0.618, abs=1e-3)

    Path("run/metrics.json").unlink()
    mdtorch("resume=run trust=true")
    assert Path("run/metrics.json").exists()


def test_the_flags_of_the_commands_on_saved_runs(mdtorch):
    shutil.copytree(SAVED / "fdm", "run")
    mdtorch("plot run --time 0.1 --out pictures --trust")
    assert Path("pictures/policy.png").exists()
    mdtorch("export run grid.npz --points 3 --times 2")
    mdtorch("export run grid.npz", code=1)
    mdtorch("export run grid.npz --overwrite --points 3")
    assert all(flag in mdtorch("compare --help") for flag in ("other", "--out", "--trust"))
    assert "--multirun" in mdtorch("--help")
    mdtorch("problem.tau=-1", code=2)


@pytest.mark.slow
def test_the_verdict_and_the_average_of_a_run(mdtorch):
    printed = mdtorch(
        "problem=queues solver=fdm solver.points=65 accuracy=0.5 logger=csv hydra.run.dir=run"
    )
    found = json.loads(Path("run/metrics.json").read_text())
    assert set(found) >= {
        *("average", "simulated_cost", "cost_error", "cost_bias"),
        *(f"verdict/{key}" for key in ("ok", "value", "regret", "reason", "simulation")),
    }
    assert found["verdict/ok"] and printed.splitlines()[-1] == found["verdict/reason"]
    assert not json.loads(mdtorch("evaluate run --json --accuracy 1e-9"))["verdict/ok"]


def test_the_axes_of_a_plot(mdtorch):
    shutil.copytree(SAVED.with_name("format-2") / "wide", "run")
    mdtorch("plot run --axes 0 2 --time 0.5")
    assert Path("run/plots/paths.png").exists()


@pytest.mark.slow
def test_a_sweep(mdtorch):
    mdtorch(
        "--multirun seed=0,1 problem=disc_rl problem.points=3 solver=tabular solver.bins=3 "
        "solver.transitions=400 solver.collect=200 solver.batch_size=50 evaluate=false "
        "logger=csv hydra.sweep.dir=sweep"
    )
    with open("sweep/summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(row["run"], row["status"]) for row in rows] == [("0", "finished"), ("1", "finished")]
    assert all(float(row["cost"]) > float(row["cost_error"]) for row in rows)


def test_a_run_that_starts_from_another(mdtorch):
    shutil.copytree(SAVED.with_name("format-3") / "fdm", "first")
    mdtorch(
        "initial=first solver=fdm solver.points=9 solver.steps=4 evaluate=false logger=csv "
        "hydra.run.dir=run"
    )
    found = json.loads(Path("run/metrics.json").read_text())
    assert "given" in found["recipe/start"] and {"traits", "capped"} <= set(found)
