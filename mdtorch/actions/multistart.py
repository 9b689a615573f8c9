"""A few points that cover an action set, from which to seek a global minimum."""

import torch

from mdtorch.actions.base import ActionSet, Choice


def starting_points(actions: ActionSet) -> Choice:
    """Evenly spread points, some on the edge. Zero is one, as costs have their kinks there."""
    count, (low, high) = 32 * 2 ** min(actions.size - 1, 3), actions.typical_box()
    sobol = torch.quasirandom.SobolEngine(actions.size).draw(count, dtype=torch.float64)
    spread = low + (high - low) * (sobol * (count + 1) / (count - 1) - 1 / (count - 1))
    if actions.size > 1:  # or no point would leave just one of the controls off
        spread = spread * (spread.abs() > 0.15 * actions.radii)
    firm = (1e7 * actions.potential_scale / actions.radii.square()).expand_as(spread)
    points = actions.resolve(firm * spread, firm)
    zero = torch.zeros_like(spread[:1])
    if not actions.contains(zero):
        return points
    return Choice(actions.lift(zero).dual, zero).join(points)
