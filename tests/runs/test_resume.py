"""Nothing is lost."""

import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from helpers import ROOT, SAVED_RUNS, Apart, metrics, points, run

import mdtorch as md
from mdtorch.solution import Verdict

pytestmark = pytest.mark.usefixtures("no_figures")

COMMON = [
    "logger=csv",
    "evaluate=false",
    "trainer.checkpoint_seconds=0",
    "trainer.keep_checkpoints=99",
]
GALERKIN = ["solver.batch_size=200", "solver.width=6"]
FINITE = ["problem=disc_rl", "problem.points=3", "solver.transitions=6000", "solver.batch_size=300"]
SOLVERS = {
    "gauss-newton": [*GALERKIN, "solver.iterations=6"],
    "adam": [*GALERKIN, "solver.iterations=6", "solver.optimizer=adam"],
    "td": ["solver=td", *FINITE, "solver.iterations=6", "solver.width=5"],
    "tabular": ["solver=tabular", *FINITE, "solver.collect=1000"],
    "fdm": ["solver=fdm_paper", "solver.points=11", "solver.iterations=6"],
}


def assert_same(first, second):
    one, other = md.load(first), md.load(second)
    t, x = points(one.problem, 200)
    assert torch.equal(one.value(t, x), other.value(t, x))
    assert torch.equal(one.action(t, x), other.action(t, x))
    assert one.history == other.history
    assert metrics(second)["status"] == "finished"


def unfinish(source, target, keep):
    shutil.copytree(source, target)
    for file in [
        Path(target, "solution.pt"),
        Path(target, "metrics.json"),
        *sorted(Path(target, "checkpoints").iterdir())[keep:],
    ]:
        file.unlink()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_resuming_from_any_point_gives_the_uninterrupted_result(solver):
    assert run(*SOLVERS[solver], *COMMON, "hydra.run.dir=whole").returncode == 0
    for keep in (0, 3, 6):
        unfinish("whole", f"part{keep}", keep)
        assert run(f"resume=part{keep}").returncode == 0
        assert_same("whole", f"part{keep}")


def test_a_truncated_checkpoint_is_named_and_the_one_before_serves():
    run(*SOLVERS["gauss-newton"], *COMMON, "hydra.run.dir=whole")
    unfinish("whole", "part", 4)
    last = max(Path("part/checkpoints").iterdir())
    last.write_bytes(last.read_bytes()[:900])
    with pytest.raises(md.StorageError, match="truncated"):
        md.load(last)
    assert f"{last.name} is truncated" in run("resume=part").stderr
    assert_same("whole", "part")


@pytest.mark.parametrize("name", SAVED_RUNS)
@pytest.mark.slow
def test_checkpoints_of_every_format_can_be_resumed(name, monkeypatch):
    monkeypatch.setattr(
        "mdtorch.evaluation.verdict.check", lambda *_, **__: Verdict(True, 0.0, 0.0, "")
    )
    monkeypatch.setattr("mdtorch.runs.summary.summarise", lambda *_: {})
    saved = ROOT / "tests" / "fixtures" / name
    unfinish(saved, "run", 1)
    assert run("resume=run", "trust=true").returncode == 0
    resumed, whole = md.load("run", trust=True), md.load(saved, trust=True)
    assert len(resumed.history) == len(whole.history)
    if whole.kind == "galerkin":  # other draws give other digits, but as good a fit
        assert resumed.history[-1]["critic_loss"] < 5 * whole.history[-1]["critic_loss"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_signals(number):
    settings = [*GALERKIN, "solver.iterations=25", "logger=csv", "evaluate=false"]
    apart = Apart(*settings, "hydra.run.dir=part")
    while apart.process.is_alive() and not list(Path("part").glob("checkpoints/*.ckpt")):
        time.sleep(0.01)
    os.kill(apart.process.pid, number)
    done = apart.result()
    if number == signal.SIGKILL:
        assert done.returncode == -number
    else:
        assert done.returncode == 128 + number
        assert done.stderr == f"error: stopped by {number.name}. Continue with resume=part\n"
    assert not Path("part/solution.pt").exists()
    assert run("resume=part").returncode == 0
    run(*settings, "hydra.run.dir=whole")
    assert_same("whole", "part")


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_it_resumes_later(monkeypatch):
    run(*SOLVERS["gauss-newton"], *COMMON, "hydra.run.dir=whole")
    writes = iter(range(4))

    def filling(_):
        if next(writes, None) is None:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        done = run(*SOLVERS["gauss-newton"], *COMMON, "hydra.run.dir=part")
    assert done.returncode == 1
    assert "No space left" in done.stderr
    assert run("resume=part").returncode == 0
    assert_same("whole", "part")


@pytest.mark.slow
def test_a_sweeps_job_that_is_started_again_resumes():
    sweep = ["--multirun", *SOLVERS["gauss-newton"], *COMMON]
    run(*sweep, "hydra.sweep.dir=whole")
    unfinish("whole/0", "again/0", 3)
    assert run(*sweep, "hydra.sweep.dir=again").returncode == 0
    assert_same("whole/0", "again/0")
