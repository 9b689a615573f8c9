"""Where paths begin: some states, a function that draws them, or a law."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem.task import EXAMPLES
from mdtorch.support import checks, seeded, uniform

ROUNDING = 1e-6  # The relative error of a simulated state that lies on a side.
NEGLIGIBLE = 1e-9  # A probability that no sample would show.


@dataclass(frozen=True)
class Law:
    """States `x` (n, d) with `weights` (n,) that sum to 1."""

    x: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class WeightedStates:
    """A law as a start, which is a function from n to n random states."""

    x: Tensor
    weights: Tensor

    @classmethod
    def within(cls, domain: Domain, law: Law) -> "WeightedStates":
        x = torch.tensor(law.x, dtype=torch.float64)
        weights = torch.tensor(law.weights, dtype=torch.float64)
        if x.shape[1] != domain.dim:
            raise InputError(
                f"start: expected a law of {domain.dim} coordinates; got one of {x.shape[1]}"
            )
        low, high = domain.limits()
        nearest = x.clamp(low, high)
        x = nearest.where((nearest - x).abs() <= ROUNDING * nearest.abs(), x)
        is_running = x.isfinite().all(1) & (domain.walls(x) > ROUNDING).all(1)
        is_inside = is_running & ~domain.between_values(x).any(1)
        if (lost := float(weights[~is_inside].sum())) > NEGLIGIBLE:
            raise InputError(
                f"start: {100 * lost:.2g}% of this law has exited or is outside the domain. Widen "
                "the domain, or give a function that draws from the law's other states"
            )
        is_kept = is_inside & (weights > 0)
        return cls(domain.snap(x[is_kept]), weights[is_kept] / weights[is_kept].sum())

    def __call__(self, n: int) -> Tensor:
        """A systematic sample, in which each state has its share to within one draw."""
        levels = (torch.randperm(n) + uniform(1).double()) / n
        return self.x[torch.searchsorted(self.weights.cumsum(0)[:-1], levels)]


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
    if isinstance(start, Law):
        start = WeightedStates.within(domain, start)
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
