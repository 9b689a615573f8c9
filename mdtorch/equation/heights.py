"""H without its penalty, as the sum of its terms at some trial actions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mdtorch.equation.terms import Term, Trials
from mdtorch.equation.value import Derivatives
from mdtorch.support import loops

TABLE_ROWS = 2**17  # For each call of the user's functions: few enough to stay in cache.


def heights(
    terms: Sequence[Term], t: Tensor, x: Tensor, v: Derivatives, a: Tensor, count: int | None = None
) -> Tensor:
    """The sum of some terms of H at the actions `a`. The `count` is as in `Trials`."""
    return sum_at(terms, Trials(t, x, a.to(x), v, count))


def sum_at(terms: Sequence[Term], trials: Trials) -> Tensor:
    """The sum of some terms of H at some trials."""
    parts = [term.in_hamiltonian(trials) for term in terms]
    first, *rest = (part for part in parts if part is not None)
    return sum(rest, first)


def table_of_heights(
    terms: Sequence[Term], t: Tensor, x: Tensor, v: Derivatives, actions: Tensor
) -> Tensor:
    """The `heights` (n, count) at every point, of each of some actions (count, p)."""
    count = len(actions)

    def table_at(t: Tensor, x: Tensor, v: Derivatives) -> Tensor:
        tried = actions.to(x).repeat(t.shape[0], 1)
        found = heights(terms, *Trials.repeated(t, x, count), v, tried, count)
        return found.unflatten(0, (-1, count))

    if loops.tracing():
        return table_at(t, x, v)
    chunks = loops.slices(len(x), max(1, TABLE_ROWS // count))
    return torch.cat([table_at(t[rows], x[rows], v.rows(rows)) for rows in chunks])
