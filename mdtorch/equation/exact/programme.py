"""The minimum of a quadratic in coupled coordinates, over intervals and a simplex."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.equation.exact.structure import FARTHEST, simplex_axes
from mdtorch.support import dot, loops
from mdtorch.support.linear_systems import eliminate, solve_definite

RIDGE = 1e-6  # Of each coordinate's slopes, so that rounding leaves a flat direction convex.
TINY = 1e-100
SLACK = 1e-9  # In radii, or of a slope: a violation that is only rounding.
BLOCK_ROUNDS = 8  # After so many, one bound changes in a round. That cannot cycle (Murty, 1974).
MOST_ROUNDS = 64


class Programme:
    """Some coordinates, measured in radii from a `base`. Each has a probe one radius along it."""

    def __init__(self, actions: ActionSet, axes: Sequence[int], base: Tensor) -> None:
        self.axes = torch.tensor(axes)
        self.base = base[self.axes]
        self.radii = actions.radii[self.axes]
        self.probes = self.base + self.radii.diag()
        bounds = (torch.stack(actions.bounding_box())[:, self.axes] - self.base) / self.radii
        self.low, self.high = bounds.clamp(-FARTHEST, FARTHEST)
        summed = simplex_axes(actions) or []
        self.has_simplex = bool(summed)
        is_summed = torch.tensor([axis in summed for axis in axes])
        self.normal = self.radii * is_summed
        self.total = float(1 - self.base[is_summed].sum())
        # A weight's upper bound follows from the others' lower ones.
        self.high = self.high.masked_fill(is_summed, FARTHEST)

    def minimum(self, at_base: Tensor, at_probes: Tensor) -> tuple[Tensor, Tensor]:
        """The minimum (n, q), and whether it is one, from H's slopes (n, q) and (n, q, q).

        It is not where H is not convex.
        """
        gradient = at_base.double() * self.radii.to(at_base.device)
        rises = at_probes.double() * self.radii.to(gradient) - gradient[:, None]
        identity = torch.eye(len(self.axes)).to(gradient)
        ridge = RIDGE * (gradient.abs() + (rises * identity).sum(2).abs()) + TINY
        hessian = (rises + rises.mT) / 2 + identity * ridge[:, None]

        is_convex = _is_definite(hessian)
        hessian = torch.where(is_convex[:, None, None], hessian, identity)
        move, is_solved = self._pivoting(torch.where(is_convex[:, None], gradient, 0), hessian)
        return self.base.to(move) + self.radii.to(move) * move, is_convex & is_solved

    def _pivoting(self, gradient: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
        """The minimum by block principal pivoting, and whether it was reached.

        Each round holds some coordinates on their bounds and solves for the rest. It then holds
        those that crossed a bound, and frees those that H pulls away from theirs.
        """
        low = self.low.to(gradient)
        high = self.high.to(gradient)
        held = torch.zeros_like(gradient)  # −1 on the lower bound, and +1 on the upper
        least_pull = SLACK * gradient.abs()
        for count in range(1, MOST_ROUNDS + 1):
            move, slope = self._on_a_face(gradient, hessian, held)
            crossed = (move > high + SLACK).to(held) - (move < low - SLACK).to(held)
            change = crossed - held * (held * slope > least_pull)
            is_solved = change.abs().sum(1) == 0
            if loops.settled("pivoting", count, is_solved):
                break
            if count > BLOCK_ROUNDS:
                change = change * (change.abs().cumsum(1) == 1)
            held = held + change
        return move.clamp(low, high), is_solved

    def _on_a_face(self, gradient: Tensor, hessian: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
        """The minimum with some coordinates `held`, and the Lagrangian's slope there."""
        free = 1 - held.abs()
        fixed = (held < 0) * self.low.to(held) + (held > 0) * self.high.to(held)
        identity = torch.eye(len(self.axes)).to(held)
        reduced = hessian * free[:, None] * free[..., None] + identity * held.abs()[:, None]
        pull = -free * (gradient + _times(hessian, fixed))
        if not self.has_simplex:
            move = fixed + solve_definite(reduced, pull[..., None])[..., 0]
            return move, gradient + _times(hessian, move)

        normal = self.normal.to(held)
        rights = torch.stack([pull, free * normal], 2)
        unconstrained, response = solve_definite(reduced, rights).unbind(2)
        move = fixed + unconstrained
        multiplier = ((dot(move, normal) - self.total) / dot(response, normal))[:, None]
        move = move - multiplier * response
        return move, gradient + _times(hessian, move) + multiplier * normal


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(2)


def _is_definite(matrices: Tensor) -> Tensor:
    if loops.tracing():
        return (eliminate(matrices, matrices[..., :1])[1] > 0).all(1)
    return torch.linalg.cholesky_ex(matrices).info == 0
