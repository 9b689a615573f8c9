"""Sends a run to wandb from another process, so that wandb can neither stop nor delay it."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from mdtorch.runs import uploader
from mdtorch.runs.config import RunConfig


class Tracker:
    """With `logger=csv` this does nothing, since every run writes its history and metrics."""

    def __init__(self, config: RunConfig, directory: Path, run_id: str) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        if config.logger.kind == "wandb":
            self.process = subprocess.Popen(
                [sys.executable, "-P", uploader.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,  # Ctrl-C is for the run
            )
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
        process, self.process = self.process, None
        if process is None:
            return ""
        location = process.communicate()[0].decode()
        if process.returncode:
            print("warning: wandb's process failed, so its record is not whole", file=sys.stderr)
        return location

    def _send(self, method: str, *arguments: Any) -> None:
        if self.process and self.process.stdin:
            with suppress(OSError):  # `finish` reports it
                self.process.stdin.write(json.dumps([method, arguments], default=str).encode())
                self.process.stdin.write(b"\n")
                self.process.stdin.flush()
