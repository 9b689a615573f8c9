"""The options as an obstacle, for a critic that fits min(residual, κ · gap)."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.equation import Expansion, Options, Strategy, advantage
from mdtorch.networks import Ansatz
from mdtorch.support import dot


class Obstacle:
    """The cheapest way to act at each of some points, held while the network's weights change.

    With a `given` strategy it is that one's way, and that one also says where to act. An
    adversary's obstacle bounds what the controller's, which is its `inner` one, has left.
    """

    def __init__(
        self,
        network: Ansatz,
        t: Tensor,
        x: Tensor,
        options: Options,
        given: Strategy | None,
        inner: "Obstacle | None",
    ) -> None:
        self.sign = options.all[0].sign
        self.inner = inner
        instants = options.transitions(t, x, given.value._value_at if given else network)
        gaps = options.gaps(t, x, network, instants)
        losses = -given.advantages(t, x)[:, given.options.signs == self.sign] if given else gaps
        least, best = losses.min(1)
        self.must_stop = options.must_stop(t, x)
        best = best.masked_fill(self.must_stop, 0)
        self.is_open = gaps.gather(1, best[:, None])[:, 0] < torch.inf
        self.acts = (least < 0) & self.is_open if given else None
        self.equation = options.gap_equation(t, x, instants, best)

        self._values_after: Callable[[], Tensor] | None = None
        if instants and not self.equation.transitions.ends.all():
            self._values_after = network.deferred_value(*self.equation.transitions.landing(t, x))
        self._slope: Callable[[], Expansion] | None = None
        if torch.is_tensor(self.equation.drift):
            self._slope = network.deferred_slope(t, x, self.equation.drift)

    @classmethod
    def of(
        cls, network: Ansatz, t: Tensor, x: Tensor, given: Strategy | None = None
    ) -> "Obstacle | None":
        """The obstacle at these points, or None if there is no way to act."""
        obstacle = None
        for options in network.equation.options.by_player:
            obstacle = cls(network, t, x, options, given, inner=obstacle)
        return obstacle

    def runs_along(self, normal: Tensor) -> Tensor:
        """Whether the way at each point of a side is a push that does not lead off that side."""
        if self.inner:
            return self.inner.runs_along(normal)
        if not torch.is_tensor(self.equation.drift):
            return torch.zeros_like(self.is_open)
        return self.equation.drift.any(1) & (dot(self.equation.drift, normal) <= 0)

    def gap(self, here: Tensor) -> Tensor:
        """The gap under the network's present weights, which give V `here`."""
        unused = torch.zeros_like(here)
        after = self._values_after() if self._values_after else unused
        slope = self._slope().generator if self._slope else unused
        return self.equation.residual(Expansion(here, generator=slope, after=after))

    def bound(self, waiting: Tensor, here: Tensor, rate: Tensor | float = 1.0) -> Tensor:
        """The residual of `waiting` where one waits, and `rate` times the gap where one acts."""
        if self.inner:
            waiting = self.inner.bound(waiting, here, rate)
        gap = self.gap(here)
        acts = self.acts
        if acts is None:
            acts = self.is_open & (self.sign * advantage(waiting, gap, rate) > 0)
        return torch.where(acts | self.must_stop, rate * gap, waiting)
