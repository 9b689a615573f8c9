"""Sets given by a self-concordant barrier, whose mirror map takes Newton's method."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import ActionSet, Choice
from mdtorch.errors import DivergedError, InputError
from mdtorch.support import CheckedFunction, checks, dot, loops, value_and_gradient, with_hessian
from mdtorch.support.linear_systems import solve_definite

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor]]
MAX_ROUNDS = 400


class NewtonSet(ActionSet):
    """A set whose mirror map has no closed form. A subclass gives the barrier and a point inside.

    The work is in float64: on a face, Z is huge across the face, and the action depends on its
    small remainder along it.
    """

    effort = 12.0

    def __init__(self, inside: Tensor) -> None:
        super().__init__(torch.ones_like(inside))
        zero = torch.zeros(1, self.size, dtype=torch.float64)
        self.centre = inside[None]
        self.centre = self._solve(zero, zero)
        reach = torch.linalg.inv(self.derivatives(self.centre)[1][0]).diagonal().sqrt()
        axes = torch.diag(1 / reach)
        extremes = self._solve(1e6 * torch.cat([-axes, axes]), zero)
        self.low, self.high = extremes.aminmax(dim=0)
        self.radii = (self.high - self.low) / 2
        self._rounding = 4 * self.size**0.5 * (1 + float((self.centre.abs() / self.radii).max()))

    def derivatives(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """∇ψ and ∇²ψ."""
        return with_hessian(self.potential, a)[1:]

    def dual(self, a: Tensor) -> Tensor:
        return value_and_gradient(self.potential, a.double())[1].to(a)

    def contains(self, a: Tensor) -> Tensor:
        # ψ is infinite on the edge.
        nearer = torch.lerp(a.double(), self.centre.to(a.device), 1e-12)
        return self.potential(nearer).isfinite()

    def confine(self, a: Tensor) -> Tensor:
        stiffness = (1e8 / self.radii.square().max()).to(a).expand_as(a)
        moved = self.narrow(self.resolve(stiffness * a, stiffness).primal, a)
        return torch.where(self.contains(a)[:, None], a, moved)

    def bounding_box(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def forward(self, z: Tensor) -> Tensor:
        flat = z.reshape(-1, self.size).double()
        a = self._solve(flat.detach(), torch.zeros_like(flat))
        if flat.requires_grad and torch.is_grad_enabled():
            # By the implicit function theorem, da = (∇²ψ)⁻¹ dz.
            a = a + _solve_definite(self.derivatives(a)[1], flat - flat.detach())
        return self.narrow(a, z).reshape(z.shape)

    def choose(self, z: Tensor) -> Choice:
        return super().choose(z.double())

    def resolve(self, y: Tensor, stiffness: Tensor) -> Choice:
        a = self._solve(y.double(), stiffness.double())
        return Choice(y - stiffness * a, a)

    def narrow(self, a: Tensor, like: Tensor) -> Tensor:
        if like.dtype == torch.float64:
            return a.to(like)
        share = self._rounding * torch.finfo(like.dtype).eps
        return torch.lerp(a, self.centre.to(a), share).to(like)

    @torch.no_grad()
    def _solve(self, y: Tensor, stiffness: Tensor) -> Tensor:
        return _follow_path(self.derivatives, self.centre.to(y), y, stiffness.expand_as(y))


class Barrier(NewtonSet):
    """The bounded convex set on which your own self-concordant `barrier` is finite.

    Args:
        barrier: maps actions (n, p) to (n,). Sums of −log(concave slack) are the usual kind.
        inside: any point strictly inside the set.
    """

    effort = 30.0

    def __init__(self, barrier: Callable[[Tensor], Tensor], inside: Any) -> None:
        point = checks.array("inside", inside, "p")
        examples = [point.repeat(checks.dimension("the length of inside", len(point)) + 7, 1)]
        checked = CheckedFunction("barrier(a), at `inside`", barrier, examples, [])
        if torch.float64 not in checked.precisions:
            raise InputError("barrier(a): expected a function that accepts float64. Use .to(a)")
        self.barrier = checked
        refusal = InputError(
            "barrier(a): expected a strictly convex function that is infinite on the boundary of "
            "a bounded set; Newton's method found that it is not"
        )
        if torch.linalg.eigvalsh(self.derivatives(point[None])[1][0])[0] <= 0:
            raise refusal
        try:
            super().__init__(point)
        except (DivergedError, torch.linalg.LinAlgError) as error:
            raise refusal from error
        beyond = self.centre + 3 * torch.diag(self.radii)
        if not self.radii.isfinite().all() or self.contains(beyond).any():
            raise refusal

    def potential(self, a: Tensor) -> Tensor:
        return self.barrier(a.reshape(-1, a.shape[-1])).view(a.shape[:-1])


def _follow_path(derivatives: Derivatives, centre: Tensor, y: Tensor, stiffness: Tensor) -> Tensor:
    """The a with ∇ψ(a) + stiffness ⊙ a = y, given the barrier's gradient and Hessian.

    It minimises ψ + w · (½ Σ stiffness a² − y·a) while w rises to 1. Jumping straight to w = 1
    would hit the boundary early, and then crawl along it.
    """
    n, a = y.shape[0], centre.expand_as(y)
    hessian = derivatives(centre)[1]
    pull = y - stiffness * a
    square = dot(pull, _solve_definite(hessian.expand(n, -1, -1), pull)).clamp(min=1e-30)
    weight = (4 * square.rsqrt()).clamp(max=1)
    result, rows = a.clone(), torch.arange(n, device=y.device)
    for count in range(1, MAX_ROUNDS):
        gradient, hessian = derivatives(a)
        firm = weight[:, None] * stiffness
        right = weight[:, None] * y - firm * a - gradient
        step = _solve_definite(hessian + torch.diag_embed(firm), right)
        # In the barrier's own norm, any step shorter than 1 stays inside the set.
        length = dot(step, dot(hessian, step[:, None])).clamp(min=0).sqrt()
        a = a + step / (1 + length * (length > 0.3))[:, None]
        done = (weight == 1) & ~(length > 1e-4)
        weight = torch.where(length < 1, (20 * weight).clamp(max=1), weight)
        finished = loops.settled("central path", count, done)
        if loops.tracing():
            result = a
        elif finished or 4 * int(done.sum()) > len(done):  # rows that are done cost nothing more
            result[rows] = a
            rows, a, y, stiffness, weight = (one[~done] for one in (rows, a, y, stiffness, weight))
        if finished:
            return result
    raise DivergedError(
        "Newton's method did not find the mirror map. Check that the barrier is convex, and "
        "infinite on the boundary of a bounded set"
    )


def _solve_definite(matrices: Tensor, right: Tensor) -> Tensor:
    return solve_definite(matrices, right[..., None])[..., 0]
