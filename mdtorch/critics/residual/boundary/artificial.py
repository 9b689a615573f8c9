"""At a side of the truncated domain, V has to go on as it does inside.

Where paths can leave, the equation has other solutions, which bend away in a layer there.
"""

import torch
from torch import Tensor

from mdtorch.critics.residual.boundary.points import some_rows
from mdtorch.domains.chart import Faces
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual
from mdtorch.preparation.guess import Guess
from mdtorch.support import dot, parallel

STRIDE = 0.15  # Between the points of a line, in radii: wider than such a layer.
SHORTEST_STRIDE = 0.1  # As a share of that.
START_SAMPLE = 64
FLAT = 3e-3  # In V's size: a rise over a stride that the network's errors would swamp.
STEEPEST = 30.0  # The most that a rise may be over the next.
# g counts as quadratic if its third difference is below these shares of its second and of itself.
CUBIC_SHARE = 0.05
ROUNDING = 1e-5


def artificial_residual(
    network: Ansatz, guess: Guess, t: Tensor, x: Tensor, weights: Tensor
) -> Residual:
    """How far V's last rise before a side is from what its next two rises foretell.

    Along a free axis V goes on as a quadratic, if g is one. Otherwise it goes on exponentially in
    the chart, which beside a constraint is a power of the depth.
    """
    chart = network.problem.domain.chart
    t, x, weights = some_rows(t, x, weights * network.size(x))
    artificial = network.problem.domain.artificial_sides(chart)
    sides = Faces.among(torch.tensor([[-1.0], [1.0]]).expand_as(artificial), artificial)
    edge, normal = sides.beside(chart.to_unit(x).clamp(-1, 1))
    t, edge, normal, weights = map(parallel.shard, (t, edge, normal, weights))

    line = _line_inwards(network, edge, normal)
    values = [network.deferred_value(t, point) for point in line]
    size = network.size(line[0])

    def rises() -> Tensor:
        return torch.stack([value() for value in values]).diff(dim=0)

    guessed = guess.value(t.double().repeat(len(line)), torch.cat(line).double())
    guessed = guessed.view(len(line), -1).diff(dim=0)
    flat = FLAT * network.scales.value * size.double()
    ratio = _ratio_of_rises(rises().detach().double(), guessed, flat).to(x)
    is_logarithmic = (normal.abs() * chart.stretched.to(normal)).any(1)
    is_exponential = is_logarithmic
    if not is_logarithmic.all():
        is_exponential = is_logarithmic | ~_has_quadratic_data(network, line)
    weights = weights / size / network.scales.time

    def residual() -> Tensor:
        outer, middle, inner = rises()
        return weights * (outer - torch.where(is_exponential, ratio * middle, 2 * middle - inner))

    return residual


def _line_inwards(network: Ansatz, edge: Tensor, normal: Tensor) -> list[Tensor]:
    """Four states in even strides from each point of a side, which is given in the chart."""
    domain = network.problem.domain
    stride = STRIDE * normal
    if network.fits_the_data:  # The line has to stay clear of the kinks, which lie near the start.
        starts = domain.chart.to_unit(network.problem.sample_start(START_SAMPLE))
        room = dot(starts.median(0).values.to(edge) - edge, normal)
        stride = stride * room.clamp(SHORTEST_STRIDE, 1)[:, None]
    return [domain.clip(domain.chart.from_unit(edge + k * stride)) for k in range(4)]


def _ratio_of_rises(own: Tensor, guessed: Tensor, flat: Tensor) -> Tensor:
    """The middle rise over the inner one. Where V is too `flat` to show it, the guess's counts."""
    prior = (guessed[1] / guessed[2]).nan_to_num(1).clamp(0, STEEPEST)
    doubt = flat.square()
    return ((own[1] * own[2] + doubt * prior) / (own[2].square() + doubt)).clamp(0, STEEPEST)


def _has_quadratic_data(network: Ansatz, line: list[Tensor]) -> Tensor:
    data = network.problem.terminal_cost(torch.cat(line).double()).view(len(line), -1)
    second, third = (data.diff(order, dim=0).abs().sum(0) for order in (2, 3))
    return ~(third > CUBIC_SHARE * second + ROUNDING * data[0].abs())
