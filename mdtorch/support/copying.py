"""Deep copies that reach into functions, so that later changes to their variables do not."""

import io
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack
from types import FunctionType, ModuleType
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle
from torch import Tensor
from torch.distributions import Transform

Original = TypeVar("Original")
# Nobody changes the variables of these between two calls.
LIBRARIES = sys.stdlib_module_names | {"cloudpickle", "mdtorch", "numpy", "scipy", "torch"}


class Copy(NamedTuple, Generic[Original]):
    value: Original
    is_independent: bool  # whether no change to anything else can reach it


def deep_copy(
    original: Original,
    convert: Callable[[Tensor], Tensor] = Tensor.clone,
    immutable: tuple[type, ...] = (),
) -> Copy[Original]:
    """A copy that has its own closures and global variables, with each tensor `convert`ed.

    Classes, modules and instances of the `immutable` types are shared, and one of those may say
    that it `may_change`. If something else cannot be copied, such as an open file, the result is
    the original.
    """
    buffer = io.BytesIO()
    try:
        with ExitStack() as cleanup:
            pickler = _Pickler(buffer, convert, immutable, cleanup)
            pickler.dump(original)
        buffer.seek(0)
        value = _Unpickler(buffer, pickler.set_aside).load()
    except Exception:  # the user's own objects may raise anything
        return Copy(original, is_independent=False)
    return Copy(value, pickler.is_independent)


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self,
        file: io.BytesIO,
        convert: Callable[[Tensor], Tensor],
        immutable: tuple[type, ...],
        cleanup: ExitStack,
    ) -> None:
        super().__init__(file)
        self.convert, self.immutable, self.cleanup = convert, immutable, cleanup
        self.set_aside: dict[int, tuple[Any, Any]] = {}  # each original, and what stands for it
        self.is_independent = True

    def persistent_id(self, thing: Any) -> int | None:
        """The key of an object that bypasses the pickle, or None.

        cloudpickle would give a script's class new methods in place, so classes are never pickled.
        """
        if id(thing) in self.set_aside:
            return id(thing)
        if type(thing) is Tensor:
            self.set_aside[id(thing)] = thing, self.convert(thing.detach())
        elif isinstance(thing, (type, ModuleType, *self.immutable)):
            self.set_aside[id(thing)] = thing, thing
            if isinstance(thing, self.immutable):
                self.is_independent &= not getattr(thing, "may_change", False)
            else:
                self.is_independent &= _is_library(thing)
        else:
            return None
        return id(thing)

    def reducer_override(self, thing: Any) -> Any:
        """cloudpickle's reduction, which here copies the functions of the user's modules too."""
        if isinstance(thing, Transform) and isinstance(thing._inv, Transform):
            return getattr, (
                thing.inv,
                "inv",
            )  # torch's own pickle forgets what it is the inverse of
        if callable(thing) and not isinstance(thing, type) and not _is_library(thing):
            if isinstance(thing, FunctionType):
                self._copy_functions_of(sys.modules.get(thing.__module__))
            else:  # it may be pickled by its name, as a cached function is
                self.is_independent = False
        return super().reducer_override(thing)

    def _copy_functions_of(self, module: ModuleType | None) -> None:
        if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.cleanup.callback(cloudpickle.unregister_pickle_by_value, module)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, set_aside: dict[int, tuple[Any, Any]]) -> None:
        super().__init__(file)
        self.set_aside = set_aside

    def persistent_load(self, key: int) -> Any:
        return self.set_aside[key][1]


def _is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return (name or type(thing).__module__).partition(".")[0] in LIBRARIES
