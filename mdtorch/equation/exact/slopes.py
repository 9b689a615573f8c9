"""The slopes of H's terms in the action, at a few probes for each point."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mdtorch.equation.terms import Term, Trials
from mdtorch.equation.value import Derivatives
from mdtorch.support import loops

MOST_NUMBERS = 2**22  # In the largest result of one call of the problem's functions.


def slopes_of(terms: Sequence[Term], t: Tensor, x: Tensor, v: Derivatives, a: Tensor) -> Tensor:
    """∇ₐ of each term that is in H, (terms, n, k, p), at the actions `a`, (n or 1, k, p).

    The terms are kept apart, since in their sum a utility's slope may swamp that of the drift.
    """
    a = a.to(x).expand(x.shape[0], -1, -1)
    if loops.tracing():
        return _slopes(terms, t, x, v, a)
    problem = terms[0].problem
    per_probe = max(problem.noise_size * problem.controls_noise, x.shape[1], a.shape[2])
    chunks = loops.slices(len(x), max(1, MOST_NUMBERS // (a.shape[1] * per_probe)))
    if len(chunks) == 1:
        return _slopes(terms, t, x, v, a)
    return torch.cat(
        [_slopes(terms, t[rows], x[rows], v.rows(rows), a[rows]) for rows in chunks], 1
    )


@torch.enable_grad()
def _slopes(terms: Sequence[Term], t: Tensor, x: Tensor, v: Derivatives, a: Tensor) -> Tensor:
    _, count, size = a.shape
    times, states = Trials.repeated(t, x, count)
    actions = a.reshape(-1, size)
    heights = []
    leaves = []
    for term in terms:
        leaf = actions.detach().requires_grad_()
        height = term.in_hamiltonian(Trials(times, states, leaf, v, count))
        if height is not None and height.requires_grad:
            heights.append(height.sum())
            leaves.append(leaf)
    if not leaves:
        return torch.zeros_like(a)[None]
    slopes = torch.autograd.grad(heights, leaves, materialize_grads=True)
    return torch.stack(slopes).unflatten(1, (-1, count))
