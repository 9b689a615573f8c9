"""The log barrier of the unit ball, ψ(u) = −log(1 − |u|²), along the last axis.

A ball is one of these and a box is a row of one-dimensional ones.
"""

import torch
from torch import Tensor

from mdtorch.support import dot, loops


def _root(z: Tensor) -> Tensor:
    return (1 + dot(z, z)).sqrt()


def mirror(z: Tensor) -> Tensor:
    # The margin keeps a saturated action inside the set after rounding.
    margin = 1 - 4 * torch.finfo(z.dtype).eps
    return z * (margin / (1 + _root(z)))[..., None]


def potential(u: Tensor) -> Tensor:
    return -torch.log1p(-dot(u, u).clamp(max=1))


def potential_from_dual(z: Tensor) -> Tensor:
    return torch.log1p(dot(z, z) / (2 + 2 * _root(z)))


def dual(u: Tensor) -> Tensor:
    return 2 * u / (1 - dot(u, u))[..., None]


def resolve(y: Tensor, stiffness: Tensor) -> Tensor:
    """The z with z + stiffness ⊙ mirror(z) = y.

    Writing z = λu gives u = y / (λ + stiffness) and |u|² + 2/λ = 1. Each round replaces |u|²,
    which is convex in λ, by its tangent and solves the quadratic that results, so λ rises
    monotonically to the root.
    """
    by_length = dot(y, y).sqrt() - stiffness.amax(-1)
    gain = torch.maximum(by_length, (y.abs() - stiffness).amax(-1)).clamp(min=2)
    slack = 2e-3 * stiffness.amin(-1)  # the tangent is good for as far as λ + stiffness is the same
    for count in range(1, 16):
        total = gain[..., None] + stiffness
        u = y / total
        fall = 2 * dot(u, u / total)
        room = 1 - dot(u, u) - fall * gain
        root = (room.square() + 8 * fall).sqrt()
        before, gain = gain, torch.where(room > 0, 4 / (root + room), (root - room) / (2 * fall))
        if loops.settled("barrier", count, gain - before <= 1e-3 * before + slack):
            break
    return y * (gain[..., None] / (gain[..., None] + stiffness))
