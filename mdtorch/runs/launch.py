"""Hands the command line to Hydra, for one run or a sweep."""

import contextlib
import os
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mdtorch.errors import InputError, MdtorchError
from mdtorch.runs import sources
from mdtorch.runs.config import RunConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.progress import Interrupted
from mdtorch.runs.sweep import Abort, SweepSummary
from mdtorch.solvers.parts import OWN_PARTS

PART_KEY = re.compile(rf"^\+?(?=solver\.({'|'.join(OWN_PARTS)})\.)")


def launch(arguments: list[str], config_dir: str | None) -> None:
    sources.search_first(config_dir)
    SweepSummary.root, launch_id = None, uuid.uuid4().hex[:6]
    OmegaConf.register_new_resolver("launch_id", lambda: launch_id, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise errors to the caller, rather than print them
    before, sys.argv = sys.argv, [sys.argv[0], *map(_adding_to_parts, arguments)]
    try:
        hydra.main(str(sources.SHIPPED), "config", version_base="1.3")(run_job)()
    except Abort as abort:
        raise abort.args[0] from None
    except RuntimeError as error:  # a launcher's, when it has lost a job
        if SweepSummary.root is None:
            raise
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise MdtorchError(
            f"the launcher lost a job ({reason}), and others may still be running. summary.csv "
            "lists them so far, and resume=JOB_DIR continues one"
        ) from None
    finally:
        sys.argv = before
        failures = SweepSummary.write()  # Hydra would not call for it after a job raised
    if failures:
        raise MdtorchError(f"{failures} of the sweep's jobs did not finish; summary.csv says why")


def _adding_to_parts(override: str) -> str:
    """The override, which may add a key if that belongs to a part of its user's own.

    No shipped file can list such keys, and Hydra would refuse them.
    """
    return PART_KEY.sub("++", override)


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
        if sweeping and config.trainer.processes > 1:
            raise InputError(
                "trainer.devices, trainer.num_nodes: each job of a sweep has one process. Use a "
                "launcher"
            )
        # A scheduler may start a sweep's job again after stopping it.
        begin = job.start_or_resume if sweeping else job.start
        begin(config, path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
        if job.is_a_launched_worker(config):
            with contextlib.suppress(OSError):
                path.rmdir()  # Hydra made one for it too, which is empty unless it is the first's.
    except Exception as error:
        if not sweeping and not isinstance(error, MdtorchError | OmegaConfBaseException):
            raise
        if not sweeping or isinstance(error, Interrupted):
            with contextlib.suppress(OSError):
                path.rmdir()  # only if the refusal left it empty
            raise Abort(error) from None
        # Hydra might drop the other jobs if this one raised, so the failure goes on record.
        print(f"job {path.name} failed: {error}", file=sys.stderr)
        directory = RunDirectory(path)
        if not directory.metrics_file.exists():
            directory.write_metrics("failed", {"reason": str(error)})


def _join_sweep(tree: dict[str, Any], path: Path) -> None:
    logger = tree.get("logger")
    if isinstance(logger, dict) and logger.get("kind") == "wandb":
        logger["group"] = logger.get("group") or path.parent.name
        logger["name"] = logger.get("name") or " ".join(HydraConfig.get().overrides.task)
