"""Problems in open space whose matrices are dense, so that V has no few features."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from mdtorch import actions, domains
from mdtorch.problem import Problem
from mdtorch.problems.factories import NonNegative, Positive, gallery
from mdtorch.support import ValueFunction, checks, dot

DEGREE = 40  # of the true value's polynomial in time


@gallery
def regulator(dim: int = 30, seed: int = 0, noisy: int | None = None) -> Problem:
    """b = Ax + Ba, f = |Qx|² + |a|², g = |Sx|², with d/2 controls, from a standard normal start.

    The matrices are drawn from `seed`. Only the first `noisy` coordinates have noise.
    """
    flow, gain, running, final, sigma = random_matrices(dim, seed, noisy)
    return Problem(
        domain=domains.Space(dim),
        actions=actions.Space(gain.shape[1]),
        horizon=1.0,
        drift=lambda t, x, a: x @ flow.T.to(x) + a @ gain.T.to(a),
        diffusion=sigma,
        running_cost=lambda t, x, a: (x @ running.to(x)).square().sum(-1) + a.square().sum(-1),
        terminal_cost=lambda x: (x @ final.to(x)).square().sum(-1),
        start=lambda n: torch.randn(n, dim),
    )


def regulator_value(dim: int, seed: int, noisy: int | None) -> ValueFunction:
    """V = xᵀPx + c, by Riccati's equation."""
    flow, gain, running, final, sigma = (part.numpy() for part in random_matrices(dim, seed, noisy))

    def rate(_: float, packed: np.ndarray) -> np.ndarray:
        p = packed[1:].reshape(dim, dim)
        change = running @ running.T + flow.T @ p + p @ flow - (p @ gain) @ (p @ gain).T
        return np.concatenate([[(sigma * (p @ sigma)).sum()], change.ravel()])

    nodes, last = np.polynomial.chebyshev.chebpts1(DEGREE + 1), np.append(0, final @ final.T)
    path = solve_ivp(rate, (0, 1), last, "DOP853", (nodes + 1) / 2, rtol=1e-11, atol=1e-13).y
    series = torch.from_numpy(np.polynomial.chebyshev.chebfit(nodes, path.T, DEGREE))

    def value(t: Tensor, x: Tensor) -> Tensor:
        place, total = 1 - 2 * t, torch.zeros_like(t)
        before, term = place, torch.ones_like(t)
        for row in series.to(x):
            total = total + term * (row[0] + dot(x @ row[1:].view(dim, dim), x))
            before, term = term, 2 * place * term - before
        return total

    return value


def random_matrices(dim: int, seed: int, noisy: int | None) -> tuple[Tensor, ...]:
    dim = checks.integer("dim", dim, at_least=2, at_most=checks.MAX_DIM)
    noisy = dim if noisy is None else checks.integer("noisy", noisy, at_least=0, at_most=dim)
    random = np.random.default_rng([checks.integer("seed", seed, at_least=0), dim])
    draws = random.normal(size=(5, dim, dim)) / dim**0.5
    flow, gain, running, final, sigma = torch.from_numpy(draws)
    sigma[noisy:] = 0
    return flow, 1.5 * gain[:, : dim // 2], running, final, sigma / 2


@gallery
def wells(dim: int = 10, seed: int = 0, sigma: NonNegative = 0.7, bound: Positive = 1.0) -> Problem:
    """In turned coordinates y: dy = (h y(1 − y²) + a) dt + σ dW, f = |a|²/2 and g = |y − 1|².

    Each force, of at most `bound`, has to bring its y into the right-hand well. The unturned,
    unbounded problem is from Richter, Sallandt and Nüsken.
    """
    axes, heights = axes_and_heights(dim, seed)

    def drift(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        y = x @ axes.T.to(x)
        return (a + heights.to(x) * (y - y**3)) @ axes.to(x)

    return Problem(
        domain=domains.Space(dim),
        actions=actions.Box([-bound] * dim, [bound] * dim),
        horizon=1.0,
        drift=drift,
        diffusion=sigma,
        running_cost=lambda t, x, a: a.square().sum(-1) / 2,
        terminal_cost=lambda x: (x @ axes.T.to(x) - 1).square().sum(-1),
        start=lambda n: torch.randn(n, dim) / 2,
    )


def axes_and_heights(dim: int, seed: int) -> tuple[Tensor, Tensor]:
    """The rows of a random rotation, and barriers that run through 0.5, 1 and 1.5."""
    dim = checks.dimension("dim", dim)
    random = np.random.default_rng([checks.integer("seed", seed, at_least=0), dim])
    axes = np.linalg.qr(random.normal(size=(dim, dim))).Q
    return torch.from_numpy(axes), (1 + torch.arange(dim).double() % 3) / 2
