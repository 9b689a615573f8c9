import gc
import os

import pytest
import torch

import mdtorch as md

# The command line imports these late. If that were under a test's patch, they would keep it.
from mdtorch.runs import commands, job, launch  # noqa: F401

os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    GLOO_SOCKET_IFNAME="lo0" if os.uname().sysname == "Darwin" else "lo",
)
torch.set_num_threads(1)
gc.set_threshold(100_000)  # torch's million objects make each full collection slow


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Every test is seeded, and works in a directory of its own."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path.parent / "wandb-home"))


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than a tiny run, so tests of something else leave it out."""
    monkeypatch.setattr("mdtorch.outputs.figures.overview", lambda *_: {})


@pytest.fixture(autouse=True)
def few_points(request, monkeypatch):
    """Verdicts come from fewer points, except where their precision is the subject."""
    if request.path.parent.name != "evaluation":
        monkeypatch.setattr("mdtorch.evaluation.estimate.POINTS", 128)


@pytest.fixture(scope="session")
def disc_solution():
    return md.solve(md.problems.disc(), iterations=50, batch_size=1200, width=14, check=False)
