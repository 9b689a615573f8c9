"""What happens while a solver runs: a progress bar, tracking, checkpoints and signals."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from mdtorch.errors import MdtorchError
from mdtorch.runs.config import TrainerConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.tracking import Tracker
from mdtorch.solvers.interface import Monitor, Snapshot


class Interrupted(MdtorchError):
    def __init__(self, message: str, signal_number: int = signal.SIGINT) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number


class RunMonitor(Monitor):
    def __init__(self, directory: RunDirectory, tracker: Tracker, config: TrainerConfig) -> None:
        self.directory, self.tracker, self.config = directory, tracker, config
        self.bar: tqdm | None = None
        self.unsaved: tuple[int, Snapshot] | None = None
        self.began = time.monotonic()
        self.saved_at, self.signal_number = -float("inf"), 0

    def report(
        self, step: int, total: int, metrics: dict[str, float], snapshot: Snapshot | None = None
    ) -> None:
        self._draw(step, total, metrics)
        self.tracker.log(step, metrics)
        self.unsaved = (step, snapshot) if snapshot else None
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
        yield
        self.began += time.monotonic() - paused

    def save(self) -> None:
        if self.unsaved:
            (step, snapshot), self.unsaved = self.unsaved, None
            record = {**snapshot(), "seconds": time.monotonic() - self.began}
            self.directory.save_checkpoint(step, record, self.config.keep_checkpoints)
            self.saved_at = time.monotonic()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A signal waits for the end of the step, when the state is whole, unless repeated."""

        def note(number: int, _: object) -> None:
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
            if self.bar is not None:
                self.bar.close()
                self.bar = None
        self.save()
        if self.signal_number:
            raise self._interruption()

    def _interruption(self) -> Interrupted:
        name = signal.Signals(self.signal_number).name
        message = f"stopped by {name}. Continue with resume={self.directory.path}"
        return Interrupted(message, self.signal_number)

    def _draw(self, step: int, total: int, metrics: dict[str, float]) -> None:
        if not self.config.progress_bar:
            return
        if self.bar is None:
            pause = 0.2 if sys.stdout.isatty() else 10
            self.bar = tqdm(total=total, initial=step - 1, file=sys.stdout, mininterval=pause)
        self.bar.total = total
        self.bar.set_postfix(
            {key: f"{metrics[key]:.2e}" for key in list(metrics)[:2]}, refresh=False
        )
        self.bar.update(step - self.bar.n)
