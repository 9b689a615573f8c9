"""Problems that ask when to act: stopping, impulses and pushes."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve
from torch.distributions import Exponential

import mdtorch as md
from benchmarks.field.case import Textbook
from benchmarks.field.models import between
from benchmarks.field.terms import prices

FOR_EVER = {"horizon": math.inf}


def tree(price, left, interest, dividend, sigma, steps=400):
    """An American put with a strike of 100: the mean of two binomial trees, one a step longer."""

    def priced(steps):
        dt = (left / steps)[:, None]
        rise = sigma * dt.sqrt()
        up = (((interest - dividend) * dt).exp() - (-rise).exp()) / (2 * rise.sinh())
        payoffs = 100 - price[:, None] * (rise * torch.arange(-steps, steps + 1)).exp()
        value = payoffs[:, ::2].relu()
        for k in range(1, steps + 1):
            held = value[:, :-1].lerp(value[:, 1:], up) * (-interest * dt).exp()
            value = held.maximum(payoffs[:, k:-k:2])
        return value[:, 0]

    return (priced(steps) + priced(steps + 1)) / 2


def american(dim=1, interest=0.075, dividend=0.05, sigma=0.25, correlation=0.5):
    """A put on the geometric mean of some stocks, which moves as one stock does."""
    root = torch.linalg.cholesky(correlation + (1 - correlation) * torch.eye(dim).double())
    variance = sigma**2 * (correlation + (1 - correlation) / dim)
    problem = md.Problem(
        domain=prices(dim),
        horizon=1.0,
        discount=interest,
        drift=lambda t, x: (interest - dividend) * x,
        diffusion=lambda t, x: sigma * x[..., None] * root.to(x),
        stop_reward=lambda t, x: (100 - x.log().mean(1).exp()).relu(),
        start=lambda n: between([70.0], [115.0])(n).repeat(1, dim),
    )

    def value(t, x):
        payout = dividend + (sigma**2 - variance) / 2
        return tree(x.log().mean(1).exp(), 1 - t, interest, payout, variance**0.5)

    return Textbook(
        problem, value, stops=lambda t, x: value(t, x) < 100 - x[:, 0] + 1e-9, timed=dim == 1
    )


def perpetual(interest=0.08, sigma=0.2, rate=0.5, decay=5.0):
    """A put with no horizon, on a logarithmic price that falls by exponential jumps."""
    drift = interest - sigma**2 / 2 + rate / (decay + 1)
    problem = md.Problem(
        domain=md.domains.Space(1),
        discount=interest,
        drift=drift,
        diffusion=sigma,
        jumps=[md.Jump(rate, lambda t, x, z: x - z[:, None], Exponential(decay))],
        stop_reward=lambda t, x: (1 - x.exp()).relu(),
        start=between([-0.8], [0.5]),
        **FOR_EVER,
    )
    symbol = np.polymul([sigma**2 / 2, -drift, -rate - interest], [-1, decay]) + [
        0,
        0,
        0,
        rate * decay,
    ]
    roots = np.sort(np.roots(symbol))[1:]
    # V and its slope are continuous, and a jump past the boundary is paid where it lands.
    rows = [[1, 1, 1], [*roots, -1], [*(decay / (decay - roots)), decay / (decay + 1)]]
    *weights, level = np.linalg.solve(rows, [1, 0, 1])

    def value(t, x):
        above = x - math.log(level)
        waiting = (-above.relu() * torch.tensor(roots)).exp() @ torch.tensor(weights)
        return torch.where(above[:, 0] > 0, waiting, 1 - x[:, 0].exp())

    return Textbook(problem, value, stops=lambda t, x: x[:, 0].exp() < level)


def cash(sigma=1.0, discount=0.2, fixed=0.5, price=0.3):
    """A balance that costs its square, and is moved either way for a fee and a price."""
    transfer = md.Impulse(
        to=lambda t, x, z: x + z,
        cost=lambda t, x, z: fixed + price * z.abs(),
        sizes=md.actions.Space(1),
    )
    problem = md.Problem(
        domain=md.domains.Space(1),
        discount=discount,
        diffusion=sigma,
        running_cost=lambda t, x: x**2,
        interventions=[transfer],
        start=between([-2.5], [2.5]),
        **FOR_EVER,
    )
    root = math.sqrt(2 * discount) / sigma

    def waiting(x, size):
        return x**2 / discount + sigma**2 / discount**2 - size * np.cosh(root * x)

    def conditions(unknowns):
        size, target, trigger = unknowns
        slopes = [2 * x / discount - size * root * np.sinh(root * x) - price for x in unknowns[1:]]
        saving = waiting(trigger, size) - waiting(target, size)
        return [*slopes, saving - fixed - price * (trigger - target)]

    size, target, trigger = fsolve(conditions, [0.85 * sigma**2 / discount**2, 0.2, 1.5])

    def value(t, x):
        inside = x[:, 0].abs().clamp(max=trigger)
        return torch.tensor(waiting(inside.numpy(), size)) + price * (x[:, 0].abs() - inside)

    return Textbook(
        problem, value, moves_to=lambda t, x: x.where(x.abs() < trigger, target * x.sign())
    )


def plant(discount=0.1, sigma=0.5, fee=1.0):
    """It earns a Brownian margin while it runs, and pays a fee to start or to halt."""
    switch = md.Impulse(lambda t, x: torch.stack([x[:, 0], 1 - x[:, 1]], 1), reward=-fee)
    problem = md.Problem(
        domain=md.domains.Product(md.domains.Space(1), md.domains.Discrete([0, 1])),
        discount=discount,
        diffusion=sigma,
        running_reward=lambda t, x: x[:, 0] * x[:, 1],
        interventions=[switch],
        start=lambda n: torch.cat([between([-1.5], [1.5])(n), torch.randint(2, (n, 1))], 1),
        **FOR_EVER,
    )
    root = math.sqrt(2 * discount) / sigma
    trigger = brentq(lambda x: x - math.tanh(root * x) / root - fee * discount, 1e-6, 100)
    option = 1 / (2 * discount * root * math.cosh(root * trigger))

    def moves_to(t, x):
        running = torch.where(x[:, 0].abs() > trigger, x[:, 0] > 0, x[:, 1])
        return torch.stack([x[:, 0], running], 1)

    def value(t, x):
        margin, running = moves_to(t, x).T
        waiting = running * margin / discount + option * (root * margin * (1 - 2 * running)).exp()
        return waiting - fee * (running != x[:, 1])

    return Textbook(problem, value, moves_to=moves_to)


def injections(drift=0.5, sigma=1.0, discount=0.1, price=1.5):
    """An insurer pays dividends, and its owners must pay in, at a premium, to keep it solvent."""
    problem = md.Problem(
        domain=md.domains.Box(0, math.inf, boundary="constrain"),
        discount=discount,
        drift=drift,
        diffusion=sigma,
        interventions=[md.Push([-1], reward=1), md.Push([1], reward=-price)],
        start=between([0.0], [3.0]),
        **FOR_EVER,
    )
    roots = np.roots([sigma**2 / 2, drift, -discount])
    weights = np.linalg.solve([roots, roots**2], [1, 0])  # at the barrier
    barrier = brentq(lambda x: weights * roots @ np.exp(-roots * x) - price, 0, 100)

    def value(t, x):
        below = ((x - barrier).clamp(max=0) * torch.tensor(roots)).exp() @ torch.tensor(weights)
        return below + (x[:, 0] - barrier).relu()

    return Textbook(problem, value, moves_to=lambda t, x: x.clamp(max=barrier))


def tracker(sigma=1.0, price=1.0):
    """A Brownian motion is pushed both ways, for the least average of x² and the pushes."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        average=True,
        diffusion=sigma,
        running_cost=lambda t, x: x**2,
        interventions=[md.Push([way], cost=price) for way in (1, -1)],
        start=between([-1.5], [1.5]),
        **FOR_EVER,
    )
    edge = (0.75 * price * sigma**2) ** (1 / 3)

    def value(t, x):
        inside = x[:, 0].abs().clamp(max=edge)
        return (edge**2 * inside**2 - inside**4 / 6) / sigma**2 + price * (x[:, 0].abs() - inside)

    return Textbook(problem, value, average=edge**2, moves_to=lambda t, x: x.clamp(-edge, edge))


