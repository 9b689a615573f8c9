"""The gallery's known answers: the one table that runs, tests and benchmarks all use."""

from collections.abc import Callable
from typing import Any

from mdtorch.errors import InputError
from mdtorch.evaluation.radial import disc_value
from mdtorch.problem import Task
from mdtorch.problems import published
from mdtorch.problems.bounded_1d import bounded_1d_value
from mdtorch.problems.execution import execution_value
from mdtorch.problems.growth import growth_value
from mdtorch.problems.manufactured import manufactured_value
from mdtorch.problems.merton import merton_value
from mdtorch.problems.queues import queues_value
from mdtorch.problems.regulator import regulator_value
from mdtorch.support import ValueFunction

_MAKERS: list[Callable[..., Any]] = [
    *(bounded_1d_value, disc_value, execution_value, growth_value, manufactured_value),
    *(merton_value, queues_value, regulator_value, published.han_jentzen_e_value),
    *(published.zhou_eikonal_value, published.zhou_lqr_value),
]
# By a problem's `_target_`, the function from its arguments to its V*.
KNOWN = {f"mdtorch.problems.{one.__name__.removesuffix('_value')}": one for one in _MAKERS}


def true_value(task: Task, maker: Any = None) -> ValueFunction | None:
    """V*(t, x), by this `maker` or else the gallery's. None if it is not known."""
    arguments = dict(task.factory or {})
    target = arguments.pop("_target_", None)
    maker = maker or KNOWN.get(target)
    try:
        return maker(**arguments) if maker and target else None
    except TypeError as error:
        message = f"reference: expected a function of the problem's arguments; {error}"
        raise InputError(message) from error
