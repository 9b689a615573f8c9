"""The circumstances of a solve: its seed, its hardware, who listens and where it resumes."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch

from mdtorch import checks
from mdtorch.errors import InputError

Snapshot = Callable[[], dict[str, Any]]
Settings = TypeVar("Settings")


class Monitor:
    """Listens to a solver. This one ignores everything; the command line's tracks and saves."""

    def report(
        self, step: int, total: int, metrics: dict[str, float], snapshot: Snapshot | None = None
    ) -> None:
        """Called after each step. `snapshot()` returns a checkpoint of that moment."""

    def diverged(self, step: int, last_sound: Snapshot) -> None:
        """Called before a solver raises `DivergedError`, with the state to keep."""


@dataclass(frozen=True)
class Context:
    seed: int = 0
    accelerator: str = "cpu"
    devices: int = 1
    monitor: Monitor = field(default_factory=Monitor)
    checkpoint: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        assign(self, seed=checks.integer("seed", self.seed, at_least=0, at_most=2**63))
        assign(self, devices=checks.integer("devices", self.devices, at_most=256))
        checks.option("accelerator", self.accelerator, ("cpu", "cuda"))
        if self.accelerator == "cuda" and (found := torch.cuda.device_count()) < self.devices:
            raise InputError(f"accelerator: {found} CUDA devices are present. Use cpu, or fewer")

    def require_one_process(self, solver: str) -> None:
        if (self.accelerator, self.devices) != ("cpu", 1):
            raise InputError(
                f"devices, accelerator: the {solver} solver runs in one process on the CPU. "
                "Leave them at their defaults"
            )


def settings_from(kind: type[Settings], given: Mapping[str, Any], owner: str) -> Settings:
    """Build a dataclass of settings, refusing keys that it does not have."""
    names = [entry.name for entry in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in given:
        checks.option(f"{owner} setting", key, names)
    # NumPy's scalars would end up in saved files, which hold plain numbers alone.
    return kind(**{k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()})


def assign(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def require_counts(settings: object, **limits: tuple[int, int]) -> None:
    """Check whole-number settings against their (least, most). None means: derive it."""
    optional = {entry.name for entry in dataclasses.fields(settings) if entry.default is None}  # type: ignore[arg-type]
    for name, (least, most) in limits.items():
        value = getattr(settings, name)
        if value is not None or name not in optional:
            assign(settings, **{name: checks.integer(name, value, at_least=least, at_most=most)})
