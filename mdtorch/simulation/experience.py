"""A learner's episodes: gathered to a budget, kept, drawn again and scored."""

import math

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.simulation.episodes import Behaviour, Experience, Simulator
from mdtorch.simulation.paths import Policy
from mdtorch.support import seeded

TRANSITIONS = 2_000_000  # a learner's budget, unless the user sets one


def remember(replay: Experience | None, fresh: Experience, capacity: int) -> Experience:
    """The newest `capacity` transitions. `replay` is untouched, so a checkpoint can share it."""
    if replay is None or len(fresh.t) >= capacity:
        return Experience.join([fresh.rows(slice(-capacity, None))])
    return Experience.join([replay.rows(slice(len(fresh.t) - capacity, None)), fresh])


def draw(replay: Experience, n: int) -> Experience:
    return replay.rows(torch.randint(len(replay.t), (n,)))


def gather(simulator: Simulator, behaviour: Behaviour, wanted: int) -> Experience:
    """Exactly `wanted` transitions, of episodes that may end early."""
    parts, count, length = [], 0, float(simulator.steps)
    while count < wanted:
        fresh, totals = simulator.play(behaviour, math.ceil((wanted - count) / length))
        parts.append(fresh)
        count, length = count + len(fresh.t), len(fresh.t) / len(totals)
    # The surplus goes at random, or it would always be the last steps.
    return Experience.join(parts).rows(torch.randperm(count)[:wanted])


def greedy_behaviour(simulator: Simulator, policy: Policy) -> Behaviour:
    """That of `solution.action`."""

    def behaviour(t: Tensor, x: Tensor) -> Tensor:
        primal = policy(t, simulator.domain.clip(x)).primal
        return primal.argmax(-1) if isinstance(simulator.actions, Finite) else primal.to(x)

    return behaviour


@torch.no_grad()
def episode_costs(simulator: Simulator, policy: Policy, episodes: int, seed: int = 0) -> Tensor:
    """What `solution.action` costs in each of some fresh episodes, without the penalty."""
    behaviour = greedy_behaviour(simulator, policy)
    with seeded(seed, 2):
        sizes = [min(4096, episodes - done) for done in range(0, episodes, 4096)]
        return torch.cat([simulator.play(behaviour, size)[1] for size in sizes])


def running_score(simulator: Simulator, policy: Policy, transitions: int) -> float:
    """The mean cost for a learning curve: of few episodes, and of the same ones each time."""
    episodes = max(16, min(1024, transitions // simulator.steps // 100))
    return simulator.signed(float(episode_costs(simulator, policy, episodes).mean()))


def final_score(simulator: Simulator, policy: Policy, transitions: int) -> dict[str, float]:
    """The mean cost and its 95% error, from a tenth as many episodes as training used."""
    costs = episode_costs(simulator, policy, max(64, transitions // simulator.steps // 10), seed=1)
    error = 1.96 * float(costs.std()) / len(costs) ** 0.5
    return {"cost": simulator.signed(float(costs.mean())), "cost_error": error}
