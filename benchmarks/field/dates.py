"""Problems with decisions, payments and shocks on given dates."""

import math
from functools import partial

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.signal import fftconvolve
from torch.distributions import Normal

import mdtorch as md
from benchmarks.field.case import AtTheStart, Textbook
from benchmarks.field.models import between
from benchmarks.field.terms import prices


def smoothed(values, spacing, mean, deviation):
    """E[values(node + a normal move)] on even nodes, beyond which the values are held flat."""
    reach = math.ceil((abs(mean) + 8 * deviation) / spacing)
    moves = spacing * np.arange(reach, -reach - 1, -1)
    kernel = np.exp(-(((moves - mean) / deviation) ** 2) / 2)
    return fftconvolve(np.pad(values, reach, "edge"), kernel / kernel.sum(), "valid")


def read(nodes, values, at):
    return torch.from_numpy(np.interp(at.numpy(), nodes, values))


class Stock:
    """A lognormal price on a fine grid of its logarithm, for backward induction by convolution."""

    def __init__(self, centre, interest, growth, sigma):
        self.logs, self.spacing = np.linspace(-4, 4, 32001, retstep=True)
        self.logs += math.log(centre)
        self.prices = np.exp(self.logs)
        self.interest, self.growth, self.sigma = interest, growth, sigma

    def earlier(self, values, time):
        """What these values are worth so much earlier."""
        mean = (self.growth - self.sigma**2 / 2) * time
        held = smoothed(values, self.spacing, mean, self.sigma * time**0.5)
        return math.exp(-self.interest * time) * held

    def at(self, values, prices):
        return read(self.logs, values, prices.log())


def bermudan(dates=12, dim=1, interest=0.06, sigma=0.2):
    """A put on the geometric mean of independent stocks, which moves as one stock does."""
    growth = interest - sigma**2 / 2 * (1 - 1 / dim)
    mean = Stock(40, interest, growth, sigma / dim**0.5)
    payoff = held = (40 - mean.prices).clip(0)
    for _ in range(dates):
        held = mean.earlier(np.maximum(held, payoff), 1 / dates)
    problem = md.Problem(
        domain=prices(dim),
        horizon=1.0,
        discount=interest,
        drift=lambda t, x: interest * x,
        diffusion=lambda t, x: sigma * x,
        stop_reward=lambda t, x: (40 - x.log().mean(1).exp()).relu(),
        stop_times=np.arange(1, dates + 1) / dates,
        start=between([34.0], [46.0]) if dim == 1 else [40.0] * dim,
    )
    return AtTheStart(problem, lambda t, x: mean.at(held, x.log().mean(1).exp()))


def max_call(dim, price):
    """The call on the best of some stocks. Its `price` is from Becker, Cheridito and Jentzen."""
    problem = md.Problem(
        domain=prices(dim),
        horizon=3.0,
        discount=0.05,
        drift=lambda t, x: -0.05 * x,
        diffusion=lambda t, x: 0.2 * x,
        stop_reward=lambda t, x: (x.amax(1) - 100).relu(),
        stop_times=np.arange(1, 10) / 3,
        start=[100.0] * dim,
    )
    return AtTheStart(problem, lambda t, x: price + 0 * t)


def rights(most=3, interest=0.14, dividend=0.02, sigma=0.4):
    """A swing option: some puts struck at 30, of which one may be used each month."""
    stock = Stock(30, interest, interest - dividend, sigma)
    payoff = (30 - stock.prices).clip(0)
    held = np.zeros((most + 1, len(payoff)))
    for _ in range(12):
        held[1:] = np.maximum(held[1:], held[:-1] + payoff)
        held = np.stack([stock.earlier(row, 1 / 12) for row in held])

    def value(t, x):
        by_rights = torch.stack([stock.at(row, x[:, 0]) for row in held], 1)
        return by_rights.gather(1, x[:, 1:].long())[:, 0]

    exercise = md.Impulse(
        to=lambda t, x: x - x.new_tensor([0, 1]),
        reward=lambda t, x: (30 - x[:, 0]).relu(),
        at=np.arange(1, 13) / 12,
    )
    problem = md.Problem(
        domain=md.domains.Product(prices(1), md.domains.Discrete(range(most + 1))),
        horizon=1.0,
        discount=interest,
        drift=lambda t, x: x * x.new_tensor([interest - dividend, 0]),
        diffusion=lambda t, x: x * x.new_tensor([sigma, 0]),
        interventions=[exercise],
        start=[[price, left] for price in range(20, 41) for left in range(1, most + 1)],
    )
    return AtTheStart(problem, value)


def cash_dividend(paid=7.0, interest=0.06, sigma=0.3):
    """An American call on a stock that pays cash in six months, the one time worth exercising."""
    stock = Stock(100, interest, interest, sigma)
    payoff = (stock.prices - 100).clip(0)
    after = np.interp(stock.prices - paid, stock.prices, stock.earlier(payoff, 0.5))
    held = stock.earlier(np.maximum(after, payoff), 0.5)
    problem = md.Problem(
        domain=prices(1),
        horizon=1.0,
        discount=interest,
        drift=lambda t, x: interest * x,
        diffusion=lambda t, x: sigma * x,
        stop_reward=lambda t, x: (x[:, 0] - 100).relu(),
        jumps=[md.Jump(at=[0.5], to=lambda t, x: (x - paid).relu())],
        start=between([80.0], [130.0]),
    )
    return AtTheStart(problem, lambda t, x: stock.at(held, x[:, 0]))


