"""Reading a table between its nodes."""

import torch
from torch import Tensor


def spline_coefficients(table: Tensor) -> Tensor:
    """Coefficients whose B-spline matches the table to fourth order, with no global solve."""
    for axis in range(table.ndim):
        table = table - pad(table, axis).diff(2, axis) / 6
    return table


def spline(coefficients: Tensor, coordinates: Tensor) -> Tensor:
    """A cubic B-spline, which is twice differentiable, at coordinates (n, coefficients.ndim)."""
    index, fractions = _cell(coefficients, coordinates, range(-1, 3))
    values = coefficients.flatten()[index].to(coordinates)
    for u in reversed(fractions.unbind(1)):
        rest = 1 - u
        weights = torch.stack(
            [rest**3, 4 - 3 * u * u * (2 - u), 4 - 3 * rest * rest * (1 + u), u**3]
        )
        values = (values.reshape(-1, 4, u.shape[0]) * (weights / 6)).sum(1)
    return values[0]


def linear(table: Tensor, coordinates: Tensor) -> Tensor:
    """Multilinear interpolation of vectors, which stays inside a convex set."""
    index, fractions = _cell(table[..., 0], coordinates, range(2))
    values = table.flatten(0, -2)[index].to(coordinates)
    for u in reversed(fractions.unbind(1)):
        values = torch.lerp(values[0::2], values[1::2], u[:, None])
    return values[0]


def pad(table: Tensor, axis: int = 0) -> Tensor:
    """One more entry at each end of an axis, on the parabola through its neighbours."""
    table = table.movedim(axis, 0)
    if len(table) < 3:
        return torch.cat([2 * table[:1] - table[1:], table, 2 * table[1:] - table[:1]]).movedim(
            0, axis
        )
    before, after = 3 * (table[0] - table[1]) + table[2], 3 * (table[-1] - table[-2]) + table[-3]
    return torch.cat([before[None], table, after[None]]).movedim(0, axis)


def refine(table: Tensor, axis: int) -> Tensor:
    """Insert the cubic midpoints along an axis."""
    wide = pad(table, axis).movedim(axis, 0)
    fine = wide.new_empty(2 * len(wide) - 5, *wide.shape[1:])
    fine[0::2] = wide[1:-1]
    fine[1::2] = (9 * (wide[1:-2] + wide[2:-1]) - wide[:-3] - wide[3:]) / 16
    return fine.movedim(0, axis)


def _cell(table: Tensor, coordinates: Tensor, reach: range) -> tuple[Tensor, Tensor]:
    """The flat indices (corners, n) around each point, and its place in its cell."""
    sizes = list(table.shape)
    last = coordinates.new_tensor([size - reach.stop for size in sizes])
    corner = torch.minimum(coordinates.detach().floor().clamp(min=-reach.start), last)
    base, offsets = torch.zeros_like(corner[:, 0], dtype=torch.long), [0]
    for size, start in zip(sizes, corner.long().unbind(1), strict=True):
        base = base * size + start
        offsets = [offset * size + step for offset in offsets for step in reach]
    return base + base.new_tensor(offsets)[:, None], coordinates - corner
