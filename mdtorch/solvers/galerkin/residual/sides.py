"""Residuals at the sides of the domain and of the window, where the equation alone says too little."""

import math

import torch
from torch import Tensor

from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.mirror import minimise
from mdtorch.control.thrift import Thrift
from mdtorch.domains import Domain
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.fitting import Residual
from mdtorch.support.calculus import dot
from mdtorch.support.randomness import uniform

SHARE = 0.1  # as many points, for each of a batch's
MIRROR_WEIGHT = 10.0
RIM = 0.4  # of the window's radius
STRIDE = 0.5  # in the logarithm of a depth


def at_mirrors(network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """V's slope across a reflecting side, weighed by how fast paths would run into it."""
    problem, (t, x, weights) = network.problem, _some(t, x, weights)
    edge, normal = problem.domain.mirrors(x)
    across = (normal[:, None] @ problem.diffusion(t, edge))[:, 0].square().sum(1)
    greedy = minimise(Hamiltonian.of(problem, t, edge, *network.derivatives(t, edge)), len(x))
    speed = MIRROR_WEIGHT * across * (normal / problem.domain.radii.to(x)).norm(dim=1)
    speed = speed - dot(problem.coefficients(t, edge, greedy)[0], normal).clamp(max=0)
    t, edge, normal, weight = map(parallel.shard, (t, edge, normal, weights * speed))
    inputs = network.jets(t, edge, normal, edge.new_zeros(1, x.shape[1], 1), ageing=0.0)
    return lambda: weight * network.head(inputs).rate[:, 0]


def towards_constraints(network: ValueNetwork, t: Tensor, x: Tensor, weights: Tensor) -> Residual:
    """Where paths leave the window for a face, V′ follows the power law of a thrifty policy.

    Any amount of a steeper power would solve the equation too, and might turn V′ round.
    """
    problem, chart = network.problem, network.problem.domain.chart
    t, x, weights = _some(t, x, weights * network.size(x))
    faces, which = chart.faces, torch.multinomial((chart.gaps > 0).double(), len(x), True)
    normal = (torch.eye(x.shape[1])[faces.axes[which]] * faces.inwards[which, None]).to(x)
    unit = chart.to_unit(x)
    edge = chart.from_unit(unit.where(normal == 0, normal * (RIM / 4 * uniform(len(x), 1).to(x) - 1)))
    stride = normal * faces.depths(edge).gather(1, which[:, None].to(x.device))

    further = [(edge + stride * math.expm1(STRIDE * k)).double() for k in range(3)]
    first, second = Thrift(problem).value(t.double().repeat(3), torch.cat(further)).view(3, -1).diff(dim=0)
    power = ((second / first).log() / STRIDE).to(x)
    weight = weights * power.isfinite() / network.size(edge) / network.scales.time
    drift = stride * (1 - power.nan_to_num(0, 0, 0))[:, None]
    t, edge, drift, stride, weight = map(parallel.shard, (t, edge, drift, stride, weight))
    inputs = network.jets(t, edge, drift, 2**0.5 * stride[..., None], ageing=0.0)
    return lambda: weight * network.head(inputs).rate[:, 0]


def may_lose_paths(problem: Problem) -> bool:
    """Whether V may settle on a policy that lets them leave the window, and so pays for none."""
    return problem.average or problem.domain.reflects


def hushed(domain: Domain, x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The drift and the noise, faded so that they carry no path out of the window."""
    unit, (low, high) = domain.chart.to_unit(x), domain.limits()
    is_open = torch.where(unit < 0, low < domain.chart.low, high > domain.chart.high)
    hush = torch.where(is_open, ((1 - unit.abs()) / RIM).clamp(0, 1), 1)
    return torch.where(drift * unit > 0, hush * drift, drift), hush[..., None] * sigma


def _some(*columns: Tensor) -> list[Tensor]:
    """The same rows in every process."""
    whole = [parallel.gather(column) for column in columns]
    some = torch.randint(len(whole[0]), (max(16, int(SHARE * len(whole[0]))),))
    return [column[some] for column in whole]
