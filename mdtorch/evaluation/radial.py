"""The true value of the `disc` problem in any dimension, from its one-dimensional form.

V depends on r = |x| alone and solves Vₜ + σ²/2 (V_rr + (d−1)/r V_r) + min_a H = 0. This uses
second-order differences on radii that crowd towards the boundary and towards the centre, BDF2
on times that crowd towards T, policy iteration in each step, and Richardson extrapolation from
a grid twice as fine. It shares no code with the solvers that it judges.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from scipy.interpolate import NdBSpline, RectBivariateSpline
from scipy.linalg import solve_banded
from torch import Tensor

from mdtorch.errors import DivergedError

# Policy iteration converges quadratically, so a change this small leaves far less.
TOLERANCE = 1e-5
MOST_ROUNDS = 60
NEWTON_STEPS = 12  # From its start, this many reach the precision of float64.


def disc_value(
    dim: int,
    radius: float,
    bound: float,
    sigma: float,
    horizon: float,
    control_cost: float,
    terminal_cost: float,
    tau: float,
    cells: int = 2400,
    steps: int = 300,
) -> Callable[[Tensor, Tensor], Tensor] | None:
    """V*(t, x), differentiable once in x; or None if the noise is too weak for this grid."""
    r = radius * (1 - np.cos(np.linspace(0, np.pi, 2 * cells + 1))) / 2
    if bound * np.diff(r[::2]).max() > 2 * sigma**2:
        return None
    left = horizon * np.linspace(0, 1, 2 * steps + 1) ** 2
    best = functools.partial(_best_action, bound=bound, control_cost=control_cost, tau=tau)
    data = terminal_cost * r**2
    fine, coarse = (_march(r[::k], left[::k], data[::k], dim, sigma, best) for k in (1, 2))
    *knots, weights = RectBivariateSpline(left[::2], r[::2], (4 * fine[::2, ::2] - coarse) / 3).tck
    spline = NdBSpline(tuple(knots), weights.reshape(coarse.shape), 3)  # which is quicker to read

    def exact(t: Tensor, x: Tensor) -> Tensor:
        length = x.norm(dim=-1)
        pairs = torch.stack(torch.broadcast_tensors(horizon - t, length), -1)
        where = pairs.detach().numpy().clip(0, [horizon, radius])
        level, gradient = (torch.from_numpy(spline(where, nu=(0, k))).to(x) for k in (0, 1))
        return level + gradient * (length - length.detach())

    return exact


def _march(
    r: np.ndarray, left: np.ndarray, data: np.ndarray, dim: int, sigma: float, best_action: Callable
) -> np.ndarray:
    """V at the times to go `left` and the radii `r`."""
    below = np.diff(r)[:-1]
    above = np.diff(r)[1:]
    first = np.stack([-above / below, above / below - below / above, below / above])
    first = first / (below + above)
    second = 2 * np.stack([1 / below, -1 / below - 1 / above, 1 / above]) / (below + above)
    noise = sigma**2 / 2 * (second + (dim - 1) / r[1:-1] * first)

    def level(value: np.ndarray, gain: float, known: np.ndarray) -> np.ndarray:
        """The V that solves (gain − Lᵘ) V = known + f for the best u, from a guess at it."""
        bands = np.zeros((3, len(r)))
        centre = dim * sigma**2 / r[1] ** 2  # By symmetry the Laplacian there is d V_rr.
        bands[1, 0] = gain + centre
        bands[0, 1] = -centre
        bands[1, -1] = gain
        for _ in range(MOST_ROUNDS):
            gradient = first[0] * value[:-2] + first[1] * value[1:-1] + first[2] * value[2:]
            action, cost = best_action(gradient)
            rows = -(noise + action * first)
            bands[2, :-2] = rows[0]
            bands[1, 1:-1] = rows[1] + gain
            bands[0, 2:] = rows[2]
            previous = value
            value = solve_banded((1, 1), bands, known + np.pad(cost, 1))
            if np.abs(value - previous).max() <= TOLERANCE * np.abs(value).max():
                return value
        raise DivergedError("the radial reference did not converge")

    values = [data]
    change = 0 * r
    last_dt = np.inf
    for dt in np.diff(left):
        growth = dt / last_dt
        gain = (1 + 2 * growth) / (1 + growth) / dt
        known = gain * values[-1] + growth**2 / (1 + growth) / dt * change
        values.append(level(values[-1] + growth * change, gain, known))
        change = values[-1] - values[-2]
        last_dt = dt
    return np.array(values)


def _best_action(
    gradient: np.ndarray, bound: float, control_cost: float, tau: float
) -> tuple[np.ndarray, np.ndarray]:
    """The radial action that minimises a·V′ + c a² − τ log(1 − a²/bound²), and its cost."""
    steepness = np.abs(gradient)
    if tau == 0:
        size = np.minimum(steepness / max(2 * control_cost, 1e-300), bound)
        return -np.sign(gradient) * size, control_cost * size**2
    # Either cost alone gives too large an action, and from above Newton's method is monotone.
    size = steepness * bound**2 / (tau + np.hypot(tau, steepness * bound))
    size = np.minimum(size, steepness / max(2 * control_cost, 1e-300))
    for _ in range(NEWTON_STEPS):
        room = bound**2 - size**2
        excess = 2 * size * (control_cost + tau / room) - steepness
        size = size - excess / (2 * control_cost + 2 * tau * (bound**2 + size**2) / room**2)
    cost = control_cost * size**2 - tau * np.log1p(-((size / bound) ** 2))
    return -np.sign(gradient) * size, cost
