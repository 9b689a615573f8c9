"""Sharing a batch between processes. With one process, each function changes nothing."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
import torch.distributed as dist
from torch import Tensor

_processes = ContextVar("processes", default=1)
_size = _processes.get


@contextmanager
def among(processes: int) -> Iterator[None]:
    """Share only when asked: a process group may outlive a solve, or belong to the user."""
    before = _processes.set(processes)
    try:
        yield
    finally:
        _processes.reset(before)


def launched() -> int:
    """The number of processes that a launcher such as torchrun started for this program."""
    return int(os.environ.get("WORLD_SIZE", "1"))


def is_first() -> bool:
    """Whether this is the first of those, or there is no other."""
    return os.environ.get("RANK", "0") == os.environ.get("LOCAL_RANK", "0") == "0"


def rank() -> int:
    return dist.get_rank() if _size() > 1 else 0


def shard(rows: Tensor) -> Tensor:
    """This process's rows of a batch that every process drew alike."""
    size = _size()
    return rows if size == 1 else rows[: len(rows) // size * size][dist.get_rank() :: size]


def gather(rows: Tensor) -> Tensor:
    """The shards put back together, in their first order."""
    if _size() == 1:
        return rows
    parts = [torch.empty_like(rows, memory_format=torch.contiguous_format) for _ in range(_size())]
    dist.all_gather(parts, rows.contiguous())
    return torch.stack(parts, 1).flatten(0, 1)


def count(rows: Tensor) -> int:
    return len(rows) * _size()


def total(part: Tensor) -> Tensor:
    if _size() > 1:
        dist.all_reduce(part := part.contiguous())
    return part


def totals(parts: Sequence[Tensor]) -> Sequence[Tensor]:
    """In one message, since each costs about a millisecond however short it is."""
    if _size() == 1:
        return parts
    summed = total(torch.cat([part.flatten() for part in parts]))
    return list(map(Tensor.view_as, summed.split([part.numel() for part in parts]), parts))


def mean(values: Tensor, weights: Tensor) -> Tensor:
    weighted, mass = total(torch.stack([weights @ values, weights.sum()]))
    return weighted / (mass + 1e-30)
