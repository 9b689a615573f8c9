"""V = the data, at the horizon and on an exit, where the data are too rough to be built in."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mdtorch.critics.residual.boundary.points import SLOPE_LENGTH
from mdtorch.critics.residual.obstacles import Obstacle
from mdtorch.critics.residual.sampling import Sampler
from mdtorch.equation import Derivatives
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Residual
from mdtorch.preparation.regularity import is_degenerate, normals
from mdtorch.preparation.traits import may_beat_the_data
from mdtorch.support import dot, parallel

# The points for each of a batch's, and their weight. An error in the data reaches every path.
SHARE = 0.3
WEIGHT = 25.0
ON_THE_WALL = 1e-4  # Newton's method may not reach a wall that has a corner.
UNDOING = 0.25  # The power of a point's extra odds that its weight takes back.
# A gradient so many times V's own makes the greedy action leave, or stay, as hard as it can.
OVERWHELMING = 100
LEAST_GRADIENT = 1e-3
CLEARANCE = 0.1  # The angle at which the policy is to turn away from an expensive exit.


class Conditions(NamedTuple):
    """At each of some points, V = `due`; or where there is a `direction`, direction·∇V = `due`."""

    t: Tensor
    x: Tensor
    due: Tensor
    direction: Tensor
    odds: Tensor  # of being drawn, which are 0 where nothing is asked

    def rows(self, index: Tensor) -> "Conditions":
        return Conditions(*(column[index] for column in self))

    @property
    def is_on_the_slope(self) -> Tensor:
        return self.direction.any(1)


def dirichlet_residual(
    network: Ansatz, sampler: Sampler, t: Tensor, x: Tensor, weights: Tensor
) -> Residual:
    """How far V is from the data. Half the points go where it misses those most."""
    n = parallel.count(t)
    fresh_t, fresh_x = sampler.draw(n)
    typical = parallel.gather(weights * network.size(x)).median()
    t = torch.cat([parallel.gather(t), fresh_t])
    x = torch.cat([parallel.gather(x), fresh_x])
    candidates = _on_the_exit(network, t, x)
    if not network.problem.stationary:
        candidates = _with_the_horizon(network, candidates, x)

    relevance = sampler.relevance(candidates.x) / network.size(candidates.x)
    misses = (network(candidates.t, candidates.x) - candidates.due).abs().nan_to_num(posinf=0)
    misses = relevance * ~candidates.is_on_the_slope * misses
    favour = 1 + misses / (misses.mean() + 1e-30)
    chosen = torch.multinomial((candidates.odds * favour).cpu() + 1e-30, int(SHARE * n))
    weights = relevance * ((candidates.odds > 0) / favour**UNDOING * WEIGHT * typical)

    own = parallel.shard(chosen)
    return _residual(network, candidates.rows(own), weights[own] / network.scales.time)


def _residual(network: Ansatz, conditions: Conditions, weights: Tensor) -> Residual:
    t, x, due, direction, _ = conditions
    slope = network.deferred_slope(t, x, direction)
    # Where a move ties with the data, the obstacle would leave V's level open.
    obstacle = Obstacle.of(network, t, x) if may_beat_the_data(network.problem) else None

    def residual() -> Tensor:
        v = slope()
        miss = torch.where(conditions.is_on_the_slope, v.generator, v.value) - due
        if obstacle:  # One may still act at the last moment, so V is no more than the data.
            miss = -obstacle.bound(-miss, v.value)
        return weights * miss

    return residual


def _on_the_exit(network: Ansatz, t: Tensor, x: Tensor) -> Conditions:
    """The conditions at the nearest point of the absorbing boundary to each state."""
    domain = network.problem.domain
    edge = domain.nearest_boundary(x.double()).to(x)
    odds = (domain.walls(edge).amin(1).abs() < ON_THE_WALL).to(t)
    due = network.equation.boundary_value(t, edge, terminal=False)
    plain = Conditions(t, edge, due, direction=0 * edge, odds=odds)
    if network.equation.traits.degenerate_boundary:
        return _in_the_viscosity_sense(network, plain)
    return plain


def _with_the_horizon(network: Ansatz, on_the_exit: Conditions, x: Tensor) -> Conditions:
    """The conditions on the exit, at half their odds, and then the terminal ones at the states."""
    t = torch.full_like(on_the_exit.t, network.problem.horizon)
    due = network.equation.boundary_value(t, x, terminal=True)
    terminal = Conditions(t, x, due, direction=0 * x, odds=torch.ones_like(t))
    both = on_the_exit._replace(odds=on_the_exit.odds / 2), terminal
    return Conditions(*map(torch.cat, zip(*both, strict=True)))


def _in_the_viscosity_sense(network: Ansatz, plain: Conditions) -> Conditions:
    """The conditions on an exit that the noise may not cross.

    The data hold where noise or every action leaves, and where one can leave and that is cheaper.
    A more expensive exit is a state constraint. There V has to be so steep that the greedy action
    turns away from it.
    """
    equation = network.equation
    domain = network.problem.domain
    t, edge, due, _, odds = plain
    _, normal, variance = normals(domain, edge, equation.typical_sigma(t, edge))
    normal = normalize(normal, dim=1)
    gradient = network._gradient_at(t, edge)

    def outward_speed(gradient: Tensor) -> Tensor:
        greedy = equation.greedy(t, edge, Derivatives(gradient))
        return -dot(equation.drift(t, edge, greedy), normal)

    steep = OVERWHELMING * (gradient.norm(dim=1).mean() + LEAST_GRADIENT) * normal
    own, most, least = map(outward_speed, (gradient, steep, -steep))
    share = torch.where(most > 0, own / most + CLEARANCE, 0).clamp(0, 1)
    direction = share[:, None] * normal * (SLOPE_LENGTH * domain.radii.to(t))

    is_about_as_cheap = due - network(t, edge) < dot(gradient, direction).abs()
    has_noise = ~is_degenerate(variance, network.scales.time)
    leaves = has_noise | (least > 0) | (is_about_as_cheap & (most > 0))
    slope = -CLEARANCE * direction.norm(dim=1) * gradient.norm(dim=1)
    direction = direction * ~leaves[:, None]
    odds = odds * (leaves | direction.any(1))
    return Conditions(t, edge, torch.where(leaves, due, slope), direction, odds)
