"""Sends a run to wandb from another process, so that wandb can neither crash nor delay a solve."""

import json
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import IO, Any

from mdtorch.runs import uploader
from mdtorch.runs.config import RunConfig

GRACE = 20.0  # seconds for the uploader's own work, beyond wandb's timeouts to start and finish


class Tracker:
    """With `logger=csv` this does nothing, since every run writes its history and metrics."""

    def __init__(self, config: RunConfig, directory: Path, run_id: str) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.unsent: SimpleQueue[bytes] = SimpleQueue()
        self.location = ""
        if config.logger.kind == "wandb":
            self.patience = 3 * config.logger.timeout + GRACE
            self.process = subprocess.Popen(
                [sys.executable, "-P", uploader.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,  # Ctrl-C is for the run
            )
            Thread(target=self._forward, args=[self.process.stdin], daemon=True).start()
            self.listener = Thread(target=self._listen, args=[self.process.stdout], daemon=True)
            self.listener.start()
            self._send("start", config.as_tree(), directory, run_id, sys.argv)

    def log(self, step: int, metrics: dict[str, float]) -> None:
        self._send("log", {"iteration": step, **metrics})

    def publish(
        self, metrics: dict[str, Any], figures: list[Path], tables: dict[str, list[dict[str, Any]]]
    ) -> None:
        self._send("publish", metrics, figures, tables)

    def finish(self, failed: bool) -> str:
        """Returns where the run is to be found, if anywhere."""
        self._send("finish", failed)
        self.unsent.put(b"")
        process, self.process = self.process, None
        if process is None:
            return ""
        with suppress(subprocess.TimeoutExpired):
            process.wait(self.patience)
        process.kill()
        if not process.wait():
            self.listener.join(GRACE)
            return self.location
        print("warning: wandb's process failed, so its record is not whole", file=sys.stderr)
        return ""

    def _send(self, method: str, *arguments: Any) -> None:
        if self.process:
            self.unsent.put(json.dumps([method, arguments], default=str).encode() + b"\n")

    def _listen(self, pipe: IO[bytes]) -> None:
        """wandb's Stop button is a Ctrl-C for a run that has not finished."""
        with pipe:
            for line in pipe:
                if line != uploader.STOP:
                    self.location += line.decode()
                elif self.process:
                    signal.raise_signal(signal.SIGINT)

    def _forward(self, pipe: IO[bytes]) -> None:
        """In a thread, since a write waits once the pipe is full. `finish` reports a broken one."""
        with suppress(OSError), pipe:
            for line in iter(self.unsent.get, b""):
                pipe.write(line)
                pipe.flush()
