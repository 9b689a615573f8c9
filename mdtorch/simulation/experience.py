"""A learner's episodes: gathered to a budget, kept, drawn again and scored."""

import math

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.equation import Policy
from mdtorch.simulation.episodes import Behaviour, Experience, Simulator
from mdtorch.support import seeded

TRANSITIONS = 2_000_000  # A learner's budget, unless the user sets one.
BATCH = 4096  # The episodes that are played at once, which bounds the memory.
# Scoring is not learned from, so it gets a share of the budget, within limits on its episodes.
CURVE_SHARE = 100  # One part in so many, for each point of a learning curve.
CURVE_EPISODES = 16, 1024
FINAL_SHARE = 10
LEAST_FINAL_EPISODES = 64
DEVIATIONS = 1.96  # In half of a 95% interval.


def remember(replay: Experience | None, fresh: Experience, capacity: int) -> Experience:
    """The newest `capacity` steps. `replay` is untouched, so a checkpoint can share it."""
    if replay is None or len(fresh.t) >= capacity:
        return Experience.join([fresh.rows(slice(-capacity, None))])
    return Experience.join([replay.rows(slice(len(fresh.t) - capacity, None)), fresh])


def draw(replay: Experience, n: int) -> Experience:
    """`n` steps at random, with replacement."""
    return replay.rows(torch.randint(len(replay.t), (n,)))


def gather(simulator: Simulator, behaviour: Behaviour, wanted: int) -> Experience:
    """Exactly `wanted` steps, of episodes that may end early."""
    parts = []
    count = 0
    mean_length = float(simulator.steps)
    while count < wanted:
        fresh, totals = simulator.play(behaviour, math.ceil((wanted - count) / mean_length))
        parts.append(fresh)
        count += len(fresh.t)
        mean_length = len(fresh.t) / len(totals)
    # The surplus goes at random, or it would always be the last steps.
    return Experience.join(parts).rows(torch.randperm(count)[:wanted])


def greedy_behaviour(simulator: Simulator, policy: Policy) -> Behaviour:
    """The behaviour of `solution.action`, which of finite actions takes the most probable."""

    def behaviour(t: Tensor, x: Tensor) -> Tensor:
        primal = policy(t, simulator.domain.clip(x)).primal
        return primal.argmax(-1) if isinstance(simulator.actions, Finite) else primal.to(x)

    return behaviour


@torch.no_grad()
def episode_costs(simulator: Simulator, policy: Policy, episodes: int, seed: int = 0) -> Tensor:
    """What `solution.action` costs in each of some fresh episodes, without the penalty."""
    behaviour = greedy_behaviour(simulator, policy)
    sizes = [min(BATCH, episodes - done) for done in range(0, episodes, BATCH)]
    with seeded(seed, 2):
        return torch.cat([simulator.play(behaviour, size)[1] for size in sizes])


def running_score(simulator: Simulator, policy: Policy, transitions: int) -> float:
    """The mean cost for a learning curve: of few episodes, and of the same ones each time."""
    least, most = CURVE_EPISODES
    episodes = max(least, min(most, transitions // simulator.steps // CURVE_SHARE))
    return simulator.signed(float(episode_costs(simulator, policy, episodes).mean()))


def final_score(simulator: Simulator, policy: Policy, transitions: int) -> dict[str, float]:
    """The mean cost and its 95% error, from a tenth as many episodes as training used."""
    episodes = max(LEAST_FINAL_EPISODES, transitions // simulator.steps // FINAL_SHARE)
    costs = episode_costs(simulator, policy, episodes, seed=1)
    error = DEVIATIONS * float(costs.std()) / len(costs) ** 0.5
    return {"cost": simulator.signed(float(costs.mean())), "cost_error": error}
