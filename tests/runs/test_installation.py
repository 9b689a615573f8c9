"""Importing and installing."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from helpers import (
    ROOT,
    TINY,
    metrics,
)

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.slow
def test_importing_starts_nothing_heavy():
    check = "import sys, mdtorch; print([*{'hydra', 'wandb', 'lightning'} & {*sys.modules}])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "[]\n"


@pytest.mark.slow
def test_an_installed_wheel_runs_outside_the_checkout():
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", os.getcwd()],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "new"], check=True)
    install = [
        "--python",
        "new/bin/python",
        "install",
        "--no-deps",
        "--no-index",
        *Path().glob("*.whl"),
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    # The dependencies are borrowed. A path added like this does not bring the editable install.
    (packages,) = Path("new").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    subprocess.run(
        ["new/bin/mdtorch", *TINY, "logger=csv", "hydra.run.dir=run"],
        check=True,
        capture_output=True,
    )
    where = subprocess.check_output(
        ["new/bin/python", "-c", "import mdtorch; print(mdtorch.__file__)"], text=True
    )
    assert Path(where).parent.resolve() == (packages / "mdtorch").resolve()
    assert (packages / "mdtorch" / "py.typed").exists()
    assert metrics("run")["status"] == "finished"
