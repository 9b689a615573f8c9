"""Memory: refusing work that cannot fit in it, and keeping it at hand."""

import math
import os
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
    """The machine's memory in bytes, or a container's share of it."""
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
