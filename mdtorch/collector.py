"""Python's garbage collector, which takes a quarter of the time of importing torch."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

THRESHOLD = 100_000  # new objects between collections


@contextmanager
def rare_collections() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(THRESHOLD)
    try:
        yield
    finally:
        gc.set_threshold(*before)
