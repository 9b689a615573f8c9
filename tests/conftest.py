import os

import pytest
import torch

import mdtorch as md

os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    GLOO_SOCKET_IFNAME="lo0" if os.uname().sysname == "Darwin" else "lo",
)
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Every test is seeded, and works in a directory of its own."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    for name in ("CONFIG", "CACHE", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path.parent / "wandb-home"))


@pytest.fixture(scope="session")
def disc_solution():
    return md.solve(md.problems.disc(), iterations=50, batch_size=1200, width=14)
