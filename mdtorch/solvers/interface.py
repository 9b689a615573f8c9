"""What every solver is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

from mdtorch.errors import DivergedError, InputError
from mdtorch.networks import MakeNetwork
from mdtorch.preparation.infinite_gain import WEAK_PENALTY
from mdtorch.problem import Problem, Task
from mdtorch.solution import Solution, Verdict
from mdtorch.support import caps
from mdtorch.training import Context

Settings = TypeVar("Settings")
EFFORTS = 1, 2, 4  # The work that is done by the end of each attempt, over that of the first.


@dataclass(frozen=True)
class Attempt:
    """A solution, and all that its solver needs to go on from it.

    Attributes:
        is_provisional: whether it stopped short of the usual work, to see if that is enough.
        state: the solver's own.
    """

    solution: Solution
    is_provisional: bool = False
    state: Any = None


class Solver(ABC, Generic[Settings]):
    """A plan to solve one task. Making it derives the open settings, and refuses a bad request.

    It makes a first attempt, and then more on demand. Nothing in it changes between them.
    """

    name: ClassVar[str]
    settings_type: type[Settings]
    terms: ClassVar[frozenset[str]] = frozenset()  # those of `Task.terms` that it supports
    takes_initial: ClassVar[bool] = False
    usual_error: ClassVar[float] = math.inf  # Beyond this, an ok answer is still worth more work.

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        task.require_terms(self.terms, self.name)
        if context.initial is not None and not self.takes_initial:
            raise InputError(f"initial: {self.name} takes none. Drop it, or use galerkin or fdm")
        self.settings = settings
        self._may_be_infinite = task.adversary_is_unbounded
        self._searches: dict[str, bool] = {}  # whether each has ever run out of rounds
        with self._at_work():
            self.prepare(task, context)

    @abstractmethod
    def prepare(self, task: Task, context: Context) -> None:
        """Do all that comes before the first iteration."""

    @abstractmethod
    def derived(self) -> dict[str, Any]:
        """The values of the settings that depend on the problem, by name."""

    @abstractmethod
    def _first_attempt(self, context: Context) -> Attempt: ...

    @abstractmethod
    def _next_attempt(
        self, context: Context, last: Attempt, verdict: Verdict
    ) -> Attempt | None: ...

    @staticmethod
    @abstractmethod
    def restore(task: Task, state: dict[str, Any], network: MakeNetwork | None) -> Solution:
        """The solution whose `state` this is. `network` builds any module of its user's own."""

    def first_attempt(self, context: Context) -> Attempt:
        """The solution as planned, or from a checkpoint the one that was then in hand."""
        with self._at_work():
            return self._accounted_for(self._first_attempt(context))

    def next_attempt(self, context: Context, last: Attempt, verdict: Verdict) -> Attempt | None:
        """A better solution than the `last`, which got this verdict; or None if it has no more."""
        with self._at_work():
            attempt = self._next_attempt(context, last, verdict)
        return attempt and self._accounted_for(attempt)

    def solve(self, context: Context) -> Solution:
        return self.first_attempt(context).solution

    def for_nearby(self, task: Task, last: Solution, context: Context, is_close: bool) -> Self:
        """A plan for a changed task, with what still serves of this one and of its `last` solution.

        It `is_close` if the change is too small to be worth another initial guess.
        """
        return type(self)(task, self.settings, context)

    def with_effort(self, effort: float) -> Self:
        """The same plan with a share of its resolution or of its iterations, if it can do less."""
        return self

    @property
    def chosen(self) -> dict[str, Any]:
        """Its settings as plain values, with those that it derived for the ones left open."""
        names = [field.name for field in fields(self.settings)]  # type: ignore[arg-type]
        return {name: _plain(getattr(self.settings, name)) for name in names} | self.derived()

    @contextmanager
    def _at_work(self) -> Iterator[None]:
        """A context that notes which searches run out, and says why a game may have diverged."""
        try:
            with caps.recorded(self._searches):
                yield
        except DivergedError as error:
            if self._may_be_infinite:
                error.args = (f"{str(error).rstrip('.')}. {WEAK_PENALTY}",)
            raise

    def _accounted_for(self, attempt: Attempt) -> Attempt:
        capped = ", ".join(search for search, ran_out in self._searches.items() if ran_out)
        attempt.solution.diagnostics["capped"] = capped or "no search"
        attempt.solution.pinned()
        return attempt


def efforts_from(done: int, planned: int, *, is_fixed: bool) -> list[int]:
    """The attempts that remain after so many iterations, as multiples of the `planned` ones."""
    allowed = EFFORTS[:1] if is_fixed else EFFORTS
    return [effort for effort in allowed if effort * planned >= done or effort == allowed[-1]]


def require_model(task: Task) -> Problem:
    """The task, which has to be a `Problem`."""
    if not isinstance(task, Problem):
        raise InputError(
            f"problem: expected a Problem; got {type(task).__name__}. "
            "Use td or tabular without a model"
        )
    return task


def _plain(setting: Any) -> Any:
    """The setting itself, or the name of an object of its user's."""
    if isinstance(setting, str | int | float | list | tuple | None):
        return setting
    return getattr(setting, "__name__", type(setting).__name__)
