"""Two solutions of one problem, side by side."""

from mdtorch.evaluation.points import relative, sample_states
from mdtorch.solution import Solution, storage
from mdtorch.support import seeded


def compare(first: Solution, second: Solution, seed: int = 0) -> dict[str, float]:
    """The distance of `first` from `second`, over the whole domain and horizon.

    Returns:
        value, action: relative L² distances.
        value_max: the largest difference between the values.
        average: the relative distance between long-run averages, where the problem has one.
    """
    storage.require_same(first.problem, storage.fingerprint(second.problem))
    with seeded(seed):
        t, x = first.problem.sample_times(20_000), sample_states(first.problem, 20_000)
    value, action = second.value(t, x), second.action(t, x)
    difference = first.value(t, x) - value
    distances = {
        "value": relative(difference, value),
        "value_max": float(difference.abs().max()),
        "action": relative(first.action(t, x) - action, action),
    }
    if first.problem.average:
        distances["average"] = abs(first.average - second.average) / (abs(second.average) + 1e-30)
    return distances
