"""What each side of a box does, from the words that its user gave."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains.base import KINDS
from mdtorch.errors import InputError
from mdtorch.support import checks


def read_sides(boundary: Any, limits: Tensor) -> dict[str, Tensor]:
    """For each kind, a low and a high row that say which finite sides are of that kind."""
    finite, dim = limits.isfinite(), limits.shape[1]
    if isinstance(boundary, str):
        # One word speaks of the finite sides alone, so it leaves a whole line as it is.
        checks.option("boundary", boundary, KINDS)
        if boundary != "exit" and not finite.any():
            raise InputError(f"boundary: {boundary!r} needs a finite side. Give one, or drop it")
        boundary = [boundary if has_side else "exit" for has_side in finite.any(0).tolist()]
    if not isinstance(boundary, Sequence) or len(boundary) != dim:
        raise InputError(
            f"boundary: expected one word, or a list with a word or a (low, high) pair for each "
            f"of the {dim} axes; got {boundary!r}"
        )
    pairs = [_pair(given, axis, bool(finite[:, axis].all())) for axis, given in enumerate(boundary)]
    words = np.array(pairs).T
    return {kind: finite & torch.from_numpy(words == kind) for kind in KINDS}


def _pair(given: Any, axis: int, closed: bool) -> list[str]:
    pair = [given, given] if isinstance(given, str) else given
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(f"boundary[{axis}]: expected a word or a (low, high) pair; got {given!r}")
    words = [checks.option(f"boundary[{axis}]", word, KINDS) for word in pair]
    if "periodic" in words and not closed:
        raise InputError(
            f"boundary: axis {axis} is periodic, but has an infinite side. Give it finite ends, "
            "one period apart, or list another word for it"
        )
    if words.count("periodic") == 1:
        raise InputError(
            f"boundary[{axis}]: a periodic axis joins its two sides, so both are 'periodic'; "
            f"got {given!r}"
        )
    return words
