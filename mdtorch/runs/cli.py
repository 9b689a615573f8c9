"""The `mdtorch` command."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from mdtorch import collector
from mdtorch.errors import InputError, MdtorchError
from mdtorch.runs.signals import Terminated, sigterm_raises
from mdtorch.support import checks

NOISE = ("See https://", "Config search path", "Set the environment", "full_key:", "object_type=")


def main(arguments: list[str] | None = None) -> int:
    """Returns the exit code: 2 for bad input, 1 for a failed run, 128 + n after signal n."""
    if arguments is None:  # the process is ours, and torch's objects make full collections slow
        gc.freeze()
        gc.set_threshold(collector.THRESHOLD)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a redirected one on Windows has no ∇ or ≤
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with sigterm_raises():
            _dispatch(sys.argv[1:] if arguments is None else arguments)
    except (KeyboardInterrupt, Terminated) as stop:
        number = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        print(f"error: stopped by {number.name}", file=sys.stderr)
        return 128 + number
    except (MdtorchError, HydraException, OmegaConfBaseException, OSError) as error:
        cause = _own_cause(error)
        print(f"error: {_explain(cause)}", file=sys.stderr)
        failed = isinstance(cause, MdtorchError | OSError) and not isinstance(cause, InputError)
        return getattr(cause, "exit_code", 1 if failed else 2)
    return 0


def _dispatch(arguments: list[str]) -> None:
    from mdtorch.runs import commands, job, jobs, launch  # quicker once `main` has frozen the rest

    worker = jobs.WORKER_RUN in os.environ and os.environ.get("LOCAL_RANK", "0") != "0"
    if worker or {"--trust", "trust=true"} & {argument.lower() for argument in arguments}:
        sys.path.append(os.getcwd())  # not otherwise: it may be someone else's run directory
    if worker:
        job.work(os.environ[jobs.WORKER_RUN])
    elif arguments and arguments[0] in commands.NAMES:
        commands.run(arguments)
    elif any(argument.startswith("resume=") for argument in arguments):
        _resume(arguments)
    else:
        if arguments and arguments[0].isalpha():
            checks.option("command", arguments[0], [*commands.NAMES, "key=value"])
        parser = argparse.ArgumentParser("mdtorch", add_help=False, allow_abbrev=False)
        parser.add_argument("--config-dir", "-cd", "--config-path", "-cp")
        options, rest = parser.parse_known_args(arguments)
        launch.launch(rest, options.config_dir)


def _resume(arguments: list[str]) -> None:
    from mdtorch.runs import job

    given = dict(argument.partition("=")[::2] for argument in arguments)
    path, trust = given.pop("resume"), given.pop("trust", "false").lower()
    if given:
        raise InputError(
            f"resume continues a run with its own settings, so it cannot take {', '.join(given)}. "
            "Drop that, or start a new run"
        )
    job.resume(path, trusted=checks.option("trust", trust, ("true", "false")) == "true")


def _own_cause(error: BaseException) -> BaseException:
    """Hydra wraps errors; ours inside says it better."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, MdtorchError):
        cause = cause.__cause__ or cause.__context__
    return cause or error


def _explain(error: BaseException) -> str:
    if isinstance(error, MdtorchError):
        return str(error)
    text = str(error).split("Config search path")[0]
    if text.startswith("Ambiguous value"):
        return f"{text.splitlines()[0]}. Write decimals with a point, or add --multirun to sweep"
    if text.startswith("Could not override") and "To append" in text:
        return f"{text.splitlines()[0]} There is no such key or group; `--cfg job` lists them"
    lines = [line.strip() for line in text.splitlines()]
    return " ".join(line for line in lines if line and not line.startswith(NOISE))
