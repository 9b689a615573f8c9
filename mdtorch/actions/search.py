"""A global minimum over a set at each of many points, from the objective's values alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.actions.base import ActionSet
from mdtorch.actions.simplex import Finite
from mdtorch.support import loops

Objective = Callable[[Tensor], Tensor]  # from actions (k, n or 1, p) to heights (k, n)
STARTS, MOST_ROUNDS = 24, 8


def pattern_search(actions: ActionSet, objective: Objective, box: Tensor) -> Tensor:
    """The best action (n, p) of a table over the `box` (2, p), refined by ever smaller stencils."""
    if isinstance(actions, Finite):
        return _lowest(tried := actions.points.to(box)[:, None], objective(tried))[0]
    dim, count = actions.dim, STARTS * 2 ** min(actions.dim - 1, 3)

    def confined(tried: Tensor) -> Tensor:
        return actions.confine(tried.flatten(0, 1)).view(tried.shape)

    tried = confined(box[0].lerp(box[1], _spread(count, dim).to(box))[:, None])
    best, height = _lowest(tried, objective(tried))
    centre, step = best, (box[1] - box[0]) / count ** (1 / dim) / 2
    stencil = torch.cat([torch.zeros(1, dim), torch.eye(dim), -torch.eye(dim)]).to(box)[:, None]
    for count in range(1, MOST_ROUNDS + 1):
        heights = objective(tried := confined(wanted := centre + step * stencil))
        best, height = _lowest(torch.cat([best[None], tried]), torch.cat([height[None], heights]))
        # Each coordinate goes on from the vertex of its parabola, if the set cut no arm short.
        ahead, behind = (heights[1:] - heights[:1]).view(2, dim, -1).transpose(1, 2)
        cut = ((tried - wanted).abs() > 1e-3 * step).any(0)
        shift = (behind - ahead) / (2 * (ahead + behind))
        smooth = ~cut & (ahead + behind > 0) & (shift.abs() < 2)
        centre, step = torch.where(smooth, centre + step * shift, best), step / 3
        near = smooth & (shift.abs() < 0.3)
        settled = (near | cut).all(1) | ~(height < torch.inf)
        if count > min(dim, 3) and loops.settled("pattern search", count, settled):
            break
    return actions.confine(torch.where(near.all(1, True), centre, best))


def _spread(count: int, dim: int) -> Tensor:
    """Points of the unit cube, with its lowest and its highest corner."""
    inner = torch.linspace(0, 1, count)[1:-1, None]
    if dim > 1:  # Kronecker's sequence, which unlike Sobol's an export can trace
        strides = 2 ** (torch.arange(1, dim + 1) / (dim + 1))
        inner = torch.arange(1, count - 1)[:, None] * strides % 1
    return torch.cat([torch.zeros(1, dim), inner, torch.ones(1, dim)])


def _lowest(tried: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    height, which = torch.where(heights.isnan(), torch.inf, heights).min(0)
    index = which[None, :, None].expand(-1, -1, tried.shape[2])
    return tried.expand(-1, heights.shape[1], -1).gather(0, index)[0], height
