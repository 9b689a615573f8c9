"""Checks on users' arguments. Each returns the cleaned value, or says what was wrong with it."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.support.memory import require_memory

MAX_DIM = 4096
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> float:
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and math.isfinite(value) and above < value and at_least <= value <= at_most:
        return float(value)
    bounds = {"above": above, "at least": at_least, "at most": at_most}
    limits = [f"{word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound)]
    expected = ", ".join(["a finite number", *limits])
    hint = ". Write it as in -1234.5, with no comma or unit" if isinstance(value, str) else ""
    raise InputError(f"{name}: expected {expected}; got {value!r}{hint}")


def integer(name: str, value: Any, *, at_least: int = 1, at_most: int = 10**12) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and at_least <= value <= at_most and value == int(value):
        return int(value)
    expected = f"a whole number from {at_least} to {at_most:,}"
    raise InputError(f"{name}: expected {expected}; got {value!r}")


def dimension(name: str, value: Any) -> int:
    return integer(name, value, at_most=MAX_DIM)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name}: expected true or false; got {value!r}")
    return value


def option(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f". Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{name}: expected one of {', '.join(choices)}; got {value!r}{hint}")


def array(name: str, value: Any, *shape: int | str, finite: bool = True) -> Tensor:
    """A float64 tensor. A letter in `shape` stands for any positive length."""
    expected = f"{name}: expected {'finite ' * finite}numbers of shape {describe(shape)}"
    tensor = as_tensor(value, expected).detach().cpu().double().clone()
    sizes = zip(tensor.shape, shape, strict=False)
    fit = (size > 0 if isinstance(want, str) else size == want for size, want in sizes)
    fits = tensor.ndim == len(shape) and all(fit)
    if not fits:
        empty = ", which is empty" if tensor.numel() == 0 else ""
        raise InputError(f"{expected}; got shape {describe(tensor.shape)}{empty}")
    if (bad := ~tensor.isfinite() if finite else tensor.isnan()).any():
        raise InputError(f"{expected}; got {tensor[bad][0].item()} among them")
    return tensor


def as_tensor(value: Any, expected: str) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if isinstance(value, range):  # it takes no memory until it is an array
        require_memory(48 * len(value), f"{expected}, and {value}", "Give fewer")
    try:
        given = np.asarray(value)
        return torch.from_numpy(given.astype("f4" if given.dtype == "f4" else "f8", order="C"))
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}; got {value!r}") from error


def bounds(low: Any, high: Any) -> tuple[Tensor, Tensor]:
    """The corners of a box that is not empty. A side may be infinite, or one number for all."""
    given = [as_tensor(side, "low, high: expected numbers") for side in (low, high)]
    count = max(1, *(side.numel() for side in given))
    low, high = (side if side.ndim else side.expand(count) for side in given)
    lower = array("low", low, "d", finite=False)
    upper = array("high", high, dimension("the length of low", len(lower)), finite=False)
    if not (lower < upper).all():
        raise InputError(
            "low, high: expected low < high in every coordinate, or the box is empty; "
            f"got low={lower.tolist()} and high={upper.tolist()}"
        )
    return lower, upper


def names(name: str, value: Any, count: int, letter: str) -> list[str]:
    """One for each coordinate. The default is the letter with a subscript."""
    if value is None:
        return [letter + str(k + 1).translate(SUBSCRIPTS) * (count > 1) for k in range(count)]
    given = [value] if isinstance(value, str) or not isinstance(value, Collection) else list(value)
    if not all(isinstance(one, str) for one in given) or not len({*given}) == len(given) == count:
        raise InputError(f"{name}: expected {count} different strings; got {value!r}")
    return [str(one) for one in given]


def describe(shape: Collection[int | str]) -> str:
    return f"({', '.join(map(str, shape))}{',' if len(shape) == 1 else ''})"