def follower(dim=10, discount=0.5, price=1.0):
    """The same with a discount, along each of some axes that are turned at random."""
    axes = torch.tensor(np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0])
    problem = md.Problem(
        domain=md.domains.Space(dim),
        discount=discount,
        diffusion=1.0,
        running_cost=lambda t, x: x.square().sum(1),
        interventions=[md.Push(way, cost=price) for way in torch.cat([axes, -axes])],
        start=lambda n: 0.7 * torch.randn(n, dim),
        **FOR_EVER,
    )
    root = math.sqrt(2 * discount)
    edge = brentq(lambda x: x - math.tanh(root * x) / root - price * discount / 2, 1e-6, 100)

    def value(t, x):
        inside = (along := (x @ axes.T).abs()).clamp(max=edge)
        waiting = inside**2 + (1 - (root * inside).cosh() / math.cosh(root * edge)) / discount
        return (waiting / discount + price * (along - inside)).sum(1)

    return Textbook(problem, value, moves_to=lambda t, x: (x @ axes.T).clamp(-edge, edge) @ axes)


class Firm:
    """Bolton, Chen and Wang's, for a unit of capital. Its state is its cash, and it invests."""

    interest, wear, profit, sigma, friction, carry, scrap = 0.06, 0.1007, 0.18, 0.09, 1.5, 0.01, 0.9
    fee, discount_on_issue = 0.01, 0.06

    def drift(self, w, i):
        saved = (self.interest - self.carry + self.wear - i) * w
        return saved + self.profit - i - self.friction * i**2 / 2

    def discount(self, i):
        return self.interest + self.wear - i

    def investment(self, w, v, slope):
        return (v / slope - w - 1) / self.friction

    def curvature(self, w, v, slope):
        i = self.investment(w, v, slope)
        return (self.discount(i) * v - self.drift(w, i) * slope) / (self.sigma**2 / 2)

    def at_payout(self, barrier):
        """V where its slope is 1 and its curvature 0: the lower root of a quadratic."""
        rate = self.interest + self.wear
        square = rate**2 - 2 * (self.profit - rate - self.carry * barrier) / self.friction
        return barrier + 1 + self.friction * (rate - square**0.5)

    def below(self, barrier):
        """V and its slope under a barrier at which it pays out."""
        span, first = (barrier, 0), [self.at_payout(barrier), 1]
        rates = lambda w, y: [y[1], self.curvature(w, *y)]  # noqa: E731
        return solve_ivp(rates, span, first, rtol=1e-11, atol=1e-13, dense_output=True).sol

    def when_dry(self, path, issues):
        """What is due when the cash runs out: the scrap value, or V after the best issue."""
        raised = np.linspace(0, path.t_max, 4001)
        worth = path(raised)[0] - self.fee - (1 + self.discount_on_issue) * raised
        return worth.max() if issues else self.scrap


