"""The process that talks to wandb. It runs as a script, so that it need not import torch.

It reads lines of JSON, each with a method of `Uploader` and its arguments. At their end it closes
the run, and prints where that is. Before then it prints `STOP` if the run is to stop.
"""

import atexit
import gc
import json
import os
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

STOP = b"stop\n"
STANDARD_OUTPUT = 1  # which `sys.stdout` is not, while wandb may print


class Uploader:
    def __init__(self) -> None:
        self.run: Any = None
        self.places: list[str] = []
        self.parent = os.getppid()

    def start(self, config: dict[str, Any], directory: str, run_id: str, argv: list[str]) -> None:
        import wandb

        sys.argv, self.directory, modes = argv, Path(directory), ["offline"]
        os.environ.setdefault("WANDB_PROGRAM", argv[0])
        with self._guard("could not read its login"):
            modes = _modes(config["logger"]["mode"])
        for mode in modes:
            with self._guard(f"could not start {mode}"):
                self._init(config, run_id, mode)
                break
            with self._guard("could not reset"):
                wandb.teardown()  # or the failed start would keep the run's id

    def log(self, metrics: dict[str, float]) -> None:
        if self.run is not None:
            with self._guard("stopped"):
                self.run.log(metrics)

    def publish(
        self, metrics: dict[str, Any], figures: list[str], tables: dict[str, list[dict[str, Any]]]
    ) -> None:
        if self.run is None:
            return
        import wandb

        with self._guard("stopped"):
            self.run.summary.update(metrics)
            media: dict[str, Any] = {f"figures/{Path(f).stem}": wandb.Image(f) for f in figures}
            for name, rows in tables.items():
                columns: list[Any] = list(rows[0])
                cells = [list(map(row.get, columns)) for row in rows]
                media[f"tables/{name}"] = wandb.Table(columns, cells)
            self.run.log(media)

    def finish(self, failed: bool) -> None:
        run, self.run = self.run, None
        if run is None or run.disabled:
            return
        # Each time that a run is resumed offline it gets another folder.
        folders = sorted(self.directory.glob("wandb/offline-run-*"))
        unsent = [folder for folder in folders if not any(folder.glob("*.synced"))]
        self.places = [] if run.offline else [run.url]
        if unsent:
            self.places.append(f"offline; upload with `{_sync(unsent)}`")
        rest = _sync([Path(run.dir).parent], *["--include-online"] * (not run.offline))
        with self._guard("did not finish its upload", f"Send the rest with `{rest}`"):
            run.finish(exit_code=int(failed))

    def _init(self, config: dict[str, Any], run_id: str, mode: Any) -> None:
        import wandb

        logger, own = config["logger"], wandb.setup().settings
        self.run = wandb.init(
            id=run_id,
            resume="allow",
            project=logger["project"] or own.project or "mdtorch",
            entity=logger["entity"],
            name=logger["name"] or own.run_name or self.directory.name,
            group=logger["group"],
            dir=str(self.directory),
            config=config,
            mode=mode,
            settings=wandb.Settings(
                init_timeout=logger["timeout"],
                finish_timeout=logger["timeout"],
                finish_timeout_raises=True,
                console="off",
                silent=True,
                disable_git=True,
                program=os.environ["WANDB_PROGRAM"],
                stop_fn=self._stop,
                x_stats_pid=self.parent,
                x_disable_stats=mode != "online",
                x_disable_meta=mode != "online",
            ),
        )
        # A resumed run repeats its last iterations, which wandb's own step would refuse.
        self.run.define_metric("*", step_metric="iteration")
        self.run.define_metric("cost", step_metric="transitions")

    def _stop(self) -> None:
        """wandb's Stop button asks the run to stop. On Windows a signal would kill it unsaved."""
        _tell_the_run(STOP)

    @contextmanager
    def _guard(self, what: str, remedy: str = "The run goes on") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = (str(error).splitlines() or [type(error).__name__])[0]
            print(f"warning: wandb {what} ({reason}). {remedy}", file=sys.stderr)
            self.finish(failed=False)


def _tell_the_run(message: bytes) -> None:
    with suppress(OSError):  # it has gone
        os.write(STANDARD_OUTPUT, message)


def _sync(folders: list[Path], *options: str) -> str:
    return shlex.join(["wandb", "sync", *options, *(str(one.resolve()) for one in folders)])


def _modes(wanted: str) -> list[str]:
    """The modes to try, in order. Online is never tried without a key, as wandb would prompt."""
    import wandb
    from wandb.sdk.lib import wbauth

    own = wandb.setup().settings
    mode = own.mode if wanted == "auto" else wanted
    if mode in ("offline", "dryrun", "disabled"):
        return ["disabled" if mode == "disabled" else "offline"]
    if wbauth.authenticate_session(host=own.base_url, source="mdtorch", prompt=False):
        return ["online", "offline"]
    if wanted == "online":
        advice = "not logged in to wandb, so tracking offline. Run `wandb login`"
        print(f"warning: {advice}", file=sys.stderr)
    return ["offline"]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to all; the run decides
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    atexit.register(gc.freeze)  # the run waits for this process, whose last collection is slow
    uploader = Uploader()
    with redirect_stdout(sys.stderr):
        for line in sys.stdin:
            if line.endswith("\n"):  # or the run was killed while it wrote
                method, arguments = json.loads(line)
                getattr(uploader, method)(*arguments)
        uploader.finish(failed=True)
    _tell_the_run(", and ".join(uploader.places).encode())


if __name__ == "__main__":
    main()
