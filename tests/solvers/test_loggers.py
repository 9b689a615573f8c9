"""What `solve` tells its loggers, and what it leaves alone."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from helpers import solve
from lightning import fabric

import mdtorch as md

LEARNING = {"transitions": 1000, "batch_size": 100}


class Recorder:
    def log_hyperparams(self, settings):
        self.settings = json.loads(json.dumps(settings))

    def log_metrics(self, metrics, step):
        random.random()  # as importing Lightning does

    def finalize(self, status):
        self.status = status


@pytest.mark.parametrize(
    ("solver", "given", "derived"),
    [
        ("galerkin", {"iterations": 1, "batch_size": 50}, {"width": 20, "critic": "residual"}),
        ("fdm", {"points": 9, "scheme": "upwind"}, {"steps": 20, "extrapolate": False}),
        ("td", LEARNING | {"iterations": 2}, {"width": 16, "dt": 0.05}),
        ("tabular", LEARNING | {"collect": 500}, {"bins": 3, "dt": 0.05}),
    ],
)
def test_a_logger_gets_plain_and_derived_settings(solver, given, derived):
    logger, before = Recorder(), random.getstate()
    solve(md.problems.disc_finite(3), solver, seed=np.int64(3), logger=logger, **given)
    assert logger.settings.items() >= (given | derived | {"seed": 3}).items()
    assert random.getstate() == before and logger.status == "success"


def test_a_logger_of_fabric():
    logger = fabric.loggers.CSVLogger("logs")
    solve(md.problems.disc(), iterations=2, batch_size=50, width=4, logger=logger)
    assert "critic_loss" in Path(logger.log_dir, "metrics.csv").read_text()
