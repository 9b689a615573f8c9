"""One step back of the costate equation, for the miss in ∇V along a path.

With the action held, the costates of an unstable system grow without bound. Under the feedback
of the policy they fade, as neighbouring paths converge.
"""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.critics.martingale.rollouts import Rollouts
from mdtorch.equation import Equation, minimise
from mdtorch.networks import PathNetwork
from mdtorch.support import differentiate, dot

ROUNDS = 2  # Of the search for the better action, which begins at the policy's own.


def carried_back(
    equation: Equation,
    network: PathNetwork,
    rollouts: Rollouts,
    k: int,
    gradient: Tensor,
    onward: Tensor,
) -> Tensor:
    """The miss in ∇V at step `k` that comes of a miss `onward` after it.

    The miss would change the action. That changes ∇H, and turns the path to where ∇V differs from
    the network's `gradient`. Both changes are secants, so they hold where the action saturates.
    """
    t = rollouts.t[k]
    x = rollouts.x[k]
    dt = rollouts.dt[k][:, None]
    own = Choice(*(table[k] for table in rollouts.choice))
    corrected = gradient + onward
    hamiltonian = equation.hamiltonian(t, x, equation.derivatives(network, t, x, corrected))
    better = minimise(hamiltonian, len(x), own, rounds=ROUNDS)

    with torch.enable_grad():
        both = x.repeat(2, 1).requires_grad_()
        linear = equation.local_part(t.repeat(2), both, better.join(own), with_sigma=False)
        hamiltonians = dot(linear.drift, torch.cat([corrected, gradient])) + linear.source
        slopes = differentiate(hamiltonians, both)
    _, beside = network.value_and_gradient(t, x + dt * _difference(linear.drift.detach()))
    carried = (onward + dt * _difference(slopes) + beside - gradient).nan_to_num(0, 0, 0)
    return _no_longer_than(gradient, carried, equation.problem.domain.chart.units(x))


def _difference(stacked: Tensor) -> Tensor:
    first, second = stacked.chunk(2)
    return first - second


def _no_longer_than(gradient: Tensor, miss: Tensor, units: Tensor) -> Tensor:
    """The miss, cut to about the length of ∇V, since a poor policy may fail to make it fade."""
    sizes = (gradient * units).norm(dim=1)
    share = (sizes + sizes.median()) / ((miss * units).norm(dim=1) + 1e-30)
    return miss * share.clamp(max=1)[:, None]
