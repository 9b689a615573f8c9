"""Jumps of the state, as their user writes them, and checked."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem.arguments import checked_term
from mdtorch.problem.landing import require_valid_targets
from mdtorch.problem.task import Task
from mdtorch.support import checks, seeded
from mdtorch.support.laws import Quadrature

PROBES = 4  # states at which a rule for the sizes has to integrate the jump's own functions
SHOWN_AXES = 8  # of a jump's move, for the same check


@dataclass(frozen=True)
class Jump:
    """The state jumps at random times, or surely on some dates.

    On dates, or in a problem without actions, no function takes an `a`.

    Args:
        rate: a number, or a function of (t, x, a) with shape (n,).
        to: the state afterwards, a function of (t, x, a) with shape (n, d).
        size: a `torch.distributions` object. Its draw z, of shape (n,) or (n, k), is then the last
            argument of `to` and of the lump.
        cost, reward: a lump that is paid at each jump: a number, or a function like `to`.
        at: dates, in place of a `rate`. Without `to` it then only pays.
    """

    rate: Any = None
    to: Callable[..., Tensor] | None = None
    size: Any = None
    cost: Any = None
    reward: Any = None
    at: Any = None


@dataclass(frozen=True)
class Switching:
    """A Markov chain on a `Discrete` axis.

    Args:
        axis: its number, counted from 0, or its name.
        rates: `[i][j]` is the rate from the i-th of its values to the j-th. The diagonal is 0, or
            minus each row's sum.
    """

    axis: int | str
    rates: Any


class Chain(NamedTuple):
    """A checked `Switching`, in the order of the axis's values from low to high."""

    axis: int
    rates: Tensor  # with 0 on the diagonal
    diagonal: Tensor  # as it was given


class CheckedJump:
    """Its functions take (t, x, u) and, but for `rate`, a size z. `cost` is the user's, as a cost.

    It is `steered` if the action has a say in what V is after it, or in a lump that has a size.
    """

    def __init__(self, task: Task, name: str, jump: Jump) -> None:
        if jump.rate is None:
            raise InputError(f"{name}: expected a `rate` at which it comes, or its dates as `at`")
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
        self._probes = t[:PROBES], x[:PROBES], a[:PROBES]
        if self.size:
            self.size.prepare_for(self._effects)

    def finer(self) -> Self:
        """The same jump, with other and more nodes for its size."""
        other = copy.copy(self)
        other.size = self.size and self.size.finer()
        return other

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

    def require_integrable(self, task: Task) -> None:
        """Its lump needs a mean, and so does its move if nothing bounds that."""
        if self.size:
            columns = self._effects(seeded(0)(self.draw)(1)).shape[1]
            is_lump = torch.arange(columns) < PROBES
            self.size.require_accuracy(is_lump | (not task.domain.bounded))

    def _effects(self, z: Tensor) -> Tensor:
        """For k sizes, (k, columns): the lump at each probe, and then the move along some axes."""
        t, x, a = (torch.cat([part] * len(z)) for part in self._probes)
        sizes = z.repeat_interleave(PROBES, 0)
        lumps, moves = self.cost(t, x, a, sizes), (self.to(t, x, a, sizes) - x)[:, :SHOWN_AXES]
        return torch.cat([lumps.view(len(z), -1), moves.reshape(len(z), -1)], 1)

    def _checked(self, task: Task, part: str, given: Any, z: Tensor, shape: list[int]) -> Callable:
        function = checked_term(task, f"{self.name}.{part}", given, shape, *[z] * bool(self.size))
        return function if self.size else lambda t, x, a, z: function(t, x, a)


def check_jumps(
    task: Task, jumps: list[Jump | Switching]
) -> tuple[list[CheckedJump], dict[str, Chain]]:
    """The jumps that come at random, with each chain as several; and the chains by their names."""
    checked, chains = [], {}
    for number, given in enumerate(jumps):
        name = f"jumps[{number}]"
        if isinstance(given, Switching):
            chains[name] = _checked_chain(task, name, given)
            checked += [CheckedJump(task, name, one) for one in _as_jumps(task, chains[name])]
        elif given.at is None:
            checked.append(CheckedJump(task, name, given))
    return checked, chains


def _checked_chain(task: Task, name: str, given: Switching) -> Chain:
    discrete, names = task.domain.discrete, task.state_names
    axis = given.axis
    if isinstance(axis, str) and axis in names:
        axis = names.index(axis)
    if not isinstance(axis, Integral) or axis not in discrete:
        raise InputError(
            f"{name}.axis: expected the number or the name of a Discrete axis, among "
            f"{list(discrete)}; got {given.axis!r}"
        )
    order = discrete[int(axis)].argsort()
    rates = checks.array(
        f"{name}.rates, a row and a column for each value", given.rates, len(order), len(order)
    )
    rates = rates[order][:, order]
    diagonal = rates.diagonal().clone()
    if (rates.fill_diagonal_(0) < 0).any():
        raise InputError(
            f"{name}.rates: expected none below 0 off the diagonal; got {rates.min():g}"
        )
    return Chain(int(axis), rates, diagonal)


def _as_jumps(task: Task, chain: Chain) -> list[Jump]:
    """As many as there are ways out of any one value: the first of each value's, and so on."""
    domain, (axis, rates, _) = task.domain, chain
    values = domain.discrete[axis].sort().values
    own, ways = torch.arange(domain.dim) == axis, rates.topk(int((rates > 0).sum(1).max()))

    def jump(rate: Tensor, end: Tensor) -> Jump:
        def to(t: Tensor, x: Tensor, *_: Tensor) -> Tensor:
            return torch.where(own.to(x.device), values[end].to(x)[domain.ranks(x, axis), None], x)

        return Jump(lambda t, x, *_: rate.to(x)[domain.ranks(x, axis)], to)

    return list(map(jump, ways.values.T, ways.indices.T))
