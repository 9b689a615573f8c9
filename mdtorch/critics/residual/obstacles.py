"""Stopping and interventions for the residual critic, which fits min(residual, κ · gap)."""

import torch
from torch import Tensor

from mdtorch.equation import Strategy
from mdtorch.networks.ansatz import Ansatz


class Obstacle:
    """The cheapest way to act at each of some points, held while the network's weights change.

    Given a strategy, it is that one's way, and that one also says where to act.
    """

    def __init__(
        self, network: Ansatz, t: Tensor, x: Tensor, given: Strategy | None = None
    ) -> None:
        self.network = network
        problem, interventions = network.problem, network.equation.interventions
        self.instant = interventions.instant(t, x, given.value._value_at if given else network)
        table = interventions.gaps_given(self.instant, t, x, network)
        instants = table.shape[1] - len(problem.pushes)
        least, best = (-given.advantages(t, x) if given else table).min(1)
        self.open = table.gather(1, best[:, None])[:, 0] < torch.inf
        self.acts, self.pushed = (least < 0) & self.open if given else None, best >= instants

        self._after, self._along = None, None
        if self.instant:
            self.instant = self.instant.pick(best.clamp(max=instants - 1))
            self._after = network.inputs(*self.instant.landing(t, x)) if problem.impulses else None
        if problem.pushes:
            which = (best - instants).clamp(min=0)[:, None]
            length = interventions.lengths(x).gather(1, which)
            step = length * problem.pushes.directions.to(x)[which[:, 0]]
            price = length * problem.pushes.prices(t, x).gather(1, which)
            self._price = price[:, 0] / problem.unit
            self._along = network.jets(t, x, step, sigma=None)

    def gap(self, here: Tensor) -> Tensor:
        """As a function of the weights, given V `here`."""
        gap = here
        if self.instant:
            there = here if self._after is None else self.network.head(self._after)[:, 0]
            gap = self.instant.changes(here, there)[0]
        if self._along:
            slope = self.network.head(self._along).rate[:, 0]
            gap = torch.where(self.pushed, self._price + slope, gap)
        return gap

    def bound(self, waiting: Tensor, here: Tensor, rate: Tensor | float = 1.0) -> Tensor:
        """What waiting leaves, or where one acts, `rate` times the gap."""
        gap = rate * self.gap(here)
        acts = self.open & (gap < waiting) if self.acts is None else self.acts
        return torch.where(acts, gap, waiting)
