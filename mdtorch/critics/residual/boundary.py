"""Residuals on the boundary, where the equation alone says too little."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mdtorch.critics.residual.obstacles import Obstacle
from mdtorch.critics.residual.sampling import Sampler
from mdtorch.domains.chart import Faces
from mdtorch.equation import Derivatives
from mdtorch.networks.ansatz import Ansatz
from mdtorch.optimisers.gauss_newton import Residual
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.regularity import is_degenerate, normals
from mdtorch.support import dot, parallel

SHARE = 0.1  # as many points, for each of a batch's
FLAT, STEEPEST = 3e-3, 30.0  # a rise over a stride, in the size of V and in the next rise
STRIDE = 0.15  # of a difference across an artificial side, in radii of the truncated domain
DIRICHLET_SHARE, DIRICHLET_WEIGHT = 0.3, 25.0  # of the points that hold V to non-smooth data
PUSH = 0.1  # of the domain's radius: the length over which a slope is set against a miss
CLEARANCE = 0.1  # the angle at which the policy is to turn away from a dear exit
NEUMANN_WEIGHT = 10.0  # enough that no gain inside is worth a miss, although the points are few


def dirichlet_residual(
    network: Ansatz, sampler: Sampler, t: Tensor, x: Tensor, weights: Tensor
) -> Residual:
    """How far V is from non-smooth data. Half the points go where it misses those most."""
    problem, equation, n = network.problem, network.equation, parallel.count(t)
    t, x = map(torch.cat, zip(map(parallel.gather, (t, x)), sampler.draw(n), strict=True))
    edge = problem.domain.nearest_boundary(x.double()).to(x)
    # Newton's method may not reach a wall that has a corner.
    odds = (problem.domain.walls(edge).amin(1).abs() < 1e-4).to(t)
    due, push = equation.boundary_value(t, edge, terminal=False), 0 * edge
    if equation.traits.degenerate_boundary:
        met, push, due = _avoided(network, t, edge, due)
        odds = odds * (met | push.any(1))
    if not problem.stationary:
        odds, push = torch.cat([odds / 2, torch.ones_like(t)]), torch.cat([push, 0 * x])
        t, edge = torch.cat([t, torch.full_like(t, problem.horizon)]), torch.cat([edge, x])
        due = torch.cat([due, equation.boundary_value(t[-len(x) :], x, terminal=True)])
    weight, held = sampler.relevance(edge), push.any(1)
    miss = weight * ~held * (network(t, edge) - due).abs().nan_to_num(posinf=0)
    favour = 1 + miss / (miss.mean() + 1e-30)
    chosen = torch.multinomial((odds * favour).cpu() + 1e-30, int(DIRICHLET_SHARE * n))
    weight *= (odds > 0) / favour**0.25 * DIRICHLET_WEIGHT * parallel.gather(weights).median()
    parts = t, edge, due, push, held, weight / network.scales.time
    t, edge, due, push, held, weight = (parallel.shard(part[chosen]) for part in parts)
    inputs = network.jets(t, edge, push, sigma=None)
    obstacle = Obstacle(network, t, edge) if problem.moves_at_will else None

    def residual() -> Tensor:
        v = network.head(inputs)
        miss = torch.where(held, v.rate[:, 0], v.value[:, 0]) - due
        return weight * (-obstacle.bound(-miss, v.value[:, 0]) if obstacle else miss)

    return residual


def _avoided(network: Ansatz, t: Tensor, edge: Tensor, due: Tensor) -> tuple[Tensor, ...]:
    """The data hold in the viscosity sense: where noise or every action leaves, or where one can
    and that is cheaper. A dearer exit is a state constraint, which gives the policy a push.
    """
    equation, domain = network.equation, network.problem.domain
    _, normal, variance = normals(domain, edge, equation.typical_sigma(t, edge))
    normal, gradient = normalize(normal, dim=1), network._gradient_at(t, edge)
    urge = 100 * (gradient.norm(dim=1).mean() + 1e-3) * normal
    choices = (equation.greedy(t, edge, Derivatives(one)) for one in (gradient, urge, -urge))
    own, most, least = (-dot(equation.drift(t, edge, choice), normal) for choice in choices)
    share = torch.where(most > 0, own / most + CLEARANCE, 0).clamp(0, 1)
    push = share[:, None] * normal * (PUSH * domain.radii.to(t))
    near = due - network(t, edge) < dot(gradient, push).abs()
    met = ~is_degenerate(variance, network.scales.time) | (least > 0) | (near & (most > 0))
    rise = -CLEARANCE * push.norm(dim=1) * gradient.norm(dim=1)
    return met, push * ~met[:, None], torch.where(met, due, rise)


def neumann_residual(network: Ansatz, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """V's derivative across a reflecting side, with any price for that, weighed by how fast paths
    would run into it.
    """
    problem, equation, (t, x, weights) = network.problem, network.equation, _some(t, x, weights)
    edge, normal = problem.domain.reflecting_points(x)
    across = (normal[:, None] @ equation.typical_sigma(t, edge))[:, 0].square().sum(1)
    speed = across * (normal / problem.domain.radii.to(edge)).norm(dim=1)
    speed -= dot(equation.drift(t, edge, equation.greedy(t, edge, network)), normal).clamp(max=0)
    weight = weights * speed * NEUMANN_WEIGHT
    t, edge, normal, weight = map(parallel.shard, (t, edge, normal, weight))
    move, price, length = normal, 0 * t, PUSH * (normal * problem.domain.radii.to(t)).norm(dim=1)
    if len(problem.pushed_faces.axes):
        gradient = network._gradient_at(t, edge)
        move, price = equation.interventions.reflection(t, edge, normal, gradient)
    inputs = network.jets(t, edge, move, sigma=None)
    obstacle = Obstacle(network, t, edge) if problem.intervenes else None

    def residual() -> Tensor:
        v = network.head(inputs)
        miss = v.rate[:, 0] + price
        if obstacle:
            miss = obstacle.bound(length * miss, v.value[:, 0]) / length
        return weight * miss

    return residual


def artificial_residual(
    network: Ansatz, guess: Guess, t: Tensor, x: Tensor, weights: Tensor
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
    stride = STRIDE * normal
    if network.weak:  # the line has to stay clear of the kinks, which rare paths may leave near it
        middle = chart.to_unit(network.problem.sample_start(64)).median(0).values.to(edge)
        stride = stride * dot(middle - edge, normal).clamp(0.1, 1)[:, None]
    line = [domain.clip(chart.from_unit(edge + k * stride)) for k in range(4)]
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
    second, third = (data.diff(order, dim=0).abs().sum(0) for order in (2, 3))
    curved = third > 0.05 * second + 1e-5 * data[0].abs()
    power = (normal.abs() * chart.stretched.to(normal)).any(1) | curved
    weights = weights / size / network.scales.time

    def residual() -> Tensor:
        outer, middle, inner = rises()
        return weights * (outer - torch.where(power, ratio * middle, 2 * middle - inner))

    return residual


def _some(*columns: Tensor) -> list[Tensor]:
    """The same rows in every process."""
    whole = [parallel.gather(column) for column in columns]
    some = torch.randint(len(whole[0]), (max(16, int(SHARE * len(whole[0]))),))
    return [column[some] for column in whole]
