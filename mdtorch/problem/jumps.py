"""Jumps of the state, as their user writes them, and checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem.arguments import as_function, checked_term
from mdtorch.problem.landing import require_valid_targets
from mdtorch.problem.task import Task
from mdtorch.support import CheckedFunction, checks, seeded
from mdtorch.support.quadrature import Quadrature


@dataclass(frozen=True)
class Jump:
    """The state jumps at random times. In a problem without actions, no function takes an `a`.

    Args:
        rate: a number, or a function of (t, x, a) with shape (n,).
        to: the state afterwards, a function of (t, x, a) with shape (n, d).
        size: a `torch.distributions` object. Its draw z, of shape (n,) or (n, k), is then the last
            argument of `to` and of the lump.
        cost, reward: a lump that is paid at each jump: a number, or a function like `to`.
    """

    rate: Any
    to: Callable[..., Tensor]
    size: Any = None
    cost: Any = None
    reward: Any = None


@dataclass(frozen=True)
class Switching:
    """A Markov chain on a `Discrete` axis.

    Args:
        axis: its number, counted from 0, or its name.
        rates: [i][j] is the rate from the i-th of its values to the j-th. The diagonal is ignored.
    """

    axis: int | str
    rates: Any


class CheckedJump:
    """Its functions take (t, x, u) and, but for `rate`, a size z. `cost` is the user's, as a cost.

    It is `steered` if the action has a say in what V is after it, or in a lump that has a size.
    """

    def __init__(self, task: Task, name: str, jump: Jump) -> None:
        self.name, self.domain = name, task.domain
        self.size = None if jump.size is None else Quadrature(f"{name}.size", jump.size)
        self.rate = checked_term(task, f"{name}.rate", jump.rate, [])
        (t, x, a), lump = task.examples(), jump.reward if task.maximises else jump.cost
        z, self.sign = seeded(0)(self.draw)(len(x)), task.signed(1.0)
        if not callable(jump.to):
            raise InputError(f"{name}.to: expected a function that gives the state after the jump")
        self.to = self._checked(task, "to", jump.to, z, [task.domain.dim])
        self._lump = self._checked(task, task.stakes, lump, z, [])

        def varies(function: Callable[..., Tensor], *rest: Tensor) -> bool:
            return not torch.equal(function(t, x, a, *rest), function(t, x, a.roll(1, 0), *rest))

        self.steered = varies(self.to, z) or (bool(self.size) and varies(self.cost, z))
        self.controlled = self.steered or varies(self.rate) or varies(self.cost, z)
        self.require_sound(t, x, a)

    def draw(self, n: int) -> Tensor:
        return self.size.sample(n) if self.size else torch.zeros(n, dtype=torch.float64)

    def cost(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        return self.sign * self._lump(t, x, a, z)

    def depth(self, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
        """Negative where it exits. One size may serve for all the rows."""
        z = z.to(x).expand(x.shape[0], *z.shape[1:])
        return self.domain.walls(self.to(t, x, a, z)).amin(1)

    def require_sound(self, t: Tensor, x: Tensor, a: Tensor) -> None:
        if (negative := (rate := self.rate(t, x, a)) < 0).any():
            raise InputError(
                f"{self.name}.rate: it is negative, {rate[negative][0]:.4g}, at "
                f"x = {x[negative][0].numpy().round(4)}. Clamp it at 0"
            )
        after = self.to(t, x, a, seeded(0)(self.draw)(len(x)))
        require_valid_targets(self.name, self.domain, x, after)

    def _checked(self, task: Task, part: str, given: Any, z: Tensor, shape: list[int]) -> Callable:
        signature = task.signature(f"{self.name}.{part}", *"z" * bool(self.size))
        examples = (*task.controls.arguments(*task.examples()), *[z] * bool(self.size))
        checked = CheckedFunction(signature, as_function(signature, given, shape), examples, shape)
        if task.steers_smoothly:
            checked.require_gradient(examples, 2)
        function = task.controls.adapted(checked)
        return function if self.size else lambda t, x, a, z: function(t, x, a)


def check_jumps(task: Task, jumps: list[Jump | Switching]) -> list[CheckedJump]:
    return [
        CheckedJump(task, f"jumps[{k}]", jump)
        for k, one in enumerate(jumps)
        for jump in ([one] if isinstance(one, Jump) else _as_jumps(task, f"jumps[{k}]", one))
    ]


def _as_jumps(task: Task, name: str, chain: Switching) -> list[Jump]:
    """As many as there are ways out of any one value: the first of each value's, and so on."""
    domain, names = task.domain, task.state_names
    axis = names.index(chain.axis) if chain.axis in names else chain.axis
    if axis not in domain.discrete:
        raise InputError(
            f"{name}.axis: expected that of a Discrete domain, among {list(domain.discrete)}; "
            f"got {chain.axis!r}"
        )
    assert not isinstance(axis, str)
    values, order = domain.discrete[axis].sort()
    rates = checks.array(
        f"{name}.rates, a row and a column for each value", chain.rates, *[len(values)] * 2
    )
    rates = rates[order][:, order].fill_diagonal_(0)
    if (rates < 0).any():
        raise InputError(
            f"{name}.rates: expected none below 0 off the diagonal; got {rates.min():g}"
        )
    own, ways = torch.arange(domain.dim) == axis, rates.topk(int((rates > 0).sum(1).max()))

    def jump(rate: Tensor, end: Tensor) -> Jump:
        def to(t: Tensor, x: Tensor, *_: Tensor) -> Tensor:
            return torch.where(own.to(x.device), values[end].to(x)[domain.ranks(x, axis), None], x)

        return Jump(lambda t, x, *_: rate.to(x)[domain.ranks(x, axis)], to)

    return list(map(jump, ways.values.T, ways.indices.T))
