"""Finds kinks and jumps from a function's values alone, since autograd cannot see them."""

import torch
from torch import Tensor

from mdtorch.support.calculus import RowFunction
from mdtorch.support.randomness import directions

HALVINGS = 7
FIRST_REACH = 0.25


def is_nonsmooth(
    function: RowFunction, points: Tensor, lengths: Tensor, inside: RowFunction, fall: float = 100
) -> bool:
    """Whether `function` has a kink, a jump or a feature below about 1/250 of `lengths`.

    Along a line through each point, it closes in on the largest fourth difference. Over three
    halvings of the step that falls 4096-fold where the function is smooth, 64-fold where its
    curvature jumps, 8-fold at a kink and not at all at a jump. Less than `fall` is non-smooth.
    """
    along, offsets = directions(*points.shape) * lengths, torch.arange(-4, 5)[:, None, None]

    def bumps(centres: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        line = (centres + reach * offsets * along).flatten(0, 1)
        values = torch.full_like(line[:, 0], torch.nan)
        if (usable := inside(line)).any():
            values[usable] = function(line[usable])
        return values.view(9, -1).diff(4, dim=0).abs().nan_to_num(posinf=0), values

    centres, largest = points, []
    for reach in (FIRST_REACH / 2**halving for halving in range(HALVINGS + 1)):
        sizes, shift = bumps(centres, reach)[0].max(0)
        centres = centres + reach * ((shift - 2) * (sizes > 0))[:, None] * along
        largest.append(float(sizes.max()))

    anywhere, values = bumps(points, reach)
    rounding = 10 * anywhere.quantile(0.9) + 1e-9 * values.nan_to_num(posinf=0).abs().max()
    return largest[-1] > max(largest[-4] / fall, float(rounding))
