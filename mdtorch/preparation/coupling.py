"""Whether a problem is nonlinear in coordinates that no turn of the axes sets apart.

Otherwise V is, as a rule, a quadratic plus functions of one direction each, which small networks
can hold. Jumps, a varying discount and changes in the noise are not looked at.

The test is on the second derivatives of the optimised Hamiltonian H(x, p) and of the terminal
cost. In a regulator they are constant. In a problem that falls apart they are all diagonal in one
frame. Either way, the change in each from point to point commutes with all of them.
"""

import torch
from torch import Tensor

from mdtorch.equation import Derivatives, Equation
from mdtorch.equation.mirror_step import EXACT_STEP
from mdtorch.preparation.short_time import short_time_expansion, terminal_gradient
from mdtorch.support import RowFunction, dot, seeded, value_and_gradient

PAIRS = 16  # Of points.
DIFFERENCE = 2e-3  # In radii. A central difference has to show above the mirror step's error.
COUPLED = 0.02  # A commutator, relative to its two matrices, which that error cannot explain.
SHARE = 0.25  # Of the pairs, that have to show one. A few differences straddle a kink.


@torch.no_grad()
@seeded(0)
def is_coupled(equation: Equation) -> bool:
    """Whether it is, within the truncated domain."""
    problem = equation.problem
    moving = ~problem.domain.static
    radii = problem.frame()[1]
    short = short_time_expansion(equation)
    slopes = short.gradient.abs() + equation.effective_horizon * short.turn.abs()
    typical_slopes = (slopes * radii).square().mean(1).sqrt().median() / radii

    # The points of a pair have the same time, regime and parameters.
    t = problem.sample_times(PAIRS).double().repeat(2)
    x = short.x[: 2 * PAIRS].where(moving, short.x[:PAIRS].repeat(2, 1)).double()
    p = typical_slopes * torch.randn_like(x)
    blocks = _second_derivatives(equation, t, x, p, torch.cat([radii, typical_slopes]))
    sigma = equation.typical_sigma(t, x).expand(len(x), -1, -1)
    matrices = torch.stack([*blocks, sigma @ sigma.mT])[..., moving, :][..., moving]
    first, second = matrices.chunk(2, 1)

    sizes = _norm(first).maximum(_norm(second))[..., None, None] + 1e-100
    # The last is the noise, which may vary in a regulator too.
    changes = ((second - first) / sizes)[:-1, None]
    # These are another pair's, since beside a narrow obstacle one point may outweigh its own twin.
    means = ((first + second) / (2 * sizes)).roll(1, 1)
    partners = torch.cat([means, means.mT])
    commutators = _norm(changes @ partners - partners @ changes).amax((0, 1))
    return bool((commutators > COUPLED).double().mean() >= SHARE)


def _second_derivatives(
    equation: Equation, t: Tensor, x: Tensor, p: Tensor, scales: Tensor
) -> list[Tensor]:
    """H_xx, H_px, H_pp and g_xx, each of shape (n, d, d). The `scales` are those of (x, p)."""
    dim = x.shape[1]

    def gradients(z: Tensor) -> Tensor:
        x, p = z.chunk(2, 1)
        times = t.repeat(len(z) // len(t))
        choice = equation.greedy(times, x, Derivatives(p), EXACT_STEP)

        def hamiltonian(x: Tensor) -> Tensor:
            linear = equation.local_part(times, x, choice, with_sigma=False)
            return dot(linear.drift, p) + linear.source

        in_x = value_and_gradient(hamiltonian, x)[1]
        in_p = equation.drift(times, x, choice)
        return torch.cat([in_x, in_p, terminal_gradient(equation.problem, x)], 1)

    in_x, in_p, terminal = _jacobian(gradients, torch.cat([x, p], 1), scales).chunk(3, 1)
    return [in_x[..., :dim], in_p[..., :dim], in_p[..., dim:], terminal[..., :dim]]


def _jacobian(function: RowFunction, z: Tensor, scales: Tensor) -> Tensor:
    """By central differences, in one call."""
    nudges = DIFFERENCE * scales.diag()
    points = z + torch.cat([nudges, -nudges])[:, None]
    ahead, behind = function(points.flatten(0, 1)).unflatten(0, (-1, len(z))).chunk(2)
    return ((ahead - behind).permute(1, 2, 0) / (2 * DIFFERENCE * scales)).nan_to_num(0, 0, 0)


def _norm(matrices: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(matrices, 2)
