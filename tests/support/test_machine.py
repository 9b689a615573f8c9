"""Memory limits and devices."""

import math
from pathlib import Path

import pytest
import torch
from helpers import make_problem

import mdtorch as md
from mdtorch.support.memory import cgroup_limit


@pytest.mark.parametrize(
    ("line", "mount", "name", "endless"),
    [("0::", "", "memory.max", "max"), ("4:memory:", "memory", "memory.limit_in_bytes", 2**62)],
)
def test_the_limit_of_a_group_above_counts(line, mount, name, endless):
    assert cgroup_limit(Path.cwd()) == math.inf
    step = Path("sys/fs/cgroup", mount, "slurm/job/step")
    step.mkdir(parents=True)
    for folder, limit in ((step, endless), (step.parent, 2000), (step.parent.parent, 9000)):
        (folder / name).write_text(f"{limit}\n")
    Path("proc/self").mkdir(parents=True)
    Path("proc/self/cgroup").write_text(f"7:cpu:/other\n{line}/slurm/job/step\n")
    assert cgroup_limit(Path.cwd()) == 2000


def test_a_constant_that_is_left_on_the_cpu_is_named():
    goal, x = torch.ones(2), torch.zeros(3, 2, device="meta")
    assert make_problem(terminal_cost=lambda x: (x - goal.to(x)).sum(1)).terminal_cost(x).is_meta
    with pytest.raises(md.InputError, match=r"terminal_cost\(x\).*\.to\(x\)"):
        make_problem(terminal_cost=lambda x: (x - goal).sum(1)).terminal_cost(x)
