"""A solved problem that takes over where another ends, so that its V is the other's final cost."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem.task import Task


@runtime_checkable
class Solved(Protocol):
    """What a problem needs of a `Solution`."""

    problem: Task

    def continuation_value(self, x: Tensor) -> Tensor: ...

    def require_continuable(self) -> None: ...

    def is_solved_at(self, x: Tensor) -> Tensor: ...


class Continuation(NamedTuple):
    """A solution, and the kind of end after which it takes over."""

    solution: Solved
    after: Literal["horizon", "exit", "stop"]


def continuations(terminal: Any, leaving: Any, stop: Any, opposed: Any) -> list[Continuation]:
    """The solutions among the final costs, also where one is another's default."""

    def first_given(*costs: Any) -> Any:
        return next((cost for cost in costs if cost is not None), None)

    candidates = [
        Continuation(first_given(terminal, stop, opposed), "horizon"),
        Continuation(first_given(leaving, terminal, stop, opposed), "exit"),
        Continuation(stop, "stop"),
        Continuation(opposed, "stop"),
    ]
    return [one for one in candidates if isinstance(one.solution, Solved)]


def as_final_cost(name: str, task: Task, solution: Solved) -> Callable[..., Tensor]:
    """The solution's V at t = 0, as a function of x or of (t, x)."""
    solution.require_continuable()
    solved = solution.problem
    if solved.domain.dim != task.domain.dim:
        raise InputError(
            f"{name}: expected a solution with {task.domain.dim} coordinates; got one with "
            f"{solved.domain.dim}. Give a function that calls its continuation_value(x) instead"
        )
    if solved.stakes != task.stakes:
        raise InputError(
            f"{name}: this solution's V is a {solved.stakes}. Write both problems with "
            f"{solved.stakes}s, or give a function that negates its continuation_value(x)"
        )
    return lambda *points: solution.continuation_value(points[-1])
