"""Memory: refusing work that cannot fit in it, and keeping it at hand."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from mdtorch.errors import InputError


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (available := _memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB, "
            f"and there are {available / 1e9:.1f} GB. {remedy}"
        )


def keep_heap() -> None:
    """Once it has freed one large block, glibc stops handing smaller ones back to the system.

    Without this, a loop over mid-sized tensors spends a third of its time on page faults.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8)


def _memory() -> float:
    """The machine's memory in bytes, or a container's or a job's share of it."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), cgroup_limit())


def cgroup_limit(root: Path = Path("/")) -> float:
    """The least of the limits on this process's control groups and on those above them."""
    limits, mount, lines = [math.inf], root / "sys/fs/cgroup", ["0::/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name, path = "memory.limit_in_bytes" if controllers else "memory.max", Path(group[1:])
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # it is not mounted here, or says "max"
                limits.append(int((mount / controllers / folder / name).read_text()))
    return min(limits)
