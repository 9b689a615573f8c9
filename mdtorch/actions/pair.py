"""The actions of both players of a game, side by side."""

import torch
from torch import Tensor

from mdtorch.actions.base import ActionSet, Choice
from mdtorch.actions.product import Product
from mdtorch.actions.simplex import Finite
from mdtorch.support import dot

CONTROLLER, ADVERSARY = 0, 1  # The players' numbers.


class Pair(Product):
    """The controller's action, and then the adversary's. `players` has their own two sets.

    The adversary sees the action, so a mixture gains nothing, and a finite set plays one point.
    """

    def __init__(self, own: ActionSet, opposed: ActionSet) -> None:
        players = own, opposed
        super().__init__([Points(one) if isinstance(one, Finite) else one for one in players])
        self.players = players

    def split(self, both: Tensor) -> tuple[Tensor, ...]:
        """Each player's columns."""
        return both.split([one.dim for one in self.players], -1)

    def choice_of(self, player: int, both: Choice) -> Choice:
        """One player's choice, in that player's own set."""
        dual, primal = (self.split(part)[player] for part in both)
        actions = self.players[player]
        return actions.near(primal) if isinstance(actions, Finite) else Choice(dual, primal)

    def together(self, own: Choice, opposed: Choice) -> Choice:
        """The choice of both, from that of each in its own set."""
        parts = []
        for actions, choice in zip(self.players, (own, opposed), strict=True):
            a = actions.action(choice.primal)
            parts.append(Choice(a, a) if isinstance(actions, Finite) else choice)
        return Choice(*(torch.cat(columns, -1) for columns in zip(*parts, strict=True)))

    def swapped(self, own: Choice, opposed: Choice) -> Choice:
        """The controller's part of one choice of both, with the adversary's part of another."""
        return self.together(self.choice_of(CONTROLLER, own), self.choice_of(ADVERSARY, opposed))

    def lift(self, a: Tensor) -> Choice:
        return self.together(*map(_lifted, self.players, self.split(a)))

    def bregman(self, choice: Choice, origin: Choice) -> Tensor:
        """That of the controller's action, since the penalty is the controller's alone."""
        parts = (self.choice_of(CONTROLLER, one) for one in (choice, origin))
        return self.players[CONTROLLER].bregman(*parts)

    def around(self, low: Tensor, high: Tensor) -> "Pair":
        boxes = zip(self.players, self.split(low), self.split(high), strict=True)
        return self if self.bounded else Pair(*(one.around(*box) for one, *box in boxes))


class Points(ActionSet):
    """A finite set as one of a `Pair`. Z is an aim, and its action is the nearest point."""

    def __init__(self, finite: Finite) -> None:
        low, high = finite.bounding_box()
        super().__init__(torch.where(high > low, (high - low) / 2, 1))
        self.finite = finite
        self.potential_scale = self.radii.square()

    def forward(self, z: Tensor) -> Tensor:
        return self.project(z.detach()) + (z - z.detach())  # An actor learns through the aim.

    def potential(self, a: Tensor) -> Tensor:
        return dot(a, a) / 2

    def dual(self, a: Tensor) -> Tensor:
        return a

    def contains(self, a: Tensor) -> Tensor:
        return (self.project(a) == a).all(-1)

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        return self.choose(y / (1 + stiffness))

    def project(self, a: Tensor) -> Tensor:
        points = self.finite.points.to(a)
        return points[(a[..., None, :] - points).square().sum(-1).argmin(-1)]

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return self.finite.bounding_box()

    def sample(self, n: int) -> Tensor:
        return self.finite.points[torch.randint(self.finite.size, (n,))]


def _lifted(actions: ActionSet, a: Tensor) -> Choice:
    return actions.near(a) if isinstance(actions, Finite) else actions.lift(a)
