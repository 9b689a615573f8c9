"""Sends a run to wandb, and never lets wandb stop or hold up the run."""

import netrc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from mdtorch.runs.config import RunConfig


class Tracker:
    """With `logger=csv` this does nothing, since every run writes its history and metrics."""

    def __init__(self, config: RunConfig, directory: Path, run_id: str) -> None:
        self.run: Any = None
        if config.logger.kind != "wandb":
            return
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        os.environ.setdefault("WANDB_SILENT", "true")
        import wandb

        for mode in _modes(config.logger.mode):
            with self._guard(f"could not start {mode}"):
                self._start(config, directory, run_id, mode)
                break
            with self._guard("could not reset"):
                wandb.teardown()  # or the failed start would keep the run's id

    @property
    def location(self) -> str | None:
        if self.run is None or self.run.disabled:
            return None
        return (
            f"offline; upload with `wandb sync {Path(self.run.dir).parent}`"
            if self.run.offline
            else self.run.url
        )

    def log(self, step: int, metrics: dict[str, float]) -> None:
        if self.run is not None:
            with self._guard("stopped"):
                self.run.log({"iteration": step, **metrics})

    def publish(
        self, metrics: dict[str, Any], figures: list[Path], tables: dict[str, list[dict[str, Any]]]
    ) -> None:
        if self.run is None:
            return
        import wandb

        with self._guard("stopped"):
            self.run.summary.update(metrics)
            media: dict[str, Any] = {
                f"figures/{file.stem}": wandb.Image(str(file)) for file in figures
            }
            for name, rows in tables.items():
                columns: list[Any] = list(rows[0])
                media[f"tables/{name}"] = wandb.Table(
                    columns, [list(map(row.get, columns)) for row in rows]
                )
            self.run.log(media)

    def finish(self, failed: bool) -> None:
        run, self.run = self.run, None
        if run is not None:
            with self._guard("did not finish"):
                run.finish(exit_code=int(failed))

    def _start(self, config: RunConfig, directory: Path, run_id: str, mode: Any) -> None:
        import wandb

        logger = config.logger
        self.run = wandb.init(
            id=run_id,
            resume="allow" if mode == "online" else None,
            reinit="create_new",
            project=logger.project,
            entity=logger.entity,
            name=logger.name or directory.name,
            group=logger.group,
            dir=str(directory),
            config=config.as_tree(),
            mode=mode,
            settings=wandb.Settings(
                init_timeout=logger.timeout,
                finish_timeout=logger.timeout,
                console="off",
                silent=True,
                disable_git=True,
                x_disable_stats=mode != "online",
                x_disable_meta=mode != "online",
            ),
        )
        # A resumed run repeats its last iterations, which wandb's own step would refuse.
        self.run.define_metric("*", step_metric="iteration")
        self.run.define_metric("cost", step_metric="transitions")

    @contextmanager
    def _guard(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = (str(error).splitlines() or [type(error).__name__])[0]
            print(f"warning: wandb {what} ({reason}). The run goes on", file=sys.stderr)
            self.finish(failed=False)


def _modes(wanted: str) -> list[str]:
    """The modes to try, in order. Online is never tried without a key, as wandb would prompt."""
    setting = os.environ.get("WANDB_MODE", "online") if wanted == "auto" else wanted
    if setting in ("offline", "dryrun", "disabled"):
        return ["disabled" if setting == "disabled" else "offline"]
    if _logged_in():
        return ["online", "offline"]
    if wanted == "online":
        print(
            "warning: not logged in to wandb, so tracking offline. Run `wandb login`",
            file=sys.stderr,
        )
    return ["offline"]


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False
