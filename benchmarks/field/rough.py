"""Problems with a kink, a jump, a corner, a long horizon or several minima.

Most have b = a and f = |a|²/2 + q. Then V = −σ² log w, where w is the mean of exp(−cost/σ²) over
paths that are not steered at all.
"""

import math
from itertools import pairwise

import numpy as np
import scipy.special
import torch
from torch.special import ndtr

import mdtorch as md
from benchmarks.field.case import Case
from benchmarks.field.grids import in_a_room, on_a_line


def hinge():
    """g = max(x, 0)."""
    return _broken_line(lambda y: y.clamp(min=0), [0.0], [(0, 0), (0, 1)], bound=3)


def step():
    """g jumps by 0.4 at x = 0."""
    return _broken_line(lambda y: 0.4 * (y > 0).to(y), [0.0], [(0, 0), (0.4, 0)], bound=30)


def wedge():
    """g = |k·x − 0.2| in five dimensions, with k along no axis."""
    lines, along = [(0.2, -1), (-0.2, 1)], (3, -1, 2, 0.5, -2)
    return _broken_line(lambda y: (y - 0.2).abs(), [0.2], lines, bound=3, along=along)


def band():
    """g is 0 in a slanting band of the plane, and 0.3 outside it."""
    lines = [(0.3, 0), (0, 0), (0.3, 0)]
    return _broken_line(lambda y: 0.3 * (y.abs() > 0.4).to(y), [-0.4, 0.4], lines, 30, (2, 1))


def rock():
    """The inner wall of a ring costs 1, and the outer one nothing."""

    def walls(x):
        square = x.square().sum(1)
        return torch.stack([square - 0.4**2, 1 - square], 1)

    ring = md.domains.LevelSet(walls, [-1, -1], [1, 1])
    return _fined(
        ring, lambda x: x.norm(dim=1) < 0.7, lambda x: x.norm(dim=1).log() / math.log(0.4)
    )


def door():
    """The upper half of a disc's wall costs 1."""

    def chance(x):
        return 0.5 + torch.atan2(2 * x[:, 1], 1 - x.square().sum(1)) / math.pi

    return _fined(md.domains.Ball(2, 1.0), lambda x: x[:, 1] > 0, chance)


def toll(sigma=0.7):
    """Waiting costs 1 on the right half of (−1, 1), and nothing on the left."""
    k = 2**0.5 / sigma**2
    middle = (1 + math.sinh(k) / k) / (math.cosh(k) + math.sinh(k) / k)

    def value(t, x):
        y, gradient = x[:, 0], middle - 1
        right = middle * (k * y).cosh() + gradient / k * (k * y).sinh()
        return -(sigma**2) * torch.where(y > 0, right, middle + gradient * y).log()

    line = md.domains.Box([-1], [1])
    return Case(_steered(line, sigma, 10, lambda x: (x[:, 0] > 0).to(x)), value)


def ell():
    """Leave an L-shaped room soon."""
    return _room(lambda x: torch.cat([1 - x.square(), -x.amin(1, keepdim=True)], 1))


def cross():
    """Leave a cross-shaped room soon. Its one wall is written with a maximum of minima."""

    def walls(x):
        arm = x.new_tensor([1.0, 0.5])
        return torch.maximum((arm - x.abs()).amin(1), (arm.flip(0) - x.abs()).amin(1))[:, None]

    return _room(walls)


def heading(sigma=0.4):
    """Leave a disc at unit speed, with an angle as the action."""
    problem = md.Problem(
        domain=md.domains.Ball(2, 1.0),
        actions=md.actions.Box([-math.pi], [math.pi]),
        horizon=math.inf,
        drift=lambda t, x, a: torch.cat([a.cos(), a.sin()], 1),
        diffusion=sigma,
        running_cost=lambda t, x, a: 1 + 0 * t,
        terminal_cost=_nothing,
    )

    def value(t, x):
        k, r = 2 / sigma**2, x.norm(dim=1)
        return (
            1
            - r
            + (r.log() + torch.tensor(scipy.special.exp1(k * r.numpy())) - scipy.special.exp1(k))
            / k
        )

    return Case(problem, value, lambda gradient: -torch.nn.functional.normalize(gradient, dim=1))


def fuel(horizon=20.0):
    """f = x² + |a|/2, so the policy is off or at a bound."""
    return _regulator(lambda a: a.abs() / 2, horizon)


def gears():
    """The action's cost has three valleys, and the policy jumps between them."""
    return _regulator(lambda a: 0.3 * a.square() + 0.3 * (1.4 * math.pi * a).sin().square(), 2.0)


def marathon(horizon=100.0, sigma=0.5):
    """A regulator that settles within a hundredth of its horizon."""

    def value(t, x):
        left = horizon - t
        log_cosh = torch.logaddexp(left, -left) - math.log(2)
        return (left.tanh() * x[:, 0] ** 2 + sigma**2 * log_cosh) / 2

    line = md.domains.Box([-8], [8])
    finish = {"horizon": horizon, "start": _cube(1, 1.0), "exit_cost": lambda t, x: value(t, x)}
    return Case(_steered(line, sigma, 10, lambda x: x[:, 0] ** 2 / 2, **finish), value)


