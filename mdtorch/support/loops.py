"""Loops over chunks, and loops that stop when their numbers settle yet can be traced."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

CHUNK = 1024  # rows

_longest: ContextVar[dict[str, int] | None] = ContextVar("longest", default=None)
_tracing = ContextVar("tracing", default=False)


def in_chunks(function: Callable[..., Sequence[Tensor]], *columns: Tensor) -> list[Tensor]:
    """A function of rows, applied to few enough at a time for its work to stay in cache."""
    chunks = zip(*(column.split(CHUNK) for column in columns), strict=True)
    return [torch.cat(parts) for parts in zip(*(function(*chunk) for chunk in chunks), strict=True)]


def on_rows(
    chosen: Tensor, function: Callable[..., list[Tensor]], given: list[Tensor], others: list[Tensor]
) -> list[Tensor]:
    """A function's results in the `chosen` rows, and the `others` elsewhere."""
    if tracing():
        pairs = zip(function(*given), others, strict=True)
        return [torch.where(chosen.view(-1, *[1] * (old.ndim - 1)), new, old) for new, old in pairs]
    if not len(rows := chosen.nonzero()[:, 0]):
        return others
    pairs = zip(function(*(part[rows] for part in given)), others, strict=True)
    return [old.index_copy(0, rows, new.to(old)) for new, old in pairs]


def by_group(
    groups: Tensor,
    functions: Sequence[Callable[..., list[Tensor]]],
    given: list[Tensor],
    blanks: list[Tensor],
) -> list[Tensor]:
    """In each row, the results of the function whose number it has, shaped like the `blanks`."""
    present = range(len(functions)) if tracing() else groups.unique().tolist()
    if len(present) == 1:
        return functions[present[0]](*given)
    for number in present:
        blanks = on_rows(groups == number, functions[number], given, blanks)
    return blanks


def slices(n: int, rows: int) -> list[slice]:
    return [slice(first, first + rows) for first in range(0, max(n, 1), rows)]


def tracing() -> bool:
    return _tracing.get()


def settled(loop: str, rounds_done: int, done: Tensor) -> bool:
    """Whether a loop may stop, given which of its rows are `done`."""
    longest = _longest.get()
    if longest is not None:
        if tracing():
            return rounds_done >= longest.get(loop, sys.maxsize)
        longest[loop] = max(longest.get(loop, 0), rounds_done)
    return bool(done.all())


@contextmanager
def unrolled(rehearsal: Callable[[], object]) -> Iterator[None]:
    """A trace cannot look at values, so give each loop the most rounds that `rehearsal` took."""
    counts = _longest.set({})
    try:
        rehearsal()
        flag = _tracing.set(True)
        try:
            yield
        finally:
            _tracing.reset(flag)
    finally:
        _longest.reset(counts)
