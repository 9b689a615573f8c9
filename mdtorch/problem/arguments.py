"""Checks on a problem's costs or rewards, and on its duration."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem.continuation import Solved, as_final_cost
from mdtorch.problem.task import Task
from mdtorch.support import CheckedFunction, checks

Cost = Callable[..., Tensor]


class Costs(NamedTuple):
    running: Any
    terminal: Any
    exit: Any
    stop: Any

    def names(self, kind: str) -> list[str]:
        return [f"{name}_{kind}" for name, given in self._asdict().items() if given is not None]


class FinalCosts(NamedTuple):
    """The terminal cost is a function of x, and the others are functions of (t, x).

    Attributes:
        without_a_stop: what is due at the horizon or on an exit, if nobody stops just before.
    """

    terminal: Cost
    exit: Cost
    stop: Cost
    adversary_stop: Cost
    without_a_stop: Cost


def listed(name: str, given: Any, *kinds: type) -> list[Any]:
    """One of them may come without its list."""
    found = list(given) if isinstance(given, Sequence) else [] if given is None else [given]
    if strays := [one for one in found if not isinstance(one, kinds)]:
        wanted = " and ".join(f"md.{kind.__name__}" for kind in kinds)
        raise InputError(f"{name}: expected a list of {wanted}; got {strays[0]!r}")
    return found


def lumps(kind: str, **lists: list[Any]) -> list[str]:
    """The names of the "cost" or the "reward" of each jump or intervention that has one."""
    items = ((f"{name}[{k}]", one) for name, some in lists.items() for k, one in enumerate(some))
    return [f"{name}.{kind}" for name, one in items if getattr(one, kind, None) is not None]


def is_maximised(costs: list[str], rewards: list[str]) -> bool:
    """From the names of those that were given."""
    if costs and rewards:
        raise InputError(
            f"{', '.join(costs + rewards)}: expected costs to "
            "minimise or rewards to maximise, not both. Negate one kind, and rename it"
        )
    if not (costs or rewards):
        raise InputError("running_cost, terminal_cost: nothing is paid. Give a cost or a reward")
    return bool(rewards)


def stops_at_any_time(task: Task, given: Costs, stop_times: Any) -> bool:
    """Whether there is a stopping cost, and no dates to which it is tied."""
    if stop_times is not None and given.stop is None:
        raise InputError(
            f"stop_times: there is no stop_{task.stakes} to say what a stop is worth. Give one, "
            "or drop the dates"
        )
    return given.stop is not None and stop_times is None


def check_duration(task: Task) -> None:
    """An average admits nothing that ends the sum of the costs."""
    if task.average:
        for fault, remedy in (
            (not task.stationary, "a finite horizon. Set horizon=math.inf"),
            (task.discount, "a discount. Drop the discount"),
            (task.recursive, "a cost that depends on V. Drop recursive"),
            (task.stoppable, f"a stop, which would end it. Drop stop_{task.stakes}"),
            (task.adversary_may_stop, "an adversary who may end it. Drop its stop"),
            (task.domain.absorbs, "a boundary where paths exit. Make it reflect or constrain"),
        ):
            if fault:
                raise InputError(f"average: it cannot have {remedy}, or drop average")
    if task.adversary_may_stop and (task.endless or task.ends_by_stopping_alone):
        raise InputError(
            "adversary: with no horizon, discount or exit, a game that it may stop has many "
            "solutions. Give a horizon so long that V no longer changes with it, or a discount"
        )
    if task.endless and task.domain.parameter_axes:
        raise InputError(
            "Parameter: with nothing to end the costs, each of its values has its own average or "
            "level of V. Give a discount or a horizon, or solve for each value with initial="
        )


def checked_term(task: Task, name: str, given: Any, shape: Any, *z: Tensor) -> Cost:
    """A user's function of the time, the state and any actions, as one of (t, x, u).

    A jump's function takes a size after those, of which `z` has examples.
    """
    controls = task.controls
    signature = task.signature(name, *"z" * len(z))
    examples = *controls.arguments(*task.examples()), *z
    controls.require_arguments(signature, given, len(examples))
    checked = CheckedFunction(signature, as_function(signature, given, shape), examples, shape)
    controls.require_gradients(checked, examples)
    return controls.adapted(checked)


def running_cost(task: Task, given: Any) -> Cost:
    checked = checked_term(task, f"running_{task.stakes}", given, [])
    return (lambda *points: -checked(*points)) if task.maximises else checked


def final_costs(task: Task, given: Costs, of_the_adversary: Any) -> FinalCosts:
    """What is due where a path ends. Just before that, whoever may stop at any time still can."""
    stop = _final_cost(task, "stop", given.stop)
    opposed = _final_cost(task, "adversary.stop", of_the_adversary)
    terminal, leaving = _costs_at_the_end(task, given)

    def at_the_horizon(x: Tensor) -> Tensor:
        return torch.full_like(x[:, 0], 0 if task.stationary else task.horizon)

    # A stopping cost is the default for what is due at an end.
    default = opposed if given.stop is None else stop
    has_default = given.stop is not None or of_the_adversary is not None
    lacks_terminal = given.terminal is None and (given.exit is None or not task.stationary)
    lacks_exit = given.terminal is None and given.exit is None

    def due_at_the_horizon(t: Tensor, x: Tensor) -> Tensor:
        return default(t, x) if lacks_terminal else terminal(x)

    due_on_exit = default if lacks_exit else leaving

    def unless_stopped(due: Cost, t: Tensor, x: Tensor) -> Tensor:
        cost = due(t, x).minimum(stop(t, x)) if task.stoppable else due(t, x)
        return cost.maximum(opposed(t, x)) if task.adversary_may_stop else cost

    def without_a_stop(t: Tensor, x: Tensor) -> Tensor:
        return torch.where(t >= task.horizon, due_at_the_horizon(t, x), due_on_exit(t, x))

    if not has_default or (task.stationary and not task.domain.absorbs):
        return FinalCosts(terminal, leaving, stop, opposed, without_a_stop)
    return FinalCosts(
        terminal=lambda x: unless_stopped(due_at_the_horizon, at_the_horizon(x), x),
        exit=partial(unless_stopped, due_on_exit),
        stop=stop,
        adversary_stop=opposed,
        without_a_stop=without_a_stop,
    )


def _final_cost(task: Task, name: str, given: Any) -> Cost:
    (t, x, _), timed = task.examples(), name != "terminal"
    signature, examples = f"{name}_{task.stakes}({'t, ' * timed}x)", (t, x)[not timed :]
    if isinstance(given, Solved):
        given = as_final_cost(f"{name}_{task.stakes}", task, given)
    checked = CheckedFunction(signature, as_function(signature, given, []), examples, [])
    for index, example in enumerate(examples):
        checked.require_gradient(examples, index, task.domain.continuous if example is x else 1)
    return (lambda *points: -checked(*points)) if task.maximises else checked


def _costs_at_the_end(task: Task, given: Costs) -> tuple[Cost, Cost]:
    kind = task.stakes
    if given.exit is not None and not task.domain.absorbs:
        raise InputError(f"exit_{kind}: it is never paid, as no boundary is absorbing. Drop it")
    if task.stationary and (given.exit is not None or not task.domain.absorbs):
        if given.terminal is not None:
            raise InputError(
                f"terminal_{kind}: it is never paid when the horizon is infinite and there is "
                + (
                    f"an exit_{kind}. Give one of the two"
                    if given.exit is not None
                    else "no exit. Drop it"
                )
            )
        leaving = _final_cost(task, "exit", given.exit)
        return lambda x: leaving(0 * x[:, 0].detach(), x), leaving
    terminal = _final_cost(task, "terminal", given.terminal)
    if given.exit is None:
        return terminal, lambda t, x: terminal(x)
    return terminal, _final_cost(task, "exit", given.exit)


def as_function(name: str, given: Any, shape: list[int]) -> Callable[..., Tensor]:
    """A number stands for a constant, and None for 0."""
    if callable(given):
        return given
    value = checks.as_tensor(
        0.0 if given is None else given, f"{name}: expected a function or a number"
    )
    value = checks.array(name, value.expand(shape) if value.ndim == 0 else value, *shape)

    def constant(first: Tensor, *_: Tensor) -> Tensor:
        zero = torch.zeros_like(first if first.ndim == 1 else first[:, 0])
        return (zero[:, None] if shape else zero) + value.to(first)

    return constant
