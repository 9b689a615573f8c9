"""The table at the end of a sweep."""

from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, read_write

from mdtorch.errors import StorageError
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.report import format_table

REQUEUES = 3  # of a job that runs out of time
SHOWN = ["run", "overrides", "status", "solve_seconds", "cost"]
SHOWN += ["error/value", "estimated_error/value", "verdict/ok"]


class Abort(BaseException):
    """Carries an error out through Hydra, which would print an `Exception`, or only warn of it."""


class SweepSummary(Callback):
    """Guards an earlier sweep's directory, and gathers the jobs into one table at the end."""

    root: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        root = Path(config.hydra.sweep.dir)
        if (root / "multirun.yaml").exists():
            message = f"{root} already holds a sweep. Choose another hydra.sweep.dir"
            raise Abort(StorageError(message))
        SweepSummary.root, launcher = root, config.hydra.launcher
        asked = any("max_num_timeout" in given for given in config.hydra.overrides.hydra)
        if launcher.get("max_num_timeout") == 0 and not asked:  # Slurm's would never requeue
            with read_write(launcher):
                launcher.max_num_timeout = REQUEUES

    @classmethod
    def write(cls) -> int:
        """Write the table, if a sweep began, and return how many jobs did not finish."""
        if (root := cls.root) is None:
            return 0
        files = [*root.glob("*/config.yaml"), *root.glob("*/metrics.json")]
        paths = sorted({file.parent for file in files}, key=lambda path: (len(path.name), path))
        runs = [RunDirectory(path) for path in paths]
        settings = [_settings(run) for run in runs]
        keys = dict.fromkeys(k for row in settings for k in row if not k.startswith("logger."))
        varied = [key for key in keys if len({str(row[key]) for row in settings if key in row}) > 1]
        rows = []
        for run, row in zip(runs, settings, strict=True):
            overrides = " ".join(f"{key}={row[key]}" for key in varied if key in row)
            begun = {"run": run.path.name, "overrides": overrides, "status": "unfinished"}
            rows.append(begun | run.read_metrics())
        if rows:
            RunDirectory(root).write_table("summary.csv", rows)
            shown = [{key: row[key] for key in SHOWN if key in row} for row in rows]
            print(f"\n{format_table(shown)}")
            print(f"\nsummary: {root / 'summary.csv'}")
        return sum(row["status"] != "finished" for row in rows)


def _settings(run: RunDirectory) -> dict[str, Any]:
    try:
        return _flatten(run.read_config()[0].as_tree())
    except StorageError:  # it was refused, or has only just begun
        return {}


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        nested = isinstance(value, dict)
        flat |= _flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat
