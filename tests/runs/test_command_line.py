import csv
import dataclasses
import importlib
import inspect
import io
import os
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from helpers import ROOT, TINY, metrics, run, run_fresh

import mdtorch as md
from mdtorch.evaluation.known import KNOWN
from mdtorch.problems import factories
from mdtorch.runs.cli import main
from mdtorch.runs.config import TrainerConfig
from mdtorch.solvers.registry import SOLVERS

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
FAST = ["logger=csv", "hydra.run.dir=run"]
SMALL_GRID = ["solver=fdm", "solver.points=17", "solver.steps=8"]


@pytest.mark.slow
def test_the_main_job_writes_its_run_and_makes_no_noise():
    done = run_fresh(
        "solver.iterations=25",
        "solver.batch_size=600",
        "solver.width=10",
        "problem.tau=0.1",
        "hydra.run.dir=run",
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(word in done.stdout for word in ("25/25", "error/value", "files: run", "wandb sync"))
    found = metrics("run")
    assert found["status"] == "finished"
    assert found["error/value"] < 0.02
    assert found["verdict/ok"] and done.stdout.splitlines()[-1] == found["verdict/reason"]
    assert "too coarse" in found["verdict/simulation"] and "too coarse" not in done.stdout
    assert 1 / 3 < found["estimated_error/value"] / found["error/value"] < 3
    assert {file.name for file in Path("run/figures").iterdir()} == {
        "value.png",
        "policy.png",
        "paths.png",
        "distribution.png",
        "convergence.png",
    }
    assert (
        yaml.safe_load(Path("run/config.yaml").read_text())["problem"]["tau"]
        == md.load("run").problem.tau
        == 0.1
    )
    assert len(Path("run/history.csv").read_text().splitlines()) == 26
    assert os.listdir() == ["run"]


@pytest.mark.parametrize(
    "file", sorted((ROOT / "conf" / "problem").iterdir()), ids=lambda file: file.stem
)
@pytest.mark.slow
def test_every_problem_runs_and_its_config_has_its_defaults(file):
    config = yaml.safe_load(file.read_text())
    assert run(f"problem={file.stem}", *TINY, *FAST).returncode == 0
    assert md.load("run").history
    if "_target_" in config:
        parameters = inspect.signature(factories.locate(config["_target_"])).parameters
        assert set(config) - {"_target_", "reference"} == set(parameters)
        assert factories.locate(config["_target_"])().factory == md.load("run").problem.factory
        named = config.get("reference") and factories.locate(config["reference"])
        assert named is KNOWN.get(config["_target_"])


def test_config_files_and_python_have_the_same_defaults():
    kinds = {f"solver/{name}": solver.settings_type for name, solver in SOLVERS.items()}
    for name, kind in {**kinds, "trainer/default": TrainerConfig}.items():
        config = yaml.safe_load((ROOT / "conf" / f"{name}.yaml").read_text())
        config.pop("name", None)
        assert config == dataclasses.asdict(kind())


def test_help_shows_the_problems_the_solvers_and_examples(capsys):
    with pytest.raises(SystemExit):
        importlib.import_module("mdtorch.runs.cli").main(["--help"])
    text = capsys.readouterr().out
    assert all(
        word in text for word in ("disc_finite", "zhou_lqr", "tabular", "--multirun", "resume=")
    )


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("problem.dimm=3", "problem.dimm"),
        ("+problem.dimm=3", "Did you mean 'dim'"),
        ("problm=disc", "problm"),
        ("problem=disk", "disc_finite"),
        ("+sed=1", "Did you mean 'seed'"),
        ("+trainer.max_epochs=3", "max_epochs"),
        ("solver.optimizer=adma", "Did you mean 'adam'"),
        ("problem.tau=nan", "tau: expected a finite number"),
        ("problem.tau=-.5", "got -0.5"),
        ("problem.tau=0,5", "decimals with a point"),
        ("problem.dim=2.5", "whole number"),
        ("problem.dim=1000000000", "from 1 to 4,096"),
        ("problem.radius=${nothing}", "nothing"),
        ("seed=abc", "seed"),
        ("accuracy=1%", "accuracy"),
        ("evaluate=maybe", "true or false"),
        ("resume=nowhere", "nowhere is not a run"),
        ("--config-dir=nowhere", "nowhere is not a directory"),
        ("evalute", "Did you mean 'evaluate'"),
        ("evaluate nowhere", "nowhere does not exist"),
        ("problem=liquidation problem.assets=5 experiment=compare", "3 dimensions"),
        ("problem._target_=missing.make", "cannot import"),
        ("problem.reference=math.sqrt", "reference: expected"),
        ("solver=fdm trainer.devices=2", "one process"),
        ("logger=csv +logger.project=x", "csv"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(argument, words):
    done = run(*argument.split())
    assert done.returncode != 0
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1
    assert words in done.stderr
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_a_finished_run_is_never_overwritten():
    shutil.copytree(FIXTURES / "galerkin", "run")
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert "already holds a run" in run(*TINY, *FAST).stderr
    assert "already finished" in run("resume=run").stdout
    assert "cannot take seed" in run("resume=run", "seed=1").stderr
    assert before == {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def test_a_diverged_run_fails_and_keeps_its_last_sound_state():
    done = run(
        *TINY, *FAST, "solver.iterations=50", "solver.optimizer=adam", "solver.learning_rate=1e12"
    )
    assert done.returncode == 1
    assert "diverged" in done.stderr
    assert metrics("run")["status"] == "diverged"
    assert not Path("run/solution.pt").exists()
    assert abs(md.load(max(Path("run/checkpoints").iterdir())).value(0, [1, 1])) < 1e3


EXPERIMENT = "# @package _global_\n# Größe\nproblem:\n  tau: 1e-3\n  terminal_cost: -.5\nseed: 3\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("mine.yaml", EXPERIMENT.encode("utf-8-sig")),
        ("mine.yaml", EXPERIMENT.encode("utf-16")),
        ("mine.yml", EXPERIMENT.replace("\n", "\r\n").encode()),
        ("mine.YAML", f"# Mine\n---\n{EXPERIMENT}".encode()),
        ("mine.yaml", EXPERIMENT.replace(": ", ":\xa0").replace("-.5", "\u2212.5").encode()),
        ("compare.yaml", EXPERIMENT.encode()),
    ],
)
@pytest.mark.slow
def test_config_files_as_people_save_them(name, content, no_figures):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment", name).write_bytes(content)
    assert (
        run(
            "--config-dir",
            "conf",
            f"experiment={Path(name).stem}",
            *SMALL_GRID,
            *FAST,
            "evaluate=false",
        ).returncode
        == 0
    )
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (config["problem"]["tau"], config["problem"]["terminal_cost"], config["seed"]) == (
        1e-3,
        -0.5,
        3,
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (EXPERIMENT.replace("1e-3", "0,001").encode(), "comma"),
        (EXPERIMENT.encode("cp1252"), "not UTF-8"),
        (EXPERIMENT.replace("  tau", "\ttau").encode(), "not valid YAML"),
        (EXPERIMENT.replace("# @package _global_", "").encode(), "@package _global_"),
    ],
)
def test_config_files_that_cannot_be_read_say_why(content, words):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_bytes(content)
    assert words in run("--config-dir", "conf", "experiment=mine").stderr


