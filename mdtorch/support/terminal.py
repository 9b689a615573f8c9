"""Where somebody is watching, and a sign of life for work that has no steps to count."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mdtorch.support import parallel


def watched_stream() -> TextIO | None:
    """A terminal or a notebook, but no pipe or file, and in the first process alone."""
    if not parallel.is_first():
        return None
    if in_a_notebook():
        return sys.stdout  # the other one is shown as an error
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None


def in_a_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def is_interactive() -> bool:
    """Whether the program is no script, which another process could run again."""
    return in_a_notebook() or hasattr(sys, "ps1") or bool(sys.flags.interactive)


@contextmanager
def status(text: str, stream: TextIO | None) -> Iterator[None]:
    """A line that is there while the work goes on."""
    if stream:
        print(f"{text} ...", end="", file=stream, flush=True)
    try:
        yield
    finally:
        if stream:
            print("\r" + " " * (len(text) + 4), end="\r", file=stream, flush=True)
