"""Residuals at reflecting and artificial boundaries, where the equation alone says too little."""

import math

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.domains.chart import Faces
from mdtorch.preparation.myopic_guess import MyopicGuess
from mdtorch.preparation.routes import may_lose_paths
from mdtorch.preparation.scales import running_gradient
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.neural import Residual, parallel
from mdtorch.support import dot, uniform

SHARE = 0.1  # as many points, for each of a batch's
NEUMANN_WEIGHT = 10.0  # enough that no gain inside is worth a miss, although the points are few
EDGE_LAYER = 0.4  # of the truncated domain's radius
LOG_STEP = 0.5  # in the logarithm of a depth


def neumann_residual(network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """V has no derivative across a reflecting side."""
    t, x, weights = _some(t, x, weights)
    return _normal_derivative(network, t, *network.problem.domain.reflecting_points(x), weights)


def artificial_boundary_residuals(
    network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor
) -> list[Residual]:
    """What rules out the false solutions of a stationary equation."""
    problem, found = network.problem, []
    if may_lose_paths(problem) and _open_sides(problem.domain).any():
        found.append(_uphill(network, t, x, weights))
    if problem.domain.chart.gaps.any() and not problem.average:
        found.append(_towards_constraints(network, t, x, weights))
    return found


def _uphill(network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """Where the running cost rises outwards, V does not fall."""
    problem, (t, x, weights) = network.problem, _some(t, x, weights)
    chart = problem.domain.chart
    faces = Faces.among(torch.stack([chart.low, chart.high]), _open_sides(problem.domain))
    edge, normal = faces.beside(x)
    rising = dot(running_gradient(problem, t, edge), normal) < 0
    derivative = _normal_derivative(network, t, edge, normal, weights * rising)
    return lambda: derivative().clamp(min=0)


def _towards_constraints(network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """Between the truncated domain and a constraint, V′ follows the myopic policy's power law.

    Any amount of a steeper power would solve the equation too, and might turn V′ round.
    """
    chart = network.problem.domain.chart
    t, x, weights = _some(t, x, weights * network.size(x))
    faces, which = chart.faces, torch.multinomial((chart.gaps > 0).double(), len(x), True)
    normal = (torch.eye(x.shape[1])[faces.axes[which]] * faces.inwards[which, None]).to(x)
    unit = chart.to_unit(x)
    depth = EDGE_LAYER / 4 * uniform(len(x), 1).to(x)
    edge = chart.from_unit(unit.where(normal == 0, normal * (depth - 1)))
    step = normal * faces.depths(edge).gather(1, which[:, None].to(x.device))

    further = [(edge + step * math.expm1(LOG_STEP * k)).double() for k in range(3)]
    values = MyopicGuess(network.equation).value(t.double().repeat(3), torch.cat(further))
    first, second = values.view(3, -1).diff(dim=0)
    power = ((second / first).log() / LOG_STEP).to(x)
    weight = weights * power.isfinite() / network.size(edge) / network.scales.time
    drift = step * (1 - power.nan_to_num(0, 0, 0))[:, None]
    t, edge, drift, step, weight = map(parallel.shard, (t, edge, drift, step, weight))
    inputs = network.jets(t, edge, drift, 2**0.5 * step[..., None], ageing=0.0)
    return lambda: weight * network.head(inputs).rate[:, 0]


def noise_taper(domain: Domain, x: Tensor) -> Tensor:
    """A factor under which no noise leaves the truncated domain."""
    unit, (low, high) = domain.chart.to_unit(x), _open_sides(domain)
    taper = ((1 - unit.abs()) / EDGE_LAYER).clamp(0, 1)
    return torch.where(torch.where(unit < 0, low, high), taper, 1)


def _open_sides(domain: Domain) -> Tensor:
    """A low and a high row that say which sides are artificial."""
    return torch.stack([domain.chart.low, domain.chart.high]) != torch.stack(domain.limits())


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
