"""Training under Lightning, in one process or several."""

import os
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import (
    LONG,
    ROOT,
    TINY,
    points,
    relative,
    run,
    run_fresh,
    wait_for,
)

import mdtorch as md
from mdtorch.evaluation.known import true_value

pytestmark = pytest.mark.usefixtures("no_figures")


def test_under_slurm_a_stray_checkpoint_is_left_alone(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    Path("hpc_ckpt_1.ckpt").write_text("someone else's")
    assert run(*TINY, "logger=csv").returncode == 0


@pytest.mark.slow
def test_ctrl_c_saves_a_run_of_two_processes():
    command = [sys.executable, ROOT / "train.py", *LONG, "trainer.devices=2", "hydra.run.dir=run"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = subprocess.Popen(command, start_new_session=True, preexec_fn=default, **pipes)
    wait_for("run/checkpoints/*.ckpt", lambda: process.poll() is None)
    os.killpg(process.pid, signal.SIGINT)
    stderr = process.communicate(timeout=60)[1]
    assert stderr == "error: stopped by SIGINT. Continue with resume=run\n"
    assert process.returncode == 130
    assert md.load(max(Path("run/checkpoints").glob("*.ckpt"))).history


@pytest.mark.parametrize(
    "more",
    [
        "solver.batch_size=400",
        "solver.batch_size=100",
        "solver.optimizer=adam",
    ],
)
@pytest.mark.slow
def test_two_processes_take_the_steps_of_one(more):
    settings = [*TINY, more, "logger=csv"]
    done = run_fresh(*settings, "trainer.devices=2", "hydra.run.dir=two")
    assert (done.returncode, done.stderr) == (0, "")
    run(*settings, "hydra.run.dir=one")
    one, two = md.load("one"), md.load("two")
    t, x = points(one.problem)
    assert relative(two.value(t, x), one.value(t, x)) < 1e-4
    assert two.history[-1] == pytest.approx(one.history[-1], rel=1e-3)


@pytest.mark.slow
def test_two_processes_share_the_martingale_critics_paths():
    sizes = ["problem.dim=6", "solver.iterations=20", "solver.batch_size=800", "evaluate=false"]
    sizes.append("solver.critic=martingale")
    done = run_fresh(
        "problem=regulator", *sizes, "logger=csv", "trainer.devices=2", "hydra.run.dir=two"
    )
    assert (done.returncode, done.stderr) == (0, "")
    solution = md.load("two")
    exact, x = (
        true_value(solution.problem),
        torch.randn(99, 6),
    )
    assert relative(solution.value(0, x), exact(torch.zeros(99), x)) < 1e-3


@pytest.mark.slow
def test_two_processes_share_the_costate_critics_rows():
    sizes = ["problem.dim=4", "solver.iterations=8", "solver.batch_size=16000", "solver.width=16"]
    sizes += ["solver.critic=costate", "evaluate=false"]
    done = run_fresh(
        "problem=regulator", *sizes, "logger=csv", "trainer.devices=2", "hydra.run.dir=two"
    )
    assert (done.returncode, done.stderr) == (0, "")
    solution = md.load("two")
    x = torch.randn(99, 4)
    assert relative(solution.value(0, x), true_value(solution.problem)(torch.zeros(99), x)) < 3e-2


@pytest.mark.slow
def test_two_nodes_under_torchrun_take_the_steps_of_one_process():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = [*TINY, "logger=csv"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    program = [ROOT / "train.py", *settings, "trainer.num_nodes=2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    nodes = [subprocess.Popen([*torchrun, f"--node-rank={k}", *program], **pipes) for k in (0, 1)]
    try:
        first, second = (node.communicate(timeout=200) for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0], first[1] + second[1]
    assert "files: " in first[0]
    assert second[0] == ""

    (directory,) = Path("outputs").iterdir()
    run(*settings, "hydra.run.dir=one")
    one, two = md.load("one"), md.load(directory)
    t, x = points(one.problem)
    assert relative(two.value(t, x), one.value(t, x)) < 1e-4


def test_several_nodes_without_a_launcher_are_refused_and_do_not_wait():
    with pytest.raises(md.InputError, match=r"num_nodes.*found 1.*torchrun --nnodes 2"):
        md.solve(md.problems.disc(), num_nodes=2)
