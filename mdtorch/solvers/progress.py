"""A solve's progress, on a bar and in Lightning's loggers."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

from mdtorch.errors import InputError
from mdtorch.solution import Solution
from mdtorch.solution.equilibrium import Equilibrium
from mdtorch.support.terminal import in_a_notebook
from mdtorch.training import Metrics, Monitor, Snapshot

LOGGER_METHODS = "log_hyperparams", "log_metrics", "finalize"


class ProgressBar(Monitor):
    """Draws on `stream`, or with None not at all."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream
        self.bar: tqdm | None = None

    def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
        if self.stream is None:
            return
        if self.bar is None or self.bar.total is None:
            self.close(leave=False)
            pause = 0.2 if self.stream.isatty() or in_a_notebook() else 10
            self.bar = self._open(total=total, initial=step - 1, mininterval=pause)
        self.bar.total = total
        self.bar.set_description("solving", refresh=False)
        shown = {key: f"{metrics[key]:.2e}" for key in list(metrics)[:2]}
        self.bar.set_postfix(shown, refresh=False)
        self.bar.update(step - self.bar.n)

    def begin(self) -> None:
        """Show a sign of life before the number of steps is known."""
        if self.stream is not None:
            self.bar = self._open(desc="preparing", bar_format="{desc}")

    @contextmanager
    def aside(self) -> Iterator[None]:
        if self.bar is not None:
            self.bar.set_description("checking")
        yield

    def close(self, leave: bool = True) -> None:
        bar, self.bar = self.bar, None
        if bar is not None:
            bar.leave = leave and bar.total is not None
            bar.set_description("", refresh=False)
            bar.close()

    def _open(self, **style: Any) -> tqdm:
        # Left to itself, tqdm draws nothing in a terminal that reports no size.
        columns, rows = shutil.get_terminal_size((100, 24))
        return tqdm(file=self.stream, ncols=columns - 1, nrows=rows, **style)


class LoggedProgress(ProgressBar):
    """It treats one logger or a list of them as a Lightning trainer would."""

    def __init__(self, stream: TextIO | None, logger: Any) -> None:
        super().__init__(stream)
        self.loggers = list(logger) if isinstance(logger, list | tuple) else [logger] * bool(logger)
        self.step = 0
        if not all(hasattr(one, method) for one in self.loggers for method in LOGGER_METHODS):
            raise InputError(
                "logger: expected a Lightning logger, such as "
                f"lightning.pytorch.loggers.WandbLogger(); got {logger!r}"
            )

    def describe(self, settings: dict[str, Any]) -> None:
        for logger in self.loggers:
            with suppress(NotImplementedError):  # Fabric's CSVLogger keeps metrics alone
                logger.log_hyperparams(settings)

    def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
        super().report(step, total, metrics, snapshot)
        self._log(metrics)

    def finish(self, solution: Solution | Equilibrium | None) -> None:
        self.close()
        if solution and (found := solution.verdict):
            figures = {"ok": float(found.ok), "value": found.value, "regret": found.regret}
            self._log({f"verdict/{name}": figure for name, figure in figures.items()})
        for logger in self.loggers:
            logger.finalize("success" if solution else "failed")

    def _log(self, metrics: Metrics) -> None:
        self.step += 1  # a finer grid counts its own steps from 1 again
        for logger in self.loggers if metrics else ():
            logger.log_metrics(metrics, step=self.step)
