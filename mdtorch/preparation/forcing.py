"""Inputs that let a network follow data which vary with time, over many periods or by a table."""

import torch
from scipy.signal import lfilter
from torch import Tensor

from mdtorch.problem import Problem

TIMES, PLACES, MOST_SIGNALS = 2049, 16, 4
SWINGS = 3.0  # across its range, which a network follows unaided
MEMORIES = (0.08, 0.3, 1.2)  # in the time of one swing


@torch.no_grad()
def forcing_table(problem: Problem) -> Tensor | None:
    """Means (TIMES, k) of the data's future, discounted at a few rates; None if they are tame.

    V depends on the data through just such means, exactly so in a linear-quadratic problem.
    """
    if problem.stationary:
        return None
    times, (_, x, a) = torch.linspace(0, problem.horizon, TIMES).double(), problem.examples()
    places = max(2, PLACES // problem.domain.dim)
    at = times.repeat_interleave(places), x[:places].repeat(TIMES, 1), a[:places].repeat(TIMES, 1)
    terms = problem.running_cost, problem.drift, problem.discount_rate
    data = torch.cat([term(*at).reshape(TIMES, -1) for term in terms], 1).nan_to_num(0, 0, 0)
    data = (data - data.mean(0)) / (data.std(0) + 1e-3 * data.abs().mean(0) + 1e-300)
    signals, sizes, _ = torch.linalg.svd(data, full_matrices=False)
    signals = signals[:, sizes > 1e-3 * TIMES**0.5][:, :MOST_SIGNALS]
    swings = signals.diff(dim=0).abs().sum(0) / (signals.amax(0) - signals.amin(0))
    if not len(swings) or swings[0] < SWINGS:
        return None
    backwards, columns = signals.flip(0), []
    for memory in MEMORIES:
        kept = float(torch.exp(-swings[0] / (memory * TIMES)))
        means = lfilter([(1 - kept) / 2] * 2, [1, -kept], (backwards - backwards[0]).numpy(), 0)
        columns.append(torch.from_numpy(means).flip(0))
    table = torch.cat(columns, 1)
    return (table - table.mean(0)) / (2 * table.std(0))


def read_forcing(table: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
    """A quadratic spline of the table at the share (n, 1) of the horizon left, and its slope."""
    place = (1 - left) * (len(table) - 1)
    middle = place.detach().round().clamp(1, len(table) - 2)
    before, here, after = (table.to(left)[middle[:, 0].long() + k] for k in (-1, 0, 1))
    slope, bend, offset = (after - before) / 2, after - 2 * here + before, place - middle
    value = here + bend / 8 + offset * (slope + offset * bend / 2)
    return value, (slope + offset * bend) * (1 - len(table))
