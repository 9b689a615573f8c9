from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import ActionSet, Choice
from mdtorch.support import checks, loops


class Simplex(ActionSet):
    """Weights that are non-negative and sum to 1, under the entropy ψ(a) = Σ a log a.

    The mirror map is the softmax and the Bregman divergence is the Kullback-Leibler one.
    """

    def __init__(self, dim: int) -> None:
        super().__init__(torch.full((checks.integer("dim", dim, at_most=10**5),), 0.5).double())

    def forward(self, z: Tensor) -> Tensor:
        return z.softmax(-1)

    def potential(self, a: Tensor) -> Tensor:
        return torch.xlogy(a, a).sum(-1)

    def potential_of(self, choice: Choice) -> Tensor:
        return (choice.primal * choice.dual.log_softmax(-1)).sum(-1)

    def dual(self, a: Tensor) -> Tensor:
        return a.log()

    def bregman(self, choice: Choice, origin: Choice) -> Tensor:
        ratio = choice.dual.log_softmax(-1) - origin.dual.log_softmax(-1)
        return (choice.primal * ratio).sum(-1).clamp(min=0)

    def contains(self, a: Tensor) -> Tensor:
        return (a >= 0).all(-1) & ((a.sum(-1) - 1).abs() <= 1e-5)

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        """Newton's method on the shift of y that makes the weights sum to 1, from below."""
        target, stiff = y.double(), stiffness.double()
        target = target - target.amax(-1, keepdim=True)
        # Without the entropy each weight is max(target, 0) / stiff, and sorting finds the shift.
        (ranked, order), ease = target.sort(-1, descending=True), 1 / stiff.clamp(min=1e-30)
        ease = ease.expand_as(target).gather(-1, order)
        target = target - (((ranked * ease).cumsum(-1) - 1) / ease.cumsum(-1)).amax(-1, True)
        for count in range(1, 50):
            # z + stiff · eᶻ = target is convex in z, and this start lies above its root.
            z = torch.minimum(target, (target.clamp(min=1) / stiff).log())
            for _ in range(5):
                pull = stiff * z.exp()
                z = z - (z + pull - target) / (1 + pull)
            weights = z.exp()
            excess = weights.sum(-1, keepdim=True) - 1
            if loops.settled("simplex", count, excess < 1e-9):
                break
            target = target - excess / (weights / (1 + stiff * weights)).sum(-1, keepdim=True)
        return self.choose(z.to(y))

    def project(self, a: Tensor) -> Tensor:
        """Lower every weight by one threshold, found by sorting in O(p log p), and cut at 0."""
        count = torch.arange(1, self.size + 1).to(a)
        thresholds = (a.sort(-1, descending=True).values.cumsum(-1) - 1) / count
        return (a - thresholds.amax(-1, keepdim=True)).clamp(min=0)

    def narrow(self, a: Tensor, like: Tensor) -> Tensor:
        return a.to(like)

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return 0 * self.radii, 2 * self.radii

    def sample(self, n: int) -> Tensor:
        return self(2 * torch.randn(n, self.size, dtype=torch.float64))


class Finite(Simplex):
    """A list of actions, of shape (count, dim). A policy is a probability for each of them."""

    def __init__(self, points: Any) -> None:
        given = checks.as_tensor(points, "points: expected numbers of shape (count, dim)")
        table = checks.array("points", given[:, None] if given.ndim == 1 else given, "count", "dim")
        super().__init__(len(table))
        self.points, self.dim = table, table.shape[1]

    def action(self, primal: Tensor) -> Tensor:
        return self.points.to(primal)[primal.argmax(-1)]

    def near(self, a: Tensor) -> Choice:
        """The further another point is, the less likely."""
        points = self.points.to(a)
        # ONNX has no cdist.
        distances = (a[:, None] - points).norm(dim=2) if loops.tracing() else torch.cdist(a, points)
        return self.choose(-1e4 * distances / (self.points.abs().max() + 1e-30))

    def nearest(self, a: Tensor) -> Tensor:
        """The index of the point nearest to each physical action."""
        return torch.cdist(a, self.points.to(a)).argmin(1)

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return self.points.amin(0), self.points.amax(0)

    def sample(self, n: int) -> Tensor:
        return self.points[torch.randperm(max(n, self.size))[:n] % self.size]
