"""Runs the Lightning loop: quietly, resumably, and stopping when it diverges."""

import copy
import dataclasses
import logging
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.optim import Optimizer

from mdtorch.errors import DivergedError
from mdtorch.solvers.interface import Context
from mdtorch.support import parallel
from mdtorch.training.model import Critic, NeuralSolution
from mdtorch.training.module import MirrorDescent
from mdtorch.training.schedule import Schedule

BLOW_UP = 1e3  # a loss this many times the first one has diverged, even while it is finite
STOPS = signal.SIGINT, signal.SIGTERM


def train(
    solution: NeuralSolution,
    critic: Critic,
    actor_fitter: Optimizer,
    context: Context,
    schedule: Schedule,
) -> Context:
    """Train the solution in place, and return the context from which training would go on."""
    module = MirrorDescent(solution.model, critic, actor_fitter, context.seed)
    supervisor = Supervisor(solution, module, context, schedule)
    remaining = range(len(solution.history), schedule.span.stop)
    try:
        if not schedule.is_over(solution.history):
            with _quiet_lightning(), OwnSignals() as signals, parallel.among(context.devices):
                _trainer(context, supervisor, signals).fit(module, remaining)
    except DivergedError as error:
        supervisor.restore(supervisor.last_good)
        given = {"eta": solution.model.eta, "learning_rate": critic.has_learning_rate}
        steps = "".join(f", or shorten {name}" for name, is_set in given.items() if is_set)
        failure = DivergedError(
            f"training diverged in iteration {len(solution.history) + 1}: {error}. Check that the "
            f"problem's functions are finite on the whole domain{steps}"
        )
        failure.solution = solution
        context.monitor.diverged(len(solution.history), supervisor.snapshot)
        raise failure from error
    finally:
        solution.model.cpu().eval()
    solution.model.requires_grad_(False)
    return dataclasses.replace(context, checkpoint=supervisor.snapshot())


class Supervisor(lightning.Callback):
    """Keeps the last sound state, and reports each iteration to the monitor.

    It stands in for Lightning's checkpoints, whose write is not atomic and whose step count
    depends on the number of optimisers.
    """

    def __init__(
        self, solution: NeuralSolution, module: MirrorDescent, context: Context, schedule: Schedule
    ) -> None:
        self.solution, self.module, self.schedule = solution, module, schedule
        self.monitor = context.monitor
        if context.checkpoint:
            solution.history = list(context.checkpoint["history"])
            if "training" in context.checkpoint:  # a restart keeps the history alone
                self.restore(context.checkpoint["training"])
        self.last_good = self._capture()

    def on_train_batch_start(self, *_: Any) -> None:
        self.module.progress = self.schedule.progress(self.solution.history)

    def on_train_batch_end(self, trainer: Any, module: Any, metrics: Any, *_: Any) -> None:
        history = self.solution.history
        finite = all(map(math.isfinite, metrics.values()))
        if not (finite and all(weights.isfinite().all() for weights in module.parameters())):
            raise DivergedError("a loss or a weight is not finite")
        if history and metrics["critic_loss"] > BLOW_UP * max(history[0]["critic_loss"], 1):
            raise DivergedError(f"the critic's loss grew to {metrics['critic_loss']:.3g}")
        history.append(metrics)
        self.last_good = self._capture()
        trainer.should_stop = self.schedule.is_over(history)
        if trainer.is_global_zero:
            total = len(history) if trainer.should_stop else self.schedule.span.stop
            self.monitor.report(len(history), total, metrics, self.snapshot)

    def snapshot(self) -> dict[str, Any]:
        return {**self.solution.record(), "training": self.last_good}

    def restore(self, state: dict[str, Any]) -> None:
        self.module.load_state_dict(state["module"])
        for fitter, saved in zip(self.module.configure_optimizers(), state["fitters"], strict=True):
            fitter.load_state_dict(saved)

    def _capture(self) -> dict[str, Any]:
        module = self.module.state_dict()
        module |= {name: part.clone() for name, part in module.items() if torch.is_tensor(part)}
        fitters = [fitter.state_dict() for fitter in self.module.configure_optimizers()]
        return {"module": module, "fitters": copy.deepcopy(fitters)}


def _trainer(context: Context, *callbacks: lightning.Callback) -> lightning.Trainer:
    return lightning.Trainer(
        accelerator=context.accelerator,
        devices=context.devices,
        strategy=DDPStrategy(broadcast_buffers=False) if context.devices > 1 else "auto",
        plugins=[LightningEnvironment()],  # or Slurm's variables would be read as ranks
        callbacks=list(callbacks),
        default_root_dir=os.devnull,  # under Slurm it would load any hpc_ckpt_*.ckpt from there
        max_epochs=1,
        barebones=True,
        use_distributed_sampler=False,
    )


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class OwnSignals(lightning.Callback):
    """Leaves Ctrl-C and SIGTERM to the program. Lightning would turn both into an ordinary exit.

    They are blocked until training starts. The processes that Lightning launches meanwhile inherit
    that for good, so a signal to all of them is for the first alone to act on.
    """

    def __enter__(self) -> Self:
        main = threading.current_thread() is threading.main_thread()
        self.handlers = {number: signal.getsignal(number) for number in STOPS if main}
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
