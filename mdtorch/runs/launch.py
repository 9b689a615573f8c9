"""Hands the command line to Hydra, for one run or a sweep."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mdtorch.errors import InputError, MdtorchError
from mdtorch.runs import sources
from mdtorch.runs.config import RunConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.report import format_table

SHOWN = (
    "run",
    "overrides",
    "status",
    "solve_seconds",
    "cost",
    "error/value",
    "estimated_error/value",
)


def launch(arguments: list[str], config_dir: str | None) -> None:
    sources.search_first(config_dir)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise errors to the caller, rather than print them
    before, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        hydra.main(str(sources.SHIPPED), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv = before


def run_job(composed: DictConfig) -> None:
    from mdtorch.runs import job

    runtime, sweeping = HydraConfig.get().runtime, HydraConfig.get().mode == RunMode.MULTIRUN
    path = Path(runtime.output_dir)
    if runtime.cwd not in sys.path:  # users' problems live beside them, also in launched jobs
        sys.path.append(runtime.cwd)
    try:
        tree: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        if sweeping:
            _join_sweep(tree, path)
        config = RunConfig.parse(tree)
        if sweeping and config.trainer.devices > 1:
            raise InputError(
                "trainer.devices: a sweep's jobs have one process each. Use a launcher"
            )
        job.start(config, path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    except MdtorchError:
        with contextlib.suppress(OSError):
            path.rmdir()  # only if the refusal left it empty
        raise


def _join_sweep(tree: dict[str, Any], path: Path) -> None:
    logger = tree.get("logger")
    if isinstance(logger, dict):
        logger["group"] = logger.get("group") or path.parent.name
        logger["name"] = logger.get("name") or " ".join(HydraConfig.get().overrides.task)


class SweepSummary(Callback):
    """Guards an earlier sweep's directory, and gathers the jobs into one table at the end."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.root = Path(config.hydra.sweep.dir)
        if (self.root / "multirun.yaml").exists():
            # Hydra turns a callback's ordinary errors into warnings.
            raise SystemExit(
                f"error: {self.root} already holds a sweep. Choose another hydra.sweep.dir"
            )

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        paths = sorted(self.root.glob("*/config.yaml"), key=lambda p: (len(str(p)), p))
        runs = [RunDirectory(path.parent) for path in paths]
        settings = [_flatten(run.read_config()[0].as_tree()) for run in runs]
        varied = [
            key
            for key in dict.fromkeys(key for row in settings for key in row)
            if len({str(row.get(key)) for row in settings}) > 1 and not key.startswith("logger.")
        ]
        rows = []
        for run, row in zip(runs, settings, strict=True):
            overrides = " ".join(f"{key}={row[key]}" for key in varied if key in row)
            rows.append(
                {
                    "run": run.path.name,
                    "overrides": overrides,
                    "status": "unfinished",
                    **run.read_metrics(),
                }
            )
        if rows:
            RunDirectory(self.root).write_table("summary.csv", rows)
            print(f"\n{format_table([{k: row[k] for k in SHOWN if k in row} for row in rows])}")
            print(f"\nsummary: {self.root / 'summary.csv'}")


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tree.items():
        flat |= (
            _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