def review(weeks=6, fixed=1.5, price=0.5, sigma=0.5):
    """An inventory that can be restocked once a week, against a demand of 1."""
    stocks, spacing = np.linspace(-14, 12, 26001, retstep=True)
    weekly_cost = stocks**2 - stocks + 1 / 3 + sigma**2 / 2
    cost = weekly_cost
    for _ in range(weeks - 1):
        best_above = np.minimum.accumulate((cost + price * stocks)[::-1])[::-1]
        cost = np.minimum(cost, fixed + best_above - price * stocks)
        cost = weekly_cost + smoothed(cost, spacing, -1.0, sigma)
    order = md.Impulse(
        sizes=md.actions.Box(0, math.inf),
        to=lambda t, x, z: x + z,
        cost=lambda t, x, z: fixed + price * z[:, 0],
        at=range(1, weeks),
    )
    problem = md.Problem(
        domain=md.domains.Space(1),
        horizon=weeks,
        drift=-1.0,
        diffusion=sigma,
        running_cost=lambda t, x: x[:, 0] ** 2,
        interventions=[order],
        start=between([-1.0], [3.0]),
    )
    return AtTheStart(problem, lambda t, x: read(stocks, cost, x[:, 0]))


def guarantee():
    """Ten yearly withdrawals from an account, with a guarantee. At this fee it is worth 100.004."""

    def cash(taken):
        return taken - 0.1 * (taken - 10).relu()

    withdrawal = md.Impulse(
        sizes=md.actions.Box(0, 1),
        to=lambda t, x, share: (x - share * x[:, 1:]).relu(),
        reward=lambda t, x, share: cash(share[:, 0] * x[:, 1]),
        at=range(1, 10),
    )
    problem = md.Problem(
        domain=md.domains.Box([0, 0], [math.inf, 100], boundary="constrain"),
        horizon=10.0,
        discount=0.05,
        drift=lambda t, x: x * x.new_tensor([0.05 - 0.01291, 0]),
        diffusion=lambda t, x: x * x.new_tensor([0.2, 0]),
        terminal_reward=lambda x: x[:, 0].maximum(cash(x[:, 1])),
        interventions=[withdrawal],
        start=[100.0, 100.0],
    )
    return AtTheStart(problem, lambda t, x: 100.004 + 0 * t)


def waypoints(dim=10, dates=(0.5, 1.2), sigma=0.3, shock=0.4):
    """A dense regulator that pays for its distance from a point on each date, and is then shaken.

    With a last coordinate of 1, V is a quadratic form, whose matrix solves Riccati's equation.
    """
    random = np.random.default_rng(0)
    flow = random.standard_normal((dim, dim)) / dim**0.5
    goals = random.standard_normal((len(dates), dim))
    drift = np.pad(flow, (0, 1))
    steered = np.diag([1.0] * dim + [0.0])
    constant = np.eye(dim + 1) - steered

    def riccati(_, flat):
        form = flat.reshape(dim + 1, dim + 1)
        noise = sigma**2 * np.trace(steered @ form) * constant
        return -(drift.T @ form + form @ drift - form @ steered @ form + noise).ravel()

    ends, form, stages = [0.0, *dates, 2.0], steered, []
    for k in reversed(range(len(dates) + 1)):
        span = ends[k + 1], ends[k]
        stage = solve_ivp(riccati, span, form.ravel(), rtol=1e-10, atol=1e-12, dense_output=True)
        stages.insert(0, stage.sol)
        form = stage.y[:, -1].reshape(form.shape)
        distance = np.column_stack([np.eye(dim), -goals[k - 1]])
        form = form + shock**2 * np.trace(steered @ form) * constant + 2 * distance.T @ distance

    def half_gradient(t, x):
        forms = np.stack([stages[np.searchsorted(dates, time)](time) for time in t.tolist()])
        lifted = torch.nn.functional.pad(x, (0, 1), value=1.0)
        return lifted, (torch.tensor(forms).view(-1, dim + 1, dim + 1) @ lifted[..., None])[..., 0]

    def passing(date, goal):
        return md.Jump(
            at=[date],
            size=Normal(torch.zeros(dim), shock),
            to=lambda t, x, z: x + z,
            cost=lambda t, x, z: 2 * (x - x.new_tensor(goal)).square().sum(1),
        )

    problem = md.Problem(
        domain=md.domains.Space(dim),
        actions=md.actions.Space(dim),
        horizon=2.0,
        drift=lambda t, x, a: x @ x.new_tensor(flow.T) + a,
        diffusion=sigma,
        running_cost=lambda t, x, a: a.square().sum(1),
        terminal_cost=lambda x: x.square().sum(1),
        jumps=list(map(passing, dates, goals)),
        start=between([-1.0] * dim, [1.0] * dim),
    )
    return Textbook(
        problem,
        value=lambda t, x: torch.mul(*half_gradient(t, x)).sum(1),
        action=lambda t, x: -half_gradient(t, x)[1][:, :-1],
    )


CASES = {case.__name__: case for case in (bermudan, rights, cash_dividend, review, guarantee)}
CASES |= {"daily": partial(bermudan, dates=252), "waypoints": waypoints}
CASES |= {
    f"max_call{dim}": partial(max_call, dim, price)
    for dim, price in {2: 13.902, 5: 26.156, 50: 69.75}.items()
}