@pytest.mark.slow
def test_commands_on_saved_runs():
    odd = "=1+1 $\\frac$ é"
    shutil.copytree(FIXTURES / "galerkin", odd)
    shutil.copytree(FIXTURES / "fdm", "grid")
    assert "error/value" in run("evaluate", odd).stdout
    assert run("plot", odd, "--time", "0.5").returncode == 0
    assert Path(odd, "plots/policy.png").stat().st_size > 10_000
    assert "distance/value" in run("compare", odd, "grid", "--out", "both").stdout
    with open("both/comparison.csv") as file:
        assert next(csv.DictReader(file))["solution"] == f"'{odd} (galerkin)"
    assert run("export", "grid", "grid.npz", "--points", "5").returncode == 0
    assert Path("grid.npz").exists()


@pytest.mark.slow
def test_a_wrong_answer_ends_with_its_verdict_and_exit_code_0(no_figures):
    settings = [
        "problem=vortex",
        "solver.iterations=1",
        "solver.width=4",
        "logger=csv",
        "accuracy=1e-3",
    ]
    done = run("--multirun", *settings, "hydra.sweep.dir=sweep")
    with open("sweep/summary.csv") as file:
        (row,) = csv.DictReader(file)
    assert (done.returncode, row["status"], row["verdict/ok"]) == (0, "finished", "False")
    assert row["verdict/reason"] == md.load("sweep/0").verdict.reason
    assert "accuracy of 0.1%" in row["verdict/reason"]
    assert "does not agree" in row["verdict/simulation"]
    again = run("evaluate", "sweep/0")
    assert again.stdout.splitlines()[-1] == row["verdict/reason"]
    assert again.stderr == f"warning: {row['verdict/reason']}\n"