def cube10(dim=10, sigma=0.5, fine=0.5):
    """Stay in a cube until T, or pay a fine."""

    def value(t, x):
        spread, shifts = sigma * (1 - t[:, None]).sqrt(), range(-8, 9, 4)
        gone = sum(
            ndtr((x + k + 3) / spread) - ndtr((x + k + 1) / spread) for k in shifts
        )  # by reflection, twice the chance of ending beyond a wall
        return _from_chance(1 - (1 - 2 * gone).prod(1), fine, sigma)

    cube = md.domains.Box([-1] * dim, [1] * dim)
    finish = {"horizon": 1.0, "start": _cube(dim, 0.5), "exit_cost": lambda t, x: fine + 0 * t}
    return Case(_steered(cube, sigma, 30, **finish), value)


def _nothing(x):
    return 0 * x[:, 0]


def _cube(dim, reach):
    return lambda n: reach * (2 * torch.rand(n, dim) - 1)


def _from_chance(chance, fine, sigma):
    return -(sigma**2) * (chance * math.expm1(-fine / sigma**2)).log1p()


def _steered(domain, sigma, bound, waiting=_nothing, **finish):
    return md.Problem(
        domain=domain,
        actions=md.actions.Box([-bound] * domain.dim, [bound] * domain.dim),
        drift=lambda t, x, a: a,
        diffusion=sigma,
        running_cost=lambda t, x, a: a.square().sum(1) / 2 + waiting(x),
        **{"horizon": math.inf, "terminal_cost": _nothing, **finish},
    )


def _broken_line(cost, breaks, lines, bound, along=(1,), sigma=0.5):
    """g = cost(k·x), which between its `breaks` is each of the `lines` (level, slope) in turn."""
    axis, dim = torch.nn.functional.normalize(torch.tensor(along).double(), dim=0), len(along)

    def value(t, x):
        y, left, w = x @ axis, 1 - t, 0
        for ends, (level, gradient) in zip(pairwise([-99, *breaks, 99]), lines, strict=True):
            low, high = (ndtr((end - y + gradient * left) / (sigma * left.sqrt())) for end in ends)
            w = (
                w
                + (high - low) * ((gradient**2 * left / 2 - level - gradient * y) / sigma**2).exp()
            )
        return -(sigma**2) * w.log()

    box = md.domains.Box([-5] * dim, [5] * dim)
    finish = {"horizon": 1.0, "start": _cube(dim, 1.0), "terminal_cost": lambda x: cost(x @ axis)}
    return Case(_steered(box, sigma, bound, **finish), value)


def _fined(domain, where, chance, sigma=0.7):
    """An exit costs 1 `where` it is forbidden, which an unsteered path does with this `chance`."""
    problem = _steered(domain, sigma, 15, terminal_cost=None, exit_cost=lambda t, x: where(x).to(x))
    return Case(problem, lambda t, x: _from_chance(chance(x), 1.0, sigma))


def _room(walls, sigma=0.7):
    w = in_a_room(lambda x: walls(x).amin(1), 2 / sigma**4)
    room = md.domains.LevelSet(walls, [-1, -1], [1, 1])
    problem = _steered(room, sigma, 10, lambda x: 1 + _nothing(x))
    return Case(problem, lambda t, x: -(sigma**2) * w(x).log())


def _regulator(price, horizon, sigma=0.5):
    """f = x² + price(a), for |a| ≤ 1. A table of actions and slopes gives H's minimum."""
    a, p = torch.linspace(-1, 1, 1001).double(), torch.linspace(-6, 6, 6001).double()
    least, best = (p[:, None] * a + price(a)).min(1)
    table = p.numpy(), (least + p.abs()).numpy()  # constant beyond its ends

    def hamiltonian(x, gradient):
        return x**2 + np.interp(gradient, *table) - abs(gradient)

    problem = md.Problem(
        domain=md.domains.Box([-5], [5]),
        actions=md.actions.Box([-1], [1]),
        horizon=horizon,
        drift=lambda t, x, a: a,
        diffusion=sigma,
        running_cost=lambda t, x, a: x[:, 0] ** 2 + price(a[:, 0]),
        terminal_cost=_nothing,
        start=_cube(1, 1.5),
    )
    value = on_a_line(hamiltonian, sigma, horizon, reach=5)
    return Case(problem, value, lambda gradient: a[best[torch.bucketize(gradient, p[:-1] + 1e-3)]])


KINDS = (hinge, step, wedge, band, rock, door, toll, ell, cross, heading, gears, fuel, marathon)
CASES = {case.__name__: case for case in (*KINDS, cube10)}
