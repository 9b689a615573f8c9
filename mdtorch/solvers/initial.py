"""A solution of one problem, as the initial guess for another."""

from functools import partial

from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import ClosedForm, Equation, Options, Strategy
from mdtorch.errors import InputError
from mdtorch.preparation.guess import Guess, admitted
from mdtorch.problem import Task
from mdtorch.solution import Solution

GIVEN = "the solution that was given"


def guess_from(solution: Solution | None, equation: Equation, source: str = GIVEN) -> Guess | None:
    """The guess that a solution makes, if there is one. `source` says in words what it is."""
    if solution is None:
        return None
    solution.require_unchanged()
    before = solution.problem
    if _dimensions(before) != _dimensions(equation.problem):
        raise InputError(
            "initial: expected a solution whose states and actions have the dimensions "
            f"{_dimensions(equation.problem)}; got {_dimensions(before)}. Start from another, or "
            "drop it"
        )

    def policy(t: Tensor, x: Tensor) -> Choice:
        a = solution.action_at(*solution.clip_for_policy(t.cpu(), x.cpu()))
        return admitted(equation, t, x, equation.problem.controls.inverse(t, x, a.to(x)))

    def value(t: Tensor, x: Tensor) -> Tensor:
        t, inside = solution.clip(t.cpu(), x.cpu())
        in_users_terms = before.signed(solution._value_at(t, inside)) + before.baseline(t)
        return (-in_users_terms if before.maximises else in_users_terms).to(x)

    strategy = solution.equation.strategy if before.has_decisions else None
    if strategy and _outline(strategy.options) != _outline(equation.options):
        strategy = None
    if equation.problem.decides_on_dates:  # Its own dates need only a V to decide by.
        own = ClosedForm(lambda t, x: value(t, x) / equation.problem.unit)
        advantages = strategy.advantages if strategy else partial(_never, equation.options)
        strategy = Strategy(equation.options, own, advantages)
    return Guess(source, policy, value, strategy=strategy)


def _never(options: Options, t: Tensor, x: Tensor) -> Tensor:
    """Advantages by which no option is taken between dates."""
    return -x.new_ones(len(x), len(options.ends_the_path))


def _dimensions(task: Task) -> tuple[int, ...]:
    own, opposed = task.controls.dims
    return (task.domain.dim, own, opposed) if opposed else (task.domain.dim, own)


def _outline(options: Options) -> list[tuple[type, int]]:
    """The kinds of the options in order, each with its number of ways."""
    return [(type(option), len(option)) for option in options.all]
