"""Textbook models: controlled noise, constraints, reflection, periodic axes and averages."""

import math
from functools import partial

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import expm_multiply

import mdtorch as md
from benchmarks.field.case import Textbook
from mdtorch.evaluation.known import true_value
from mdtorch.problems.queues import queues_average
from mdtorch.support.calculus import value_and_gradient

POSITIVE = md.domains.Box([0], [math.inf], boundary="constrain")


def between(low, high):
    low, high = torch.tensor(low), torch.tensor(high)
    return lambda n: torch.lerp(low, high, torch.rand(n, len(low)))


def spender(utility, inflow, start, sigma=0.0, **duration):
    """A stock that is drawn on at any rate."""
    return md.Problem(
        domain=POSITIVE,
        actions=md.actions.Box([0], [math.inf]),
        horizon=math.inf,
        drift=lambda t, x, a: inflow(x) - a,
        diffusion=lambda t, x: sigma * x[..., None],
        running_reward=lambda t, x, a: utility(a[:, 0]),
        start=between(*([end] for end in start)),
        **duration,
    )


def growth():
    problem = md.problems.growth()
    return Textbook(problem, true_value(problem), lambda t, x: 0.75 * 0.5 * x**0.3)


def saving(aversion=2.0, unit=1.0, rate=0.03, sigma=0.1, discount=0.05):
    """Wealth with a risky return. A fixed share of it is spent, and V′ is the marginal utility."""
    power, certain = 1 - aversion, rate - aversion * sigma**2 / 2
    share = certain + (discount - certain) / aversion

    def utility(c):
        return c**power / power if power else c.log()

    def value(t, x):
        return utility(share * x[:, 0]) / share + (0 if power else (certain - share) / discount**2)

    problem = spender(utility, lambda x: rate * x, (unit, 10 * unit), sigma, discount=discount)
    return Textbook(problem, value, lambda t, x: share * x)


def borrowing(discount=0.05):
    """A wage of 1 and no interest. Consumption falls steadily until the savings are gone."""

    def consumption(t, x):
        return 1 + (discount * x).sqrt()

    def value(t, x):
        spent = consumption(t, x)[:, 0]
        return (0.5 - spent) / (2 * spent).exp() / discount

    problem = spender(lambda c: (-2 * c).exp() / -2, torch.ones_like, (0.0, 4.0), discount=discount)
    return Textbook(problem, value, consumption)


def fishery(sigma=0.5):
    problem = spender(torch.sqrt, lambda x: x - x**2, (0.2, 1.0), sigma, average=True)
    average = (2 - sigma**2) / 4
    return Textbook(problem, lambda t, x: x[:, 0].sqrt().log(), lambda t, x: x**2, average)


def merton():
    problem = md.problems.merton()
    return Textbook(problem, true_value(problem), lambda t, x: 0 * x + 0.08 / 0.35**2)


def long_only(assets=10):
    """Wealth in a simplex of assets whose returns follow a factor y, for the reward −1/2x².

    V is that reward times a function of t and y, which solves a linear equation.
    """
    random = np.random.default_rng(0)
    means = np.stack([random.uniform(0.03, 0.09, assets), random.uniform(-0.04, 0.04, assets)])
    loads = np.eye(assets) / 5 + random.standard_normal((assets, assets)) / 25
    means, loads = torch.tensor(means), torch.tensor(loads)
    risk, simplex = 3 * loads @ loads.T, md.actions.Simplex(assets)

    def returns(y):
        return means[0].to(y) + y * means[1].to(y)

    def weights(y):
        held, step = 0 * returns(y), 1 / torch.linalg.eigvalsh(risk)[-1]
        for _ in range(2000):
            held = simplex.project(held + step * (returns(y) - held @ risk))
        return held

    def diffusion(t, x, a):
        sigma = torch.nn.functional.pad((x[:, :1] * (a @ loads.to(a)))[:, None], (0, 1, 0, 1))
        return sigma + torch.block_diag(torch.zeros(1, assets), torch.ones(1, 1)).to(x)

    y = torch.linspace(-5, 5, 1001).double()[:, None]
    held = weights(y)
    gain = ((held @ risk - 2 * returns(y)) * held).sum(1).numpy()
    factor = _on_a_line(
        y[:, 0].numpy(), 5.0, 1 + 0 * gain, lambda y, v, p, q: q / 2 - y * p + gain * v
    )
    problem = md.Problem(
        domain=md.domains.Box([0, -math.inf], [math.inf] * 2, boundary="constrain"),
        actions=simplex,
        horizon=5.0,
        drift=lambda t, x, a: torch.stack([x[:, 0] * (a * returns(x[:, 1:])).sum(1), -x[:, 1]], 1),
        diffusion=diffusion,
        running_reward=lambda t, x, a: 0 * t,
        terminal_reward=lambda x: -0.5 / x[:, 0] ** 2,
        start=between([0.7, -1.0], [1.5, 1.0]),
    )
    return Textbook(
        problem,
        lambda t, x: -0.5 / x[:, 0] ** 2 * factor(t, x[:, 1]),
        lambda t, x: weights(x[:, 1:]),
    )