@pytest.mark.slow
def test_the_comparison_experiment():
    done = run(
        "experiment=compare",
        "problem=vortex",
        "solver.iterations=15",
        "solver.batch_size=500",
        "solver.width=8",
        "+experiment.other.points=33",
        "+experiment.other.steps=16",
        "evaluate=false",
        *FAST,
    )
    assert done.returncode == 0
    assert metrics("run")["distance/value"] < 0.03
    assert Path("run/figures/comparison.png").exists()


@pytest.mark.parametrize("name", ["paper_ball", "paper_finite"])
@pytest.mark.slow
def test_the_papers_experiments(name):
    sizes = [
        "solver.points=13",
        "solver.steps=5",
        "solver.iterations=4",
        "experiment.iterations=8",
        "experiment.paths=64",
        "experiment.steps=10",
    ]
    assert run(f"experiment={name}", *sizes, "evaluate=false", *FAST).returncode == 0
    with open("run/convergence.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["update"] == "mirror_descent"]
    assert [row["iteration"] for row in rows] == ["1", "2", "4", "8"]
    assert float(rows[-1]["relative_distance"]) < float(rows[0]["relative_distance"])
    assert all(Path(f"run/figures/{figure}.png").exists() for figure in ("rates", "paths"))


@pytest.mark.slow
def test_the_papers_model_free_experiment():
    assert (
        run("experiment=paper_rl", "solver.transitions=20000", "solver.bins=5", *FAST).returncode
        == 0
    )
    assert metrics("run")["cost"] > 0.13
    assert "estimated_error/value" in metrics("run")
    assert Path("run/figures/paths.png").exists()


def test_a_run_can_print_to_a_stream_that_lacks_its_symbols(monkeypatch, no_figures):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr("sys.stdout", stream)
    wide = ["problem=regulator", "problem.dim=2", "solver.critic=martingale"]
    assert main([*wide, *TINY, *FAST]) == 0
    stream.flush()
    assert b"an affine \\u2207V" in stream.buffer.getvalue()


def test_a_target_takes_what_hydra_does():
    def target(name, *args, **keywords):
        return {"_target_": name, "_args_": list(args), **keywords}

    tree = target(
        "mdtorch.Problem",
        domain=target("mdtorch.domains.Box", 0, target("builtins.float.fromhex", "0x2")),
        horizon=1,
        diffusion=target("torch.tensor", data=[[0.5]], _convert_="all"),
        terminal_cost=target("torch.mul", 3, _partial_=True),
    )
    problem, x = factories.build(tree, trusted=True), torch.ones(1, 1)
    assert problem.domain.high == 2 and problem.terminal_cost(x) == 3
    assert problem.diffusion(0 * x[0], x) == 0.5
    with pytest.raises(md.InputError, match="not part of mdtorch"):
        factories.build(target("mdtorch.problems.disc", target("os.getpid")), trusted=False)
