"""Checks on a problem's costs or rewards, its duration and its start."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem.task import EXAMPLES, Task
from mdtorch.support import CheckedFunction, checks, seeded, uniform

Cost = Callable[..., Tensor]


class Costs(NamedTuple):
    running: Any
    terminal: Any
    exit: Any
    stop: Any

    def names(self, kind: str) -> list[str]:
        return [f"{name}_{kind}" for name, given in self._asdict().items() if given is not None]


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
            (task.domain.absorbs, "a boundary where paths exit. Make it reflect or constrain"),
        ):
            if fault:
                raise InputError(f"average: it cannot have {remedy}, or drop average")
    if task.endless and task.domain.parameter_axes:
        raise InputError(
            "Parameter: with nothing to end the costs, each of its values has its own average or "
            "level of V. Give a discount or a horizon, or solve for each value with initial="
        )


def checked_term(task: Task, name: str, given: Any, shape: Any) -> Cost:
    """A user's function of the time, the state and any action, as one of (t, x, u)."""
    signature, examples = task.signature(name), task.controls.arguments(*task.examples())
    checked = CheckedFunction(signature, as_function(signature, given, shape), examples, shape)
    if task.steers_smoothly:
        checked.require_gradient(examples, 2)
    return task.controls.adapted(checked)


def running_cost(task: Task, given: Any) -> Cost:
    checked = checked_term(task, f"running_{task.stakes}", given, [])
    return (lambda *points: -checked(*points)) if task.maximises else checked


def final_costs(task: Task, given: Costs) -> tuple[Cost, Cost, Cost, Cost]:
    """The terminal, exit and stopping costs, and whether a stop at (t, x) beats ending there.

    Just before a path ends, one may still stop, unless stops have dates.
    """
    stop = _final_cost(task, "stop", given.stop)
    terminal, leaving = _costs_at_the_end(task, given)
    beats_ending = _last_chance(task, given, terminal, leaving, stop)
    if given.stop is None or (task.stationary and not task.domain.absorbs):
        return terminal, leaving, stop, beats_ending

    def unless_stopped(due: Tensor, t: Tensor, x: Tensor) -> Tensor:
        return due.minimum(stop(t, x)) if task.stoppable else due

    def last(x: Tensor) -> Tensor:
        time = torch.full_like(x[:, 0], 0 if task.stationary else task.horizon)
        unset = given.terminal is None and (given.exit is None or not task.stationary)
        return stop(time, x) if unset else unless_stopped(terminal(x), time, x)

    if given.terminal is None and given.exit is None:
        return last, stop, stop, beats_ending
    return last, lambda t, x: unless_stopped(leaving(t, x), t, x), stop, beats_ending


def _last_chance(task: Task, given: Costs, terminal: Cost, leaving: Cost, stop: Cost) -> Cost:
    """A function of (t, x): whether a stop costs less than ending there without one."""
    has_terminal = given.terminal is not None
    has_exit = has_terminal or given.exit is not None

    def is_cheaper(t: Tensor, x: Tensor) -> Tensor:
        cost = stop(t, x)
        at_the_horizon = terminal(x) if has_terminal else cost
        on_an_exit = leaving(t, x) if has_exit else cost
        return cost < torch.where(t >= task.horizon, at_the_horizon, on_an_exit)

    return is_cheaper


def _final_cost(task: Task, name: str, given: Any) -> Cost:
    (t, x, _), timed = task.examples(), name != "terminal"
    signature, examples = f"{name}_{task.stakes}({'t, ' * timed}x)", (t, x)[not timed :]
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


def check_start(start: Any, domain: Domain) -> Any:
    """None, a table of states, or a function that draws some."""
    low, high = domain.limits()
    if start is None and domain.constrains and (high - low).isfinite().all():
        return lambda n: domain.snap(torch.lerp(low, high, uniform(n, domain.dim)))
    if start is None and not domain.bounded:
        raise InputError(
            "start: an unbounded domain needs one, to say where the answer matters. Give a state, "
            "an array of states, or a function from n to n random states"
        )
    if start is not None and not callable(start):
        start = check_states("start", start, domain)
    if not torch.equal(*(seeded(0)(draw_start)(start, domain, 8) for _ in range(2))):
        raise InputError("start(n): expected it to draw with torch, so that a seed fixes it")
    return (
        _across_parameters(start, domain) if start is not None and domain.parameter_axes else start
    )


@seeded(0)
def _across_parameters(start: Any, domain: Domain) -> Callable[[int], Tensor]:
    """A start that leaves out much of a parameter's range is spread over all of it."""
    unit = domain.to_unit(draw_start(start, domain, EXAMPLES)).sort(0).values
    gaps = torch.cat([-1 + 0 * unit[:1], unit, 1 + 0 * unit[:1]]).diff(dim=0).amax(0)
    axes = [axis for axis in domain.parameter_axes if gaps[axis] > 0.2]

    def spread(n: int) -> Tensor:
        x = draw_start(start, domain, n)
        x[:, axes] = domain.sample(n)[:, axes]
        return x

    return spread


def check_states(name: str, given: Any, domain: Domain) -> Tensor:
    states = torch.atleast_2d(checks.as_tensor(given, f"{name}: expected a state or states"))
    states = checks.array(name, states, "k", domain.dim)
    if len(outside := states[~domain.contains(states)]):
        raise InputError(f"{name}: expected states inside the domain; got {outside[0].tolist()}")
    return domain.snap(states)


def draw_start(start: Any, domain: Domain, n: int) -> Tensor:
    if start is None:
        return domain.sample(n)
    if isinstance(start, Tensor):
        return start[torch.randint(len(start), (n,))]
    count = max(n, EXAMPLES)
    drawn = checks.array("start(n)", start(count), count, domain.dim)
    inside = domain.snap(drawn[domain.contains(drawn)])  # the tails are cut at the boundary
    if 10 * len(inside) < count:
        raise InputError(
            f"start(n): expected states inside the domain; got {len(inside)} of {count} inside"
        )
    return inside[torch.randperm(max(n, len(inside)))[:n] % len(inside)]


@seeded(0)
def around_start(start: Any, domain: Domain) -> Domain:
    """The domain with a first truncation, in which to try the user's functions."""
    low, high = draw_start(start, domain, EXAMPLES).aminmax(dim=0)
    margin = torch.where(low == 0, 1, low.abs() / 4) * (low == high)
    least, most = domain.limits()
    if domain.constrains:  # where V may be infinite, go no nearer to a side than halfway
        low = (low - margin).maximum((low + least) / 2)
        return domain.around(low, (high + margin).minimum((high + most) / 2))
    return domain.around(low - margin, high + margin)
