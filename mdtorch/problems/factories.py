"""Problems as plain data: `{"_target_": "module.function", argument: value, ...}`."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ParamSpec

from mdtorch.errors import InputError, MdtorchError
from mdtorch.problem import Problem, Task
from mdtorch.support import checks, with_autograd

Arguments = ParamSpec("Arguments")
Positive = Annotated[float, functools.partial(checks.number, above=0)]
NonNegative = Annotated[float, functools.partial(checks.number, at_least=0)]
Real = Annotated[float, checks.number]
Dimension = Annotated[int, checks.dimension]
DIRECTIVES = "_target_", "_partial_", "_recursive_", "_convert_"  # containers are always plain
GALLERY: dict[str, Callable[..., Problem]] = {}


def gallery(factory: Callable[Arguments, Problem]) -> Callable[Arguments, Problem]:
    """Register a problem. Its annotations check its arguments, and each instance remembers them."""
    target = f"mdtorch.problems.{factory.__name__}"

    @functools.wraps(factory)
    @with_autograd
    def build(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Problem:
        call = inspect.signature(factory).bind(*args, **kwargs)
        call.apply_defaults()
        for name, value in call.arguments.items():
            for check in getattr(factory.__annotations__[name], "__metadata__", ()):
                call.arguments[name] = check(name, value)
        problem = factory(*call.args, **call.kwargs)
        problem.factory = {"_target_": target, **{k: plain(v) for k, v in call.arguments.items()}}
        return problem

    GALLERY[target] = build
    return build


def plain(value: Any) -> Any:
    """The same value in dictionaries, lists and Python's own numbers, which a file can hold."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def build(factory: Any, *, trusted: bool) -> Task:
    """The task that a factory makes."""
    return as_task(call(factory, trusted=trusted), factory)


def call(factory: Any, *, trusted: bool) -> Any:
    """What a factory returns. It is code, so an untrusted one may name the gallery alone."""
    if not isinstance(factory, dict) or "_target_" not in factory:
        raise InputError("problem: expected a `_target_` that names a function which builds it")
    foreign = [target for target in targets(factory) if target not in GALLERY]
    if foreign and not trusted:
        raise InputError(
            f"this run's problem is built by {foreign[0]!r}, which is not part of mdtorch. If "
            "you trust the run, let that be imported: --trust, trust=true when resuming, or "
            "trust=True in Python, where you can also pass problem=..."
        )
    return instantiate(factory)


def as_task(made: Any, factory: dict[str, Any]) -> Task:
    """What a factory has `made`, which has to be a task, and now remembers that factory."""
    if not isinstance(made, Task):
        target, got = factory["_target_"], type(made).__name__
        raise InputError(f"problem: expected {target} to return a Problem; got {got}")
    is_ours = all(target in GALLERY for target in targets(factory))
    made.factory = {**(made.factory or {}), **factory} if is_ours else factory
    return made


def locate(target: Any) -> Any:
    """The function, class or method with this dotted name."""
    try:
        return GALLERY.get(target) or pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot import {target!r}: {error}. Check its spelling, and that its module is "
            "installed or in the working directory"
        ) from error


def targets(node: Any) -> list[str]:
    """All that would be imported to instantiate a node."""
    if isinstance(node, list | tuple):
        return [target for item in node for target in targets(item)]
    if not isinstance(node, dict):
        return []
    own = [str(node["_target_"])] if "_target_" in node else []
    return own + targets(list(node.values()))


def instantiate(node: Any) -> Any:
    """What a node stands for, under the rules of Hydra's `instantiate`."""
    if isinstance(node, list):
        return [instantiate(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        return {key: instantiate(value) for key, value in node.items()}
    given = {key: value for key, value in node.items() if key not in DIRECTIVES}
    arguments = instantiate(given) if node.get("_recursive_", True) else given
    positional = arguments.pop("_args_", [])
    target, function = node["_target_"], locate(node["_target_"])
    if node.get("_partial_"):
        return functools.partial(function, *positional, **arguments)
    _require_known(target, function, arguments)
    try:
        return function(*positional, **arguments)
    except MdtorchError:
        raise
    except Exception as error:
        raise InputError(f"{target} raised {type(error).__name__}: {error}") from error


def _require_known(target: str, function: Any, arguments: dict[str, Any]) -> None:
    """Refuse a misspelt argument, with a hint."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # a built-in function has no signature
        return
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in arguments:
            checks.option(f"argument of {target}", key, parameters)
