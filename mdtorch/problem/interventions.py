"""Impulses and pushes, as their user writes them, and checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.domains.chart import Chart
from mdtorch.errors import InputError
from mdtorch.problem.arguments import as_function
from mdtorch.problem.controls import Controls
from mdtorch.problem.landing import require_valid_targets
from mdtorch.problem.task import Task
from mdtorch.support import CheckedFunction, checks, seeded

RUNGS = 2.0 ** torch.arange(-30, 40, 1 / 8, dtype=torch.float64)  # the sizes that are tried
PROBES = 32


@dataclass(frozen=True)
class Impulse:
    """One may move the state at once: at any time for a cost that has a fixed part, or on dates.

    Args:
        to: the state afterwards, a function of (t, x) with shape (n, d).
        cost, reward: a number, or a function like `to` with shape (n,).
        sizes: an action set. The size z that one chooses from it, of shape (n, p), is then the last
            argument of `to` and of the cost.
        at: dates. It is then open on those alone, at most once on each, and needs no fixed cost.
    """

    to: Callable[..., Tensor]
    cost: Any = None
    reward: Any = None
    sizes: Any = None
    at: Any = None


@dataclass(frozen=True)
class Push:
    """Singular control: at any time one may add any positive multiple of a vector to the state.

    Args:
        direction: that vector, of shape (d,).
        cost, reward: for each unit of the multiple: a number, or a function of (t, x).
    """

    direction: Any
    cost: Any = None
    reward: Any = None


class CheckedImpulse:
    """`to` and `cost` take (t, x, z). Without sizes, z is the one point of a set."""

    def __init__(self, task: Task, name: str, impulse: Impulse) -> None:
        self.name, self.domain, (t, x, _) = name, task.domain, task.examples()
        controls = Controls(impulse.sizes, t, x, name=f"{name}.sizes")
        lump = getattr(impulse, task.stakes)
        self.sizes = controls.fixed
        z = seeded(0)(self.sizes.sample)(len(x))
        if not callable(impulse.to):
            raise InputError(f"{name}.to: expected a function that gives the state afterwards")

        def checked(part: str, given: Any, shape: list[int]) -> Callable[..., Tensor]:
            signature = f"{name}.{part}(t, x{', z' * controls.present})"
            function = as_function(signature, given, shape)
            return controls.adapted(
                CheckedFunction(signature, function, controls.arguments(t, x, z), shape)
            )

        self.has_sizes = controls.present
        self.to, self.free = checked("to", impulse.to, [task.domain.dim]), lump is None
        paid, sign = checked(task.stakes, lump, []), task.signed(1.0)
        self.cost = lambda t, x, z: sign * paid(t, x, z)
        require_valid_targets(name, task.domain, x, self.to(t, x, z))

    def useful_sizes(self, t: Tensor, x: Tensor, chart: Chart) -> Tensor:
        """The box (2, p) of the sizes that take some of these states to within a chart's box."""
        bounds = torch.stack(self.sizes.bounding_box())
        if isinstance(self.sizes, Finite):
            return bounds
        t, x, box = t[:PROBES], x[:PROBES], torch.stack(self.sizes.typical_box())
        least = self.sizes.confine(torch.zeros_like(bounds[:1]))
        for axis, (low, high) in enumerate(bounds.T):
            ladder = (least[0, axis] + torch.cat([-RUNGS.flip(0), RUNGS])).clamp(low, high).unique()
            z = least.repeat(len(ladder), 1).index_copy(1, torch.tensor([axis]), ladder[:, None])
            at = t.repeat(len(z)), x.repeat(len(z), 1), z.repeat_interleave(len(x), 0)
            after = self.to(*at).view(len(z), *x.shape)
            moved = after.diff(dim=0) != 0
            within = ((chart.low <= after) & (after <= chart.high)) | ~moved.any(0)
            spans = (moved.any(2) & (within[1:].all(2) | within[:-1].all(2))).any(1).nonzero()
            if len(spans):
                box[:, axis] = ladder[torch.cat([spans[0], spans[-1] + 1])]
        return box


class Pushes:
    """All of a problem's, with their `directions` (k, d)."""

    def __init__(self, task: Task, named: dict[str, Push]) -> None:
        self.names, self._sign, (t, x, _) = list(named), task.signed(1.0), task.examples()
        self.directions = torch.zeros(len(named), task.domain.dim, dtype=torch.float64)
        self._constant, self._varying = torch.zeros(len(named), dtype=torch.float64), {}
        for k, (name, push) in enumerate(named.items()):
            self.directions[k] = _checked_direction(task, f"{name}.direction", push.direction)
            price, name = getattr(push, task.stakes), f"{name}.{task.stakes}"
            if callable(price):
                self._varying[k] = CheckedFunction(f"{name}(t, x)", price, (t, x), [])
            elif price is not None:
                self._constant[k] = checks.number(name, price)

    def __len__(self) -> int:
        return len(self.names)

    def prices(self, t: Tensor, x: Tensor) -> Tensor:
        """The cost (n, k) of a unit of each."""
        prices = self._constant.to(x).expand(x.shape[0], -1)
        for k, price in self._varying.items():
            prices = torch.where(torch.arange(len(self)).to(x) == k, price(t, x)[:, None], prices)
        return self._sign * prices

    def cost(self, t: Tensor, x: Tensor, amounts: Tensor) -> Tensor:
        """Of pushing by `amounts` (n, k) all at once, by Simpson's rule along the way."""
        prices = self.prices(t, x)
        if self._varying:
            move = amounts @ self.directions.to(x)
            prices = (prices + 4 * self.prices(t, x + move / 2) + self.prices(t, x + move)) / 6
        return (prices * amounts).sum(1)


def check_interventions(task: Task, given: Sequence[Any]) -> tuple[list[CheckedImpulse], Pushes]:
    """The impulses and the pushes that are open at any time."""
    named = {f"interventions[{k}]": one for k, one in enumerate(given)}
    impulses = [
        CheckedImpulse(task, name, one)
        for name, one in named.items()
        if isinstance(one, Impulse) and one.at is None
    ]
    return impulses, Pushes(task, {k: one for k, one in named.items() if isinstance(one, Push)})


def _checked_direction(task: Task, name: str, given: Any) -> Tensor:
    vector = torch.atleast_1d(checks.as_tensor(given, f"{name}: expected a vector"))
    direction = checks.array(name, vector, task.domain.dim)
    if not direction.any():
        raise InputError(f"{name}: it is zero, and so moves nothing. Give a vector that is not")
    if direction[task.domain.static].any():
        raise InputError(
            f"{name}: it moves a Parameter or a Discrete axis. Make it 0 there; an md.Impulse "
            "switches between the values of a Discrete axis"
        )
    return direction
