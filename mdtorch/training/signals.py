"""Ctrl-C and SIGTERM while Lightning runs."""

import signal
import threading
from typing import Any, Self

import lightning
from lightning.pytorch.utilities.exceptions import SIGTERMException

STOPS = signal.SIGINT, signal.SIGTERM


class OwnSignals(lightning.Callback):
    """Leaves Ctrl-C and SIGTERM to the program. Lightning would turn both into an ordinary exit.

    They are blocked until training starts. The processes that Lightning launches meanwhile inherit
    that for good, so a signal to all of them is for the first alone to act on.
    """

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        self.handlers = {number: signal.getsignal(number) for number in STOPS if is_main}
        self.mask = None
        if hasattr(signal, "pthread_sigmask"):
            self.mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
        return self

    def on_train_start(self, *_: Any) -> None:
        for number, handler in self.handlers.items():
            if handler is not None:
                signal.signal(number, handler)
        if self.mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, self.mask)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self.on_train_start()
        if isinstance(error, SIGTERMException):
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
