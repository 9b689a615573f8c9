"""Time to accuracy, beside the last release's. It needs a clone with its history."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks.harness import timed

RELEASE = "d6a1d4d"
TIME_TO_ACCURACY = """
import torch
import mdtorch as md
from benchmarks.harness import checkpoints, with_truth

problem, exact = with_truth("disc")
checkpoints(problem, iterations=1)  # imports are nobody's training time
torch.manual_seed(0)
t, x = problem.sample_times(10_000), problem.domain.sample(10_000)
truth = exact(t, x)
for _, seconds, solution in checkpoints(problem):
    if (solution.value(t, x) - truth).norm() < 1e-4 * truth.norm():
        print(seconds)
        break
"""


@contextmanager
def checked_out(commit):
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", commit])
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        yield tree


def python(tree, *arguments):
    environment = {**os.environ, "WANDB_MODE": "offline", "PYTHONPATH": str(tree)}
    return subprocess.check_output([sys.executable, *arguments], cwd=tree, env=environment)


def measure(tree):
    training = float(python(tree, "-c", TIME_TO_ACCURACY))  # first, which also compiles the modules
    with tempfile.TemporaryDirectory() as run:
        seconds = timed(python, tree, "-m", "mdtorch", f"hydra.run.dir={run}")[1]
        error = json.loads(Path(run, "metrics.json").read_text())["error/value"]
    return {"command_seconds": seconds, "value": error, "seconds_to_1e-4": training}


def race(rounds=5):
    """The median of some rounds in which the two take turns, since a machine's speed drifts."""
    with checked_out(RELEASE) as old:
        pairs = [(measure(old), measure(Path.cwd())) for _ in range(rounds)]
    ratios = [{key: now[key] / then[key] for key in now} for then, now in pairs]
    for code, rows in zip(
        (RELEASE, "this", "ratio"), (*zip(*pairs, strict=True), ratios), strict=True
    ):
        yield {"code": code, **{key: median(row[key] for row in rows) for key in rows[0]}}
