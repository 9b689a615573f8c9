"""Residuals at reflecting and artificial boundaries, where the equation alone says too little."""

import torch
from torch import Tensor

from mdtorch.domains.chart import Faces
from mdtorch.preparation.guess import Guess
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.neural import Residual, parallel
from mdtorch.support import dot

SHARE = 0.1  # as many points, for each of a batch's
FLAT, STEEPEST = 3e-3, 30.0  # a rise over a stride, in the size of V and in the next rise
STRIDE = 0.15  # of a difference across an artificial side, in radii of the truncated domain
NEUMANN_WEIGHT = 10.0  # enough that no gain inside is worth a miss, although the points are few


def neumann_residual(network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """V has no derivative across a reflecting side."""
    t, x, weights = _some(t, x, weights)
    return _normal_derivative(network, t, *network.problem.domain.reflecting_points(x), weights)


def artificial_residual(
    network: ValueNetwork, guess: Guess, t: Tensor, x: Tensor, weights: Tensor
) -> Residual:
    """At an artificial side V goes on as it does inside: exponentially in the chart, which beside
    a constraint is a power of the depth; or along a free axis as a quadratic, if g does so.

    Where paths can leave, the equation has other solutions, which bend away in a layer there.
    """
    domain, (t, x, weights) = network.problem.domain, _some(t, x, weights * network.size(x))
    chart, artificial = domain.chart, domain.artificial_sides(domain.chart)
    faces = Faces.among(torch.tensor([[-1.0], [1.0]]).expand_as(artificial), artificial)
    edge, normal = faces.beside(chart.to_unit(x).clamp(-1, 1))
    t, edge, normal, weights = map(parallel.shard, (t, edge, normal, weights))
    line = [domain.clip(chart.from_unit(edge + k * STRIDE * normal)) for k in range(4)]
    inputs, size = [network.inputs(t, x) for x in line], network.size(line[0])

    def rises() -> Tensor:
        return torch.stack([network.head(one)[:, 0] for one in inputs]).diff(dim=0)

    # Where V is too flat to show its power, the guess's stands in.
    own = rises().detach().double()
    guessed = torch.stack([guess.value(t.double(), x.double()) for x in line]).diff(dim=0)
    flat = (FLAT * network.scales.value * size.double()).square()
    ratio = (guessed[1] / guessed[2]).nan_to_num(1).clamp(0, STEEPEST)
    ratio = ((own[1] * own[2] + flat * ratio) / (own[2].square() + flat)).clamp(0, STEEPEST).to(x)
    data = torch.stack([network.problem.terminal_cost(x.double()) for x in line])
    curved = (
        data.diff(3, dim=0)[0].abs()
        > 0.05 * data.diff(2, dim=0).abs().sum(0) + 1e-5 * data[0].abs()
    )
    power = (normal.abs() * chart.stretched.to(normal)).any(1) | curved
    weights = weights / size / network.scales.time

    def residual() -> Tensor:
        outer, middle, inner = rises()
        return weights * (outer - torch.where(power, ratio * middle, 2 * middle - inner))

    return residual


def _normal_derivative(
    network: ValueNetwork, t: Tensor, edge: Tensor, normal: Tensor, weights: Tensor
) -> Residual:
    """V's derivative along inward normals, weighed by how fast paths would run into the side."""
    problem, equation = network.problem, network.equation
    across = (normal[:, None] @ equation.typical_sigma(t, edge))[:, 0].square().sum(1)
    greedy = equation.greedy(t, edge, network)
    speed = across * (normal / problem.domain.radii.to(edge)).norm(dim=1)
    speed = speed - dot(equation.drift(t, edge, greedy), normal).clamp(max=0)
    weight = weights * speed * NEUMANN_WEIGHT
    t, edge, normal, weight = map(parallel.shard, (t, edge, normal, weight))
    inputs = network.jets(t, edge, normal, edge.new_zeros(1, edge.shape[1], 1), ageing=0.0)
    return lambda: weight * network.head(inputs).rate[:, 0]


def _some(*columns: Tensor) -> list[Tensor]:
    """The same rows in every process."""
    whole = [parallel.gather(column) for column in columns]
    some = torch.randint(len(whole[0]), (max(16, int(SHARE * len(whole[0]))),))
    return [column[some] for column in whole]
