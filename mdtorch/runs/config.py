"""The checked form of a run's configuration."""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mdtorch.errors import InputError
from mdtorch.evaluation.verdict import ACCURACY, require_accuracy
from mdtorch.support import assign, checks, require_counts, settings_from


@dataclass(frozen=True)
class TrainerConfig:
    accelerator: str = "cpu"
    devices: int = 1
    num_nodes: int = 1
    threads: int | None = None
    checkpoint_seconds: float = 10.0
    keep_checkpoints: int = 5
    progress_bar: bool = True

    def __post_init__(self) -> None:
        require_counts(self, devices=(1, 256), num_nodes=(1, 256))
        require_counts(self, threads=(1, 1024), keep_checkpoints=(2, 10**6))
        checks.number("checkpoint_seconds", self.checkpoint_seconds, at_least=0)
        checks.flag("progress_bar", self.progress_bar)

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes


@dataclass(frozen=True)
class LoggerConfig:
    kind: str = "csv"
    project: str | None = "mdtorch"
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    mode: str = "auto"
    timeout: float = 15.0

    def __post_init__(self) -> None:
        checks.option("logger.kind", self.kind, ("wandb", "csv"))
        checks.option("logger.mode", self.mode, ("auto", "online", "offline"))
        checks.number("logger.timeout", self.timeout, above=0)
        for key in ("project", "entity", "name", "group"):
            if getattr(self, key) is not None:
                assign(self, **{key: str(getattr(self, key))})


@dataclass(frozen=True)
class RunConfig:
    problem: dict[str, Any]
    solver: dict[str, Any]
    trainer: TrainerConfig
    logger: LoggerConfig
    seed: int = 0
    accuracy: float | None = None
    evaluate: bool = True
    initial: str | None = None
    experiment: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, tree: dict[str, Any]) -> "RunConfig":
        tree = {key: value for key, value in tree.items() if value is not None}
        for group in ("problem", "solver", "trainer", "logger"):
            if not isinstance(tree.get(group), dict):
                raise InputError(f"{group}: expected a group of settings; got {tree.get(group)!r}")
        logger = settings_from(LoggerConfig, tree.pop("logger"), "logger")
        if logger.kind == "csv" and logger != LoggerConfig():
            raise InputError("logger: csv has no settings. Drop them, or use logger=wandb")
        tree = _with_floats(tree) | {"initial": tree.get("initial")}  # a directory may be named 007
        trainer = settings_from(TrainerConfig, tree.pop("trainer"), "trainer")
        checks.flag("evaluate", tree.get("evaluate", True))
        require_accuracy(tree.get("accuracy", ACCURACY))
        return settings_from(cls, {**tree, "trainer": trainer, "logger": logger}, "top-level")

    def as_tree(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def factory(self) -> dict[str, Any]:
        return {key: value for key, value in self.problem.items() if key != "reference"}

    @property
    def solver_name(self) -> str:
        return str(self.solver.get("name"))

    @property
    def solver_settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.solver.items() if key != "name"}


def _with_floats(node: Any) -> Any:
    """The same tree, with floats for the numbers. YAML leaves `-.5` and `inf` as text."""
    if isinstance(node, dict):
        return {key: _with_floats(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_with_floats(item) for item in node]
    with suppress(ValueError):
        return float(node) if isinstance(node, str) else node
    return node
