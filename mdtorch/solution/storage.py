"""Files that are written whole or not at all, and read without running any code."""

import io
import os
from pathlib import Path
from typing import Any

import torch

from mdtorch.errors import StorageError
from mdtorch.problem import Task, fingerprint
from mdtorch.solution.migration import differences_until_format_3, upgrade

FORMAT_VERSION = 5
SOLUTION_FILE = "solution.pt"


def file_in(directory: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """The file in which to save a solution. It refuses to lose one that is there."""
    file = Path(directory, SOLUTION_FILE).expanduser()
    if file.exists() and not overwrite:
        raise StorageError(f"{directory} already holds a solution. Pass overwrite=True")
    return file


def write_bytes(path: Path, content: bytes) -> None:
    """Write beside `path` and rename, so that a crash or a full disk spares the old file."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}. Earlier files are intact; "
            "free some space or choose another directory"
        ) from error


def write(path: Path, record: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **record}, buffer)
    write_bytes(path, buffer.getvalue())


def read(path: Path) -> dict[str, Any]:
    try:
        record = torch.load(path, map_location="cpu", weights_only=True)
        version = int(record["format_version"])
    except Exception as error:
        raise StorageError(
            f"cannot read {path}: it is truncated, damaged or not an mdtorch file. "
            "Use an earlier checkpoint, or a copy"
        ) from error
    require_readable(path, version)
    return upgrade(record, version)


def require_readable(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {version}, and this mdtorch reads up to version "
            f"{FORMAT_VERSION}. Upgrade mdtorch"
        )


class NewerFormatError(StorageError):
    """Unlike a damaged file, this is no reason to fall back on an earlier checkpoint."""


def require_same(task: Task, saved: dict[str, Any]) -> None:
    """Refuse a task other than the one that has this fingerprint, of any format."""
    compare = fingerprint.differences if "probes" in saved else differences_until_format_3
    fingerprint.refuse_if_any(compare(task, saved))
