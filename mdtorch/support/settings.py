"""Frozen dataclasses of settings, built from what a user gave."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from mdtorch.support import checks

Settings = TypeVar("Settings")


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
