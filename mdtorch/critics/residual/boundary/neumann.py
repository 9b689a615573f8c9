"""∂V/∂n = 0 on a reflecting side, or price + d·∇V = 0 on one that pushes guard."""

from torch import Tensor

from mdtorch.critics.residual.boundary.points import SLOPE_LENGTH, some_rows
from mdtorch.critics.residual.obstacles import Obstacle
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual
from mdtorch.support import dot, parallel

WEIGHT = 10.0  # Enough that no gain inside is worth a miss here, although the points are few.


def neumann_residual(network: Ansatz, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """What a reflection costs beyond V, weighed by how fast paths would run into the side."""
    domain = network.problem.domain
    pushes = network.equation.options.pushes
    t, x, weights = some_rows(t, x, weights)
    edge, normal = domain.reflecting_points(x)
    weights = weights * _speed_into_the_side(network, t, edge, normal) * WEIGHT
    t, edge, normal, weights = map(parallel.shard, (t, edge, normal, weights))

    move = normal
    price = 0 * t
    if pushes.guarded_axes:
        move, price = pushes.reflection(t, edge, normal, network._gradient_at(t, edge))
    slope = network.deferred_slope(t, edge, move)
    obstacle = Obstacle.of(network, t, edge)
    length = SLOPE_LENGTH * (normal * domain.chart.lengths(edge)).norm(dim=1)

    def residual() -> Tensor:
        v = slope()
        miss = v.generator + price
        if obstacle:
            # A push along the side is reflected all the same, so it excuses no miss.
            bounded = obstacle.bound(length * miss, v.value) / length
            miss = miss.where(obstacle.runs_along(normal), bounded)
        return weights * miss

    return residual


def _speed_into_the_side(network: Ansatz, t: Tensor, edge: Tensor, normal: Tensor) -> Tensor:
    """That of the noise over the domain's radius, plus any outward drift."""
    equation = network.equation
    variance = (normal[:, None] @ equation.typical_sigma(t, edge))[:, 0].square().sum(1)
    by_noise = variance * (normal / network.problem.domain.chart.lengths(edge)).norm(dim=1)
    drift = equation.drift(t, edge, equation.greedy(t, edge, network))
    return by_noise - dot(drift, normal).clamp(max=0)