def firm(issues=False):
    """It pays cash out by a push. Without any it is liquidated, unless it `issues` shares."""
    model = Firm()
    issue = md.Impulse(
        to=lambda t, w, z: w + z,
        reward=lambda t, w, z: -model.fee - (1 + model.discount_on_issue) * z,
        sizes=md.actions.Box(0, math.inf),
    )
    problem = md.Problem(
        domain=md.domains.Box(0, math.inf),
        actions=md.actions.Space(1),
        drift=lambda t, w, i: model.drift(w, i),
        diffusion=model.sigma,
        discount=lambda t, w, i: model.discount(i),
        interventions=[md.Push([-1], reward=1), *[issue] * issues],
        exit_reward=model.scrap,
        start=between([0.01], [0.3]),
        **FOR_EVER,
    )

    def surplus(barrier):
        path = model.below(barrier)
        return path(0)[0] - model.when_dry(path, issues)

    path = model.below(barrier := brentq(surplus, 0.1, 0.25))

    def state(x):
        inside = x[:, 0].clamp(max=barrier)
        return inside, *torch.tensor(path(inside.numpy()))

    return Textbook(
        problem,
        lambda t, x: state(x)[1] + (x[:, 0] - barrier).relu(),
        lambda t, x: model.investment(*state(x))[:, None],
        moves_to=lambda t, x: x.clamp(max=barrier),
    )


KINDS = american, perpetual, cash, plant, injections, tracker, firm
CASES = {case.__name__: case for case in KINDS}
CASES |= {"refinancing": lambda: firm(issues=True), "follower10": follower}
CASES |= {"american10": lambda: american(10)}
