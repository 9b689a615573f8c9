"""What every solver is, and the circumstances in which it runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Equation
from mdtorch.errors import InputError
from mdtorch.preparation.guess import Guess, admitted
from mdtorch.problem import Problem, Task
from mdtorch.solution import Solution
from mdtorch.support import assign, caps, checks

Metrics = dict[str, float]
Snapshot = Callable[[], dict[str, Any]] | None
Settings = TypeVar("Settings")
GIVEN = "the solution that was given"
EFFORTS = (1, 2, 4)  # the work done by the end of each attempt, over that of the first


class Monitor:
    """Listens to a solver. This one ignores everything; the command line's tracks and saves."""

    def report(self, step: int, total: int, metrics: Metrics, snapshot: Snapshot) -> None:
        """Called after each step. `snapshot()` returns a checkpoint of that moment."""

    def diverged(self, step: int, last_sound: Snapshot) -> None:
        """Called before a solver raises `DivergedError`, with the state to keep."""

    def aside(self) -> AbstractContextManager[None]:
        """Encloses work between two attempts, which is not the solver's."""
        return nullcontext()


@dataclass(frozen=True)
class Context:
    """A solve's seed, its hardware, who listens, and where it resumes or starts from."""

    seed: int = 0
    accelerator: str = "cpu"
    devices: int = 1
    monitor: Monitor = field(default_factory=Monitor)
    checkpoint: dict[str, Any] | None = None
    initial: Solution | None = None
    accuracy: float | None = None  # if its user gave one, no more than that is wanted
    checked: bool = False  # whether each attempt gets a verdict, and may be followed by another

    def __post_init__(self) -> None:
        assign(self, seed=checks.integer("seed", self.seed, at_least=0, at_most=2**63))
        assign(self, devices=checks.integer("devices", self.devices, at_most=256))
        checks.option("accelerator", self.accelerator, ("cpu", "cuda"))
        if self.accelerator == "cuda" and (found := torch.cuda.device_count()) < self.devices:
            raise InputError(f"accelerator: {found} CUDA devices are present. Use cpu, or fewer")

    @property
    def history(self) -> list[Metrics]:
        """The iterations behind the checkpoint."""
        return self.checkpoint["history"] if self.checkpoint else []

    def guess_for(self, equation: Equation, source: str = GIVEN) -> Guess | None:
        """The `initial` solution, as a guess for a problem that may differ from its own."""
        if (solution := self.initial) is None:
            return None
        solution.require_unchanged()
        tasks = solution.problem, equation.problem
        given, wanted = ((task.domain.dim, len(task.action_names)) for task in tasks)
        if given != wanted:
            raise InputError(
                "initial: expected a solution whose states and actions have the dimensions "
                f"{wanted}; got {given}. Start from another, or drop it"
            )

        def policy(t: Tensor, x: Tensor) -> Choice:
            a = solution.action_at(*solution.clip_for_policy(t.cpu(), x.cpu()))
            return admitted(equation, t, x, equation.problem.controls.inverse(t, x, a.to(x)))

        def value(t: Tensor, x: Tensor) -> Tensor:
            own, (t, y) = solution.problem, solution.clip(t.cpu(), x.cpu())
            found = own.signed(solution._value_at(t, y)) + own.baseline(t)
            return (-found if own.maximises else found).to(x)

        before, now = ((task.stoppable, len(task.impulses), len(task.pushes)) for task in tasks)
        strategy = solution.equation.strategy if any(now) and before == now else None
        return Guess(source, policy, value, strategy=strategy)

    def require_one_process(self, solver: str) -> None:
        if (self.accelerator, self.devices) != ("cpu", 1):
            raise InputError(
                f"devices, accelerator: the {solver} solver runs in one process on the CPU. "
                "Leave them at their defaults"
            )


class Solver(ABC, Generic[Settings]):
    """A plan to solve one task. Making it derives the open settings, and refuses a bad request."""

    name: ClassVar[str]
    settings_type: type[Settings]
    terms: ClassVar[frozenset[str]] = frozenset()  # those of `Task.terms` that it supports
    takes_initial: ClassVar[bool] = False
    usual_error: ClassVar[float] = math.inf  # beyond which an ok answer is still worth more work
    provisional = False  # whether the attempt in hand is short of the usual work

    def __init__(self, task: Task, settings: Settings, context: Context) -> None:
        task.require_terms(self.terms, self.name)
        if context.initial is not None and not self.takes_initial:
            raise InputError(f"initial: {self.name} takes none. Drop it, or use galerkin or fdm")
        self.settings = settings
        self.choices: dict[str, str] = {}  # what it chose and why, for the diagnostics
        self._searches: dict[str, bool] = {}
        with caps.recorded(self._searches):
            self.prepare(task, context)

    @abstractmethod
    def prepare(self, task: Task, context: Context) -> None: ...

    @abstractmethod
    def solutions(self, context: Context) -> Iterator[Solution]:
        """The solution as planned. Then, unless the user fixed the budget, better ones on demand.

        A resumed solve leaves out those that lie before its checkpoint.
        """

    @property
    def chosen(self) -> dict[str, Any]:
        """Its settings, with the values that it derived for those that were left open."""
        return asdict(self.settings) | self.derived()  # type: ignore[call-overload]

    @abstractmethod
    def derived(self) -> dict[str, Any]:
        """The values of the settings that depend on the problem, by name."""

    def attempts(self, context: Context) -> Iterator[Solution]:
        """The `solutions`, each with an account of how it was found."""
        remaining = self.solutions(context)
        while True:
            with caps.recorded(self._searches):
                solution = next(remaining, None)
            if solution is None:
                return
            capped = ", ".join(search for search, met in self._searches.items() if met)
            solution.diagnostics |= self.choices | {"capped": capped or "no search"}
            yield solution.pinned()

    def solve(self, context: Context) -> Solution:
        return next(self.attempts(context))

    @staticmethod
    @abstractmethod
    def restore(task: Task, state: dict[str, Any]) -> Solution:
        """The inverse of `Solution.state`."""


def efforts(context: Context, iterations: int, fixed: bool) -> list[int]:
    """The attempts that remain, as multiples of a plan of so many iterations."""
    allowed = EFFORTS[:1] if fixed else EFFORTS
    return [k for k in allowed if k * iterations >= len(context.history) or k == allowed[-1]]


def require_model(task: Task) -> Problem:
    if not isinstance(task, Problem):
        raise InputError(
            f"problem: expected a Problem; got {type(task).__name__}. "
            "Use td or tabular without a model"
        )
    return task