def butterfly(volatilities=None, nodes=1601):
    """The lowest price of a spread when the volatility may be anything from 0.15 to 0.25."""

    def payoff(x):
        return (10 - abs(x - 100)).clip(0)

    def rate(x, v, slope, bend):
        return np.minimum(0.15**2 * bend, 0.25**2 * bend) * x**2 / 2 + 0.1 * (x * slope - v)

    prices = np.linspace(60, 160, nodes)
    price = _on_a_line(prices, 0.25, payoff(prices), rate)
    problem = md.Problem(
        domain=POSITIVE,
        actions=volatilities or md.actions.Box([0.15], [0.25]),
        horizon=0.25,
        discount=0.1,
        drift=lambda t, x, a: 0.1 * x,
        diffusion=lambda t, x, a: (a * x)[..., None],
        running_cost=lambda t, x, a: 0 * t,
        terminal_cost=lambda x: payoff(x[:, 0]),
        start=between([85.0], [115.0]),
    )
    return Textbook(problem, lambda t, x: price(t, x[:, 0]))


def queues(dim):
    value = true_value(problem := md.problems.queues(dim))

    def service(t, x):
        return 10.0 * (value_and_gradient(partial(value, t), x)[1] > 1)

    return Textbook(problem, value, service, queues_average(dim, 2.0, 10.0))


def pendulum(angles=96, speeds=161):
    """The noise enters with the torque, so w = exp(−2V) solves a linear equation."""
    angle, speed = np.arange(angles) * (2 * np.pi / angles), np.linspace(-8, 8, speeds)
    slope, bend, h = [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], speed[1] - speed[0]
    turn = sum(c * np.roll(np.eye(angles), k - 2, 1) for k, c in enumerate(slope)) / 12 / angle[1]
    push, shake = (
        diags_array(np.array(rule) / 12, offsets=range(-2, 3), shape=(speeds,) * 2)
        for rule in (slope, bend)
    )
    loss = 1 - np.cos(angle)[:, None] + speed**2 / 20
    flow = kron(turn, diags_array(speed), "csr") + kron(diags_array(2 * np.sin(angle)), push / h)
    flow = flow + kron(eye_array(angles), shake / h**2 / 2) - diags_array(2 * loss.ravel())
    w = expm_multiply(3 * flow, np.ones(loss.size)).reshape(loss.shape)[:, abs(speed) < 4]
    turns = np.concatenate([angle - 2 * np.pi, angle])
    table = RectBivariateSpline(turns, speed[abs(speed) < 4], -np.log(np.tile(w, (2, 1))) / 2)
    return Textbook(
        md.problems.pendulum(),
        lambda t, x: torch.tensor(table.ev(*x.T)),
        lambda t, x: torch.tensor(-2 * table.ev(*x.T, dy=1))[:, None],
        timed=False,
    )


def _on_a_line(x, horizon, last, rate):
    """v(t, x) with ∂ₜv + rate(x, v, v′, v″) = 0, by central differences and stiff steps."""
    h, left = x[1] - x[0], horizon * np.linspace(0, 1, 101) ** 2

    def change(_, v):
        return rate(x, v, np.gradient(v, h), np.pad(np.diff(v, 2), 1) / h**2)

    band = diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(len(x),) * 2)
    path = solve_ivp(
        change, (0, horizon), last, "BDF", left, rtol=1e-7, atol=1e-8, jac_sparsity=band
    )
    table = RectBivariateSpline(left, x, path.y.T)
    return lambda t, x: torch.tensor(table.ev(horizon - t, x))


CASES = {
    case.__name__: case
    for case in (merton, long_only, butterfly, growth, saving, borrowing, fishery, pendulum)
} | {
    "queues1": partial(queues, 1),
    "queues30": partial(queues, 30),
    "log_saving": partial(saving, aversion=1.0),
    "millions": partial(saving, aversion=5.0, unit=1e5, sigma=0.05),
}
