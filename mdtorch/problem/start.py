"""Where paths begin."""

from typing import Any

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem.task import EXAMPLES
from mdtorch.support import checks, seeded, uniform


def check_start(start: Any, domain: Domain) -> Any:
    """None, a table of states, or a function that draws some."""
    low, high = domain.limits()
    if start is None and domain.constrains and (high - low).isfinite().all():
        return lambda n: torch.lerp(low, high, uniform(n, domain.dim))
    if start is None and not domain.bounded:
        raise InputError(
            "start: an unbounded domain needs one, to say where the answer matters. Give a state, "
            "an array of states, or a function from n to n random states"
        )
    if start is not None and not callable(start):
        given = checks.as_tensor(start, "start: expected a state, states or a function")
        start = checks.array("start", torch.atleast_2d(given), "k", domain.dim)
        if len(outside := start[~domain.contains(start)]):
            raise InputError(f"start: expected states inside the domain; got {outside[0].tolist()}")
    if not torch.equal(*(seeded(0)(draw_start)(start, domain, 8) for _ in range(2))):
        raise InputError("start(n): expected it to draw with torch, so that a seed fixes it")
    return start


def draw_start(start: Any, domain: Domain, n: int) -> Tensor:
    if start is None:
        return domain.sample(n)
    if isinstance(start, Tensor):
        return start[torch.randint(len(start), (n,))]
    count = max(n, EXAMPLES)
    drawn = checks.array("start(n)", start(count), count, domain.dim)
    inside = drawn[domain.contains(drawn)]  # the tails are cut at the boundary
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
