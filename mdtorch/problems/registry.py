"""The problems that a saved run may name, and so have rebuilt, without being trusted."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from mdtorch.problem import Problem

Arguments = ParamSpec("Arguments")
GALLERY: dict[str, Callable[..., Problem]] = {}


def gallery(factory: Callable[Arguments, Problem]) -> Callable[Arguments, Problem]:
    """Register a problem, and have each instance remember the arguments that built it."""
    target = f"mdtorch.problems.{factory.__name__}"

    @functools.wraps(factory)
    def build(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Problem:
        problem = factory(*args, **kwargs)
        call = inspect.signature(factory).bind(*args, **kwargs)
        call.apply_defaults()
        problem.factory = {"_target_": target, **{k: _plain(v) for k, v in call.arguments.items()}}
        return problem

    GALLERY[target] = build
    return build


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
