"""Data that vary with time: inputs that let a network follow them, and pulses that it cannot."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from mdtorch.problem import Problem

TIMES, PLACES, MOST_SIGNALS = 2049, 16, 4
SWINGS = 3.0  # across its range, which a network follows unaided
MEMORIES = (0.08, 0.3, 1.2)  # in the time of one swing
SCAN, PULSE, MOST_PULSES = 2**16, 1 / 128, 8  # times, and the longest pulse in horizons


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
    from scipy.signal import lfilter  # slow to import, and seldom needed

    backwards, columns = signals.flip(0), []
    for memory in MEMORIES:
        kept = float(torch.exp(-swings[0] / (memory * TIMES)))
        means = lfilter([(1 - kept) / 2] * 2, [1, -kept], (backwards - backwards[0]).numpy(), 0)
        columns.append(torch.from_numpy(means).flip(0))
    table = torch.cat(columns, 1)
    return (table - table.mean(0)) / (2 * table.std(0))


@torch.no_grad()
def pulse_times(problem: Problem) -> list[float]:
    """Times that resolve the largest excursions of the data which are too short to be sampled."""
    if problem.stationary:
        return []
    count = min(SCAN, max(256, 16 * SCAN // problem.sigma(*problem.examples())[0].numel()))
    times, (_, x, a) = torch.linspace(0, problem.horizon, count).double(), problem.examples()
    found = (_timed_data(problem, times, x[k], a[k]) for k in range(3))
    data = torch.cat([one[:, (one != one[0]).any(0)] for one in found], 1).nan_to_num(0, 0, 0)
    heights = np.zeros(count)
    for column in data.T[:16].numpy():
        tophats = ndimage.white_tophat, ndimage.black_tophat
        excess = np.maximum(*(tophat(column, int(PULSE * count) + 1) for tophat in tophats))
        usual = np.ptp(np.quantile(column, [0.05, 0.95])) + 0.1 * np.abs(column).mean()
        heights = np.maximum(heights, excess / usual * (excess > usual))
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(heights)[0])]
    runs = sorted(runs, key=lambda run: -heights[run].sum())[:MOST_PULSES]
    inner = ([run.start - 1, *np.linspace(run.start, run.stop - 1, 5), run.stop] for run in runs)
    return (np.clip(np.ravel(list(inner)) / (count - 1), 0, 1) * problem.horizon).tolist()


def _timed_data(problem: Problem, times: Tensor, state: Tensor, action: Tensor) -> Tensor:
    """What is paid on leaving or stopping, and the coefficients, at one state and many times."""
    x = state.repeat(len(times), 1)
    ends = [problem.exit_cost(times, x), problem.stop_cost(times, x)]
    ends += [problem.adversary_stop_cost(times, x)] * problem.adversary_may_stop
    return torch.cat([torch.stack(ends, 1), problem.data(times, x, action.repeat(len(x), 1))], 1)


def read_forcing(table: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
    """A quadratic spline of the table at the share (n, 1) of the horizon left, and its slope."""
    place = (1 - left) * (len(table) - 1)
    middle = place.detach().round().clamp(1, len(table) - 2)
    before, here, after = (table.to(left)[middle[:, 0].long() + k] for k in (-1, 0, 1))
    slope, bend, offset = (after - before) / 2, after - 2 * here + before, place - middle
    value = here + bend / 8 + offset * (slope + offset * bend / 2)
    return value, (slope + offset * bend) * (1 - len(table))
