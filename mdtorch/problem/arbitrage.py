"""Refuses interventions that earn money in a circle, and impulses with no fixed cost."""

from itertools import islice, product
from typing import Any, NoReturn

import torch
from scipy.optimize import linprog
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.actions.search import pattern_search
from mdtorch.errors import InputError
from mdtorch.problem.interventions import CheckedImpulse, Pushes
from mdtorch.problem.landing import land
from mdtorch.problem.task import Task
from mdtorch.support import seeded

PROBES, PRICED = 64, 4  # states from which to try circles with impulses, and of pushes alone
LONGEST, MOST_ROUTES = 3, 200  # impulses before the one that closes a circle, and such lists
CLOSED = 1e-6  # in radii of the domain


@torch.no_grad()
@seeded(0)
def require_no_arbitrage(task: Task) -> None:
    t, x = (part[:PROBES] for part in task.examples()[:2])
    if pushes := task.pushes:
        for k in range(PRICED):
            _require_no_circle_of_pushes(task, pushes, t[k], x[k])
    for impulse in task.impulses:
        _require_fixed_cost(task, impulse, t, x)
    routes = (product(task.impulses, repeat=length) for length in range(1, LONGEST + 1))
    for route in islice((one for some in routes for one in some), MOST_ROUTES):
        _require_dear_return(task, route, t, x)


def _require_no_circle_of_pushes(task: Task, pushes: Pushes, t: Tensor, x: Tensor) -> None:
    """A reflecting side pushes too, and for free."""
    free = task.domain.sides_of("reflect") & ~task.pushed_faces.sides(len(x))
    normals = torch.cat([free[0].diag().double(), -free[1].diag().double()])
    ways = torch.cat([pushes.directions, normals]) / task.domain.radii
    prices = torch.cat([pushes.prices(t[None], x[None])[0], 0 * normals[:, 0]])
    prices = prices / (prices.abs().max() + 1e-300)
    found = _cheapest(prices, ways / ways.abs().max(), 0 * x, most=1)
    if found.success and found.fun < -1e-6:
        names = [*pushes.names, *["a reflecting side"] * len(normals)]
        _refuse([name for name, amount in zip(names, found.x, strict=True) if amount > 1e-6], x)


def _require_fixed_cost(task: Task, impulse: CheckedImpulse, t: Tensor, x: Tensor) -> None:
    """Its cost must not vanish with the distance that it moves the state."""
    z = impulse.sizes.sample(len(x))
    lacking = impulse.free and bool((impulse.to(t, x, z) != x)[:, task.domain.continuous].any())
    if not isinstance(impulse.sizes, Finite):
        still, closed = _sizes_towards(task, impulse, t, x, x)
        # Just beside that size, since a fixed cost may be written as a step.
        least, usual = (impulse.cost(t, x, size) for size in (still.lerp(z, 1e-7), z))
        none = closed & (least <= 1e-5 * usual.abs().mean())
        if (earning := closed & (least < -1e-5 * usual.abs().mean())).any():
            _refuse([impulse.name], x[earning][0])
        lacking |= bool(none.double().mean() > 0.25)
    if lacking:
        raise InputError(
            f"{impulse.name}: it has no fixed cost, so ever smaller impulses would do ever better. "
            "Add one, or for a cost in proportion to the distance use md.Push"
        )


def _require_dear_return(task: Task, route: tuple, t: Tensor, x: Tensor) -> None:
    """After some impulses of random sizes, the way back by one more or by pushes has to cost."""
    after, paid, open_ = x, 0 * t, t == t
    for impulse in route:
        z = impulse.sizes.sample(len(x))[torch.randperm(len(x))]
        paid, before = paid + impulse.cost(t, after, z), after
        after, happens, exits = land(task, before, impulse.to(t, before, z))
        open_ &= happens & ~exits & (after != before).any(1)
        after = torch.where(open_[:, None], after, x)
    names = [impulse.name for impulse in route]
    for last in task.impulses if len(route) == 1 or _has_few_sizes(task) else ():
        z, closed = _sizes_towards(task, last, t, after, x)
        if (earning := open_ & closed & (paid + last.cost(t, after, z) <= 0)).any():
            _refuse([*names, last.name], x[earning][0])
    if (pushes := task.pushes) and len(route) == 1:
        prices, ways = pushes.prices(t, (x + after) / 2), pushes.directions / task.domain.radii
        for k in open_.nonzero()[:, 0].tolist():
            back = _cheapest(prices[k], ways, (x[k] - after[k]) / task.domain.radii)
            if back.success and paid[k] + back.fun < 0:
                used = zip(pushes.names, back.x, strict=True)
                _refuse([*names, *(name for name, amount in used if amount)], x[k])


def _cheapest(prices: Tensor, ways: Tensor, move: Tensor, most: float | None = None) -> Any:
    """The amounts of some pushes that make up a move."""
    return linprog(prices.numpy(), A_eq=ways.T.numpy(), b_eq=move.numpy(), bounds=(0, most))


def _has_few_sizes(task: Task) -> bool:
    return all(isinstance(impulse.sizes, Finite) for impulse in task.impulses)


def _sizes_towards(
    task: Task, impulse: CheckedImpulse, t: Tensor, x: Tensor, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """The sizes that lead nearest to a `goal`, and whether they get there."""

    def distances(z: Tensor) -> Tensor:
        k, z = len(z), z.expand(-1, len(x), -1).flatten(0, 1)
        after = impulse.to(t.repeat(k), x.repeat(k, 1), z).view(k, *x.shape)
        return ((after - goal) / task.domain.radii).square().sum(2)

    z = pattern_search(impulse.sizes, distances, impulse.useful_sizes(t, x, task.domain.chart))
    return z, distances(z[None])[0] <= CLOSED**2


def _refuse(names: list[str], x: Tensor) -> NoReturn:
    raise InputError(
        f"{', '.join(dict.fromkeys(names))}: these lead in a circle from x = {x.numpy().round(4)} "
        "that earns money or is free, so it would be taken without end. Check the signs of the "
        "costs and rewards, and make every way back cost more than the way there earns"
    )
