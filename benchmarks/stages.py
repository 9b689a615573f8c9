"""Where a default solve's time goes. Run it with OMP_NUM_THREADS=1."""

from contextlib import contextmanager
from unittest.mock import patch

import mdtorch as md
from benchmarks.field import CASES
from benchmarks.harness import timed, unchecked
from mdtorch.evaluation import verdict
from mdtorch.solvers import registry

NAMES = "growth", "merton", "american", "crashes", "firm", "rock", "dense10"


def shares():
    """Those of each solve that come before its first iteration, and that are verdicts."""
    unchecked(md.problems.disc(), iterations=1)  # Imports are no stage.
    for name in NAMES:
        with clocked(registry, "prepare") as set_up, clocked(verdict, "check") as verdicts:
            _, seconds = timed(md.solve, CASES[name]().problem)
        found = {"set_up": sum(set_up) / seconds, "verdict": sum(verdicts) / seconds}
        yield {"case": name, "seconds": seconds, **found}


@contextmanager
def clocked(module, name):
    """A list that gets the seconds of each call of a module's function."""
    function = getattr(module, name)
    seconds = []

    def timed_function(*arguments, **keywords):
        result, taken = timed(function, *arguments, **keywords)
        seconds.append(taken)
        return result

    with patch.object(module, name, timed_function):
        yield seconds
