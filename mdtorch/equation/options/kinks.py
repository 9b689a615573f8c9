"""Stopping on a kink of the stopping cost, as the seller of a game option does at the strike.

V may touch the stopping cost on that surface alone, and has a kink there too. No node, point or
step of a path would land on it by chance, so it is searched for along lines.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mdtorch.equation.options.stop import Stop
from mdtorch.equation.value import ClosedForm, ValueModel
from mdtorch.support import dot

# A round takes the second differences of nine points, and closes in on the largest.
SIDE = 4
ZOOM = 6
ROUNDS = 5
# Over its spacing, a kink's second difference keeps its size to within this factor.
STEADY = 4.0
ROUNDING = 1e-6  # Of the cost.


class Kink(NamedTuple):
    """Where a line has one, from −1 to 1, and the sign of its bend, which is 0 if it has none."""

    place: Tensor
    bend: Tensor


class Contact(NamedTuple):
    """The nearest kink to each of some states, in the measure of the noise.

    Attributes:
        state: the point on it.
        distance: to there, with a sign. Its unit is the noise in a unit of time.
        normal: the gradient of the coordinate in which that distance is measured.
        pays: whether there is one, and a stop on it is better than going on.
    """

    state: Tensor
    distance: Tensor
    normal: Tensor
    pays: Tensor


def kink_along(stop: Stop, t: Tensor, x: Tensor, reach: Tensor) -> Kink:
    """The sharpest kink of a stopping cost on each line from x − `reach` to x + `reach`."""
    domain = stop.problem.domain
    t, x, reach = t.double(), x.double(), reach.double()
    offsets = torch.arange(-SIDE, SIDE + 1).to(x)[:, None]
    place = torch.zeros_like(t)
    spacing = 1 / SIDE
    bends = []
    for _ in range(ROUNDS):
        line = (x + (place + spacing * offsets)[..., None] * reach).flatten(0, 1)
        costs = stop.cost(t.repeat(2 * SIDE + 1), domain.clip(line))
        costs = torch.where(domain.contains(line), costs, torch.nan).view(2 * SIDE + 1, -1)
        second = costs[2:] - 2 * costs[1:-1] + costs[:-2]
        second = torch.where(second.abs() > ROUNDING * spacing * costs[1:-1].abs(), second, 0)
        largest = second.abs().argmax(0)
        bends.append(second.gather(0, largest[None])[0] / spacing)
        place = place + spacing * (largest + 1 - SIDE)
        spacing /= ZOOM
    earlier, last = bends[1].abs(), bends[-1].abs()
    is_a_kink = (STEADY * last > earlier) & (STEADY * earlier > last)
    return Kink(place, bends[-1].sign() * is_a_kink)


def contact_near(
    stop: Stop,
    v: ValueModel,
    t: Tensor,
    x: Tensor,
    reach: Tensor | float,
    width: float,
    sigma: Tensor | None = None,
) -> Contact:
    """The contact within a distance `reach`. A stop is compared with V a `width` to either side.

    The default `sigma` is that of the reference policy.
    """
    slope = ClosedForm(stop.cost)._gradient_at(t, x) - v._gradient_at(t, x).to(x)
    sigma = stop.problem.diffusion(t, x) if sigma is None else stop.problem.matrix(sigma)
    noise = normalize((slope[..., None] * sigma).sum(1), dim=1, eps=1e-30)
    direction = (sigma * noise[:, None]).sum(2)
    reach = reach + torch.zeros_like(t)
    place, bend = kink_along(stop, t, x, reach[:, None] * direction)
    distance = place.to(x) * reach

    clip = stop.problem.domain.clip
    state = clip(x + distance[:, None] * direction)
    ahead, behind = (v._value_at(t, clip(state + side * direction)) for side in (width, -width))
    saving = (ahead + behind).to(x) / 2 - stop.cost(t, state)
    pays = (stop.sign * bend > 0) & (stop.sign * saving > 0)
    return Contact(state, distance, slope / (dot(slope, direction)[:, None] + 1e-30), pays)
