"""Runs the Lightning loop: quietly, resumably, and stopping when it diverges."""

import copy
import logging
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from mdtorch.errors import DivergedError
from mdtorch.support import parallel
from mdtorch.training.context import Context, Metrics, Monitor
from mdtorch.training.model import NeuralSolution
from mdtorch.training.module import MirrorDescent
from mdtorch.training.schedule import Schedule
from mdtorch.training.signals import OwnSignals

TrainingState = dict[str, Any]  # the module's and its optimisers', as a checkpoint holds them
BLOW_UP = 1e3  # A loss this many times the first one has diverged, even while it is finite.


def train(
    solution: NeuralSolution,
    module: MirrorDescent,
    schedule: Schedule,
    context: Context,
    saved: TrainingState | None,
    step_sizes: list[str],
) -> TrainingState:
    """The state after training a solution's model in place, to the end of the schedule.

    Training goes on from the solution's history, and from any `saved` state. `step_sizes` names
    the settings to shorten if it diverges.
    """
    supervisor = Supervisor(solution, module, schedule, context.monitor, saved)
    remaining = range(len(solution.history), schedule.span.stop)
    try:
        if not schedule.is_over(solution.history):
            with _quiet_lightning(), OwnSignals() as signals, parallel.among(context.processes):
                _trainer(context, supervisor, signals).fit(module, remaining)
    except DivergedError as error:
        supervisor.restore(supervisor.last_sound)
        remedies = "".join(f", or shorten {name}" for name in step_sizes)
        failure = DivergedError(
            f"training diverged in iteration {len(solution.history) + 1}: {error}. Check that the "
            f"problem's functions are finite on the whole domain{remedies}"
        )
        failure.solution = solution
        context.monitor.diverged(len(solution.history), supervisor.snapshot)
        raise failure from error
    finally:
        solution.model.cpu().eval()
    solution.model.requires_grad_(False)
    return supervisor.last_sound


class Supervisor(lightning.Callback):
    """Keeps the last sound state, and reports each iteration to the monitor.

    It stands in for Lightning's checkpoints, whose write is not atomic and whose step count
    depends on the number of optimisers.
    """

    def __init__(
        self,
        solution: NeuralSolution,
        module: MirrorDescent,
        schedule: Schedule,
        monitor: Monitor,
        saved: TrainingState | None,
    ) -> None:
        self.solution = solution
        self.module = module
        self.schedule = schedule
        self.monitor = monitor
        if saved:
            self.restore(saved)
        self.last_sound = self._capture()

    def on_train_batch_start(self, *_: Any) -> None:
        self.module.progress = self.schedule.progress(self.solution.history)

    def on_train_batch_end(self, trainer: Any, module: Any, metrics: Any, *_: Any) -> None:
        """Record a sound iteration, and stop the trainer if it was the last."""
        history = self.solution.history
        self._require_sound(metrics)
        history.append(metrics)
        self.last_sound = self._capture()
        trainer.should_stop = self.schedule.is_over(history)
        if trainer.is_global_zero:
            total = len(history) if trainer.should_stop else self.schedule.span.stop
            self.monitor.report(len(history), total, metrics, self.snapshot)

    def snapshot(self) -> dict[str, Any]:
        """A checkpoint."""
        return {**self.solution.record(), "training": self.last_sound}

    def restore(self, state: TrainingState) -> None:
        self.module.load_state_dict(state["module"])
        optimisers = self.module.configure_optimizers()
        for optimiser, saved in zip(optimisers, state["fitters"], strict=True):
            optimiser.load_state_dict(saved)

    def _require_sound(self, metrics: Metrics) -> None:
        weights_are_finite = all(weights.isfinite().all() for weights in self.module.parameters())
        if not (weights_are_finite and all(map(math.isfinite, metrics.values()))):
            raise DivergedError("a loss or a weight is not finite")
        history = self.solution.history
        if history and metrics["critic_loss"] > BLOW_UP * max(history[0]["critic_loss"], 1):
            raise DivergedError(f"the critic's loss grew to {metrics['critic_loss']:.3g}")

    def _capture(self) -> TrainingState:
        module = self.module.state_dict()
        module |= {name: part.clone() for name, part in module.items() if torch.is_tensor(part)}
        optimisers = [optimiser.state_dict() for optimiser in self.module.configure_optimizers()]
        return {"module": module, "fitters": copy.deepcopy(optimisers)}


def _trainer(context: Context, *callbacks: lightning.Callback) -> lightning.Trainer:
    return lightning.Trainer(
        accelerator=context.accelerator,
        devices=context.devices,
        num_nodes=context.num_nodes,
        strategy=DDPStrategy(broadcast_buffers=False) if context.processes > 1 else "auto",
        plugins=[LightningEnvironment()],  # Otherwise Slurm's variables would be read as ranks.
        callbacks=list(callbacks),
        default_root_dir=os.devnull,  # Under Slurm it would load any hpc_ckpt_*.ckpt there.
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
