"""A record of the searches that stopped at their cap on rounds, and not because they were done."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_record: ContextVar[dict[str, bool] | None] = ContextVar("caps", default=None)


@contextmanager
def recorded(record: dict[str, bool]) -> Iterator[None]:
    before = _record.set(record)
    try:
        yield
    finally:
        _record.reset(before)


def note(search: str, capped: bool) -> None:
    """Of several searches with one name, the last counts."""
    if (record := _record.get()) is not None:
        record[search] = capped


def rounds(search: str, most: int) -> Iterator[int]:
    """Like `range`. A loop that does not break out of it has met its cap."""
    note(search, False)
    yield from range(most)
    note(search, True)
