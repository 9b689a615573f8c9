"""What happens while a solver runs: a progress bar, tracking, checkpoints and signals."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from mdtorch.errors import MdtorchError
from mdtorch.runs.config import TrainerConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.signals import raise_terminated
from mdtorch.runs.tracking import Tracker
from mdtorch.solvers.progress import ProgressBar
from mdtorch.training import Metrics, Snapshot


class Interrupted(MdtorchError):
    def __init__(self, message: str, signal_number: int = signal.SIGINT) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class RunMonitor(ProgressBar):
    def __init__(self, directory: RunDirectory, tracker: Tracker, config: TrainerConfig) -> None:
        self.directory, self.tracker, self.config = directory, tracker, config
        super().__init__(sys.stdout if config.progress_bar else None)
        self.unsaved: tuple[int, Snapshot] = 0, None
        self.began = time.monotonic()
        self.saved_at, self.signal_number = -float("inf"), 0

    def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
        super().report(step, total, metrics, snapshot)
        self.tracker.log(step, metrics)
        self.unsaved = step, snapshot
        due = time.monotonic() - self.saved_at >= self.config.checkpoint_seconds
        if due or self.signal_number:
            self.save()
        if self.signal_number:
            raise self._interruption()

    def diverged(self, step: int, last_sound: Snapshot) -> None:
        self.unsaved = step, last_sound
        self.save()

    @contextmanager
    def aside(self) -> Iterator[None]:
        self.save()
        if self.signal_number:
            raise self._interruption()
        paused = time.monotonic()
        with super().aside():
            yield
        self.began += time.monotonic() - paused

    def save(self) -> None:
        (step, snapshot), self.unsaved = self.unsaved, (0, None)
        if snapshot:
            record = {**snapshot(), "seconds": time.monotonic() - self.began}
            self.directory.save_checkpoint(step, record, self.config.keep_checkpoints)
            self.saved_at = time.monotonic()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A signal waits for the end of the step, when the state is whole, unless repeated."""

        def note(number: int, frame: FrameType | None) -> None:
            launchers = before[signal.SIGTERM]
            if number == signal.SIGTERM and callable(launchers) and launchers != raise_terminated:
                # submitit's handler lets the job live on, for it to be requeued.
                self.saved_at = -float("inf")
                launchers(number, frame)
                return
            impatient, self.signal_number = self.signal_number, number
            if impatient and number == signal.SIGINT:
                raise self._interruption()

        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        except SystemExit:
            if not self.signal_number:  # otherwise Lightning saw the signal between two steps
                raise
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            self.close()
        self.save()
        if self.signal_number:
            raise self._interruption()

    def _interruption(self) -> Interrupted:
        name = signal.Signals(self.signal_number).name
        message = f"stopped by {name}. Continue with resume={self.directory.path}"
        return Interrupted(message, self.signal_number)
