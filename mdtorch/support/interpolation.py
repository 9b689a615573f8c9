"""Reading a table between its nodes."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

# Six times the cubic B-spline's four pieces, as coefficients of 1, u, u² and u³.
PIECES = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


def spline_coefficients(table: Tensor, nodal: Collection[int] = ()) -> Tensor:
    """Coefficients whose B-spline matches the table to fourth order, with no global solve."""
    table = table.clone()
    for axis in (axis for axis in range(table.ndim) if axis not in nodal):
        rows = table.movedim(axis, 0)
        second = torch.add(rows[2:], rows[1:-1], alpha=-2).add_(rows[:-2]).div_(6)
        rows[1:-1] -= second
        rows[0] -= second[0]
        rows[-1] -= second[-1]
    return table


def spline(
    coefficients: Tensor, coordinates: Tensor, order: int = 0, nodal: Collection[int] = ()
) -> list[Tensor]:
    """A cubic B-spline at coordinates (n, axes): up to `order`, its value, gradient and Hessian.

    Along the `nodal` axes it is read at the nodes alone, and has no slope.
    """
    reaches = [range(1) if axis in nodal else range(-1, 3) for axis in range(coefficients.ndim)]
    index, fractions = _cell(coefficients.shape, coordinates, reaches)
    values = _read(coefficients.flatten(), index).to(coordinates)[None]
    for u, nodes in zip(fractions.unbind(1), map(len, reaches), strict=True):
        weights = (
            _pieces(u, order) if nodes > 1 else u.new_tensor([1, 0, 0])[None, : order + 1, None]
        )
        slabs, weights = values.unflatten(1, (nodes, 1, -1)), weights[:, :, None]
        values = slabs[:, 0] * weights[0]
        for node in range(1, nodes):
            values = torch.addcmul(values, slabs[:, node], weights[node])
        values = values.flatten(0, 1)
    # The digits of a row's number, in base order + 1, count its derivatives along each axis.
    once = torch.tensor([(order + 1) ** axis for axis in reversed(range(coefficients.ndim))])
    rows = (once.new_zeros(()), once, once + once[:, None])[: order + 1]
    return [_read(values[:, 0], row).movedim(-1, 0) for row in rows]


def linear(table: Tensor, coordinates: Tensor) -> Tensor:
    """Multilinear interpolation of vectors, which stays inside a convex set."""
    index, fractions = _cell(table.shape[:-1], coordinates, [range(2)] * (table.ndim - 1))
    values = _read(table.flatten(0, -2), index).to(coordinates)
    for u in reversed(fractions.unbind(1)):
        values = torch.lerp(values[0::2], values[1::2], u[:, None])
    return values[0]


def linear_weights(shape: Sequence[int], coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """The flat indices (corners, n) of multilinear interpolation, and their weights."""
    index, fractions = _cell(shape, coordinates, [range(2)] * len(shape))
    weights = torch.ones_like(coordinates[None, :, 0])
    for u in fractions.unbind(1):
        weights = torch.stack([weights * (1 - u), weights * u], 1).flatten(0, 1)
    return index, weights


def linear_weights_among(
    shape: Sequence[int], coordinates: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor]:
    """The same, with each node's weight times how `usable` it is, and still with a sum of 1."""
    index, weights = linear_weights(shape, coordinates)
    weights = weights.clamp(min=0) * usable[index]
    return index, weights / weights.sum(0).clamp(min=1e-300)


def pad(table: Tensor, axis: int = 0) -> Tensor:
    """One more entry at each end of an axis, on the parabola through its neighbours."""
    table = table.movedim(axis, 0)
    if len(table) < 3:
        ends = 2 * table[:1] - table[1:], 2 * table[1:] - table[:1]
        return torch.cat([ends[0], table, ends[1]]).movedim(0, axis)
    before, after = 3 * (table[0] - table[1]) + table[2], 3 * (table[-1] - table[-2]) + table[-3]
    return torch.cat([before[None], table, after[None]]).movedim(0, axis)


def refine(table: Tensor, axis: int) -> Tensor:
    """Insert the cubic midpoints along an axis."""
    wide = pad(table, axis).movedim(axis, 0)
    fine = wide.new_empty(2 * len(wide) - 5, *wide.shape[1:])
    fine[0::2] = wide[1:-1]
    fine[1::2] = (9 * (wide[1:-2] + wide[2:-1]) - wide[:-3] - wide[3:]) / 16
    return fine.movedim(0, axis)


def _pieces(u: Tensor, order: int) -> Tensor:
    """The weights (4, order + 1, n) of four nodes in a spline and in its derivatives."""
    terms = [
        [math.perm(power + k, k) * (*piece, 0, 0)[power + k] / 6 for power in range(4)]
        for piece in PIECES
        for k in range(order + 1)
    ]
    powers = torch.stack([torch.ones_like(u), u, u * u, u * u * u])
    return (u.new_tensor(terms) @ powers).unflatten(0, (4, -1))


def _read(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`, but twice as fast."""
    return table.index_select(0, index.flatten()).view(index.shape + table.shape[1:])


def _cell(sizes: Sequence[int], coordinates: Tensor, reaches: list[range]) -> tuple[Tensor, Tensor]:
    """The flat indices (corners, n) around each point, and its place in its cell."""
    ends = [(-reach.start, size - reach.stop) for size, reach in zip(sizes, reaches, strict=True)]
    first, last = coordinates.new_tensor(ends).T
    corner = coordinates.detach().floor().maximum(first).minimum(last)
    base, offsets = torch.zeros_like(corner[:, 0], dtype=torch.long), [0]
    for size, reach, start in zip(sizes, reaches, corner.long().unbind(1), strict=True):
        base = base * size + start
        offsets = [offset * size + step for offset in offsets for step in reach]
    return base + base.new_tensor(offsets)[:, None], coordinates - corner
