"""V beyond the box in which it was solved."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.domains.chart import Chart
from mdtorch.support import on_rows

LONGEST_STEP = 0.25  # Of the box's width, between the three points that fix a parabola.


def extrapolated(value: Callable[[Tensor], Tensor], box: Chart, axes: Tensor, x: Tensor) -> Tensor:
    """V within a box, and beyond it along some `axes` the parabola through three values within.

    They lie on the line from x through the box's nearest point, so two derivatives are continuous
    there. A V that went flat instead would draw a policy out of the box.
    """
    low = box.low.to(x)
    high = box.high.to(x)
    is_beyond = ((x < low) | (x > high)) & axes
    nearest = torch.where(is_beyond, x.detach().clamp(low, high), x)

    def along_the_parabola(nearest: Tensor, away: Tensor, on_the_edge: Tensor) -> list[Tensor]:
        widths = (high - low).where(axes, 1)
        steps = (away.abs() / (LONGEST_STEP * widths)).amax(1).clamp(min=1)
        near, far = (value(nearest - k * away / steps[:, None]) for k in (1, 2))
        slope = on_the_edge - near
        curvature = slope - (near - far)
        return [on_the_edge + steps * slope + steps * (steps + 1) / 2 * curvature]

    within = value(nearest)
    columns = [nearest, x - nearest, within]
    return on_rows(is_beyond.any(1), along_the_parabola, columns, [within])[0]
