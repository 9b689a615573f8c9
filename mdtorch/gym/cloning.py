"""Copies of an environment as it is now, with all that was done to it since it was made."""

import copy
from collections import deque
from collections.abc import Iterator
from typing import Any

import gymnasium
from gymnasium.utils import EzPickle
from gymnasium.wrappers import RecordEpisodeStatistics
from gymnasium.wrappers.utils import RunningMeanStd


def layers(env: Any) -> Iterator[gymnasium.Env]:
    """Its wrappers from the outside in, and then the bare environment."""
    yield env
    if isinstance(env, gymnasium.Wrapper):
        yield from layers(env.env)


def clone(env: gymnasium.Env) -> gymnasium.Env:
    """A deep copy, which adds to the same running statistics as the original."""
    memo: dict[int, Any] = {}
    for layer in layers(env):
        shared = deque if isinstance(layer, RecordEpisodeStatistics) else RunningMeanStd
        memo |= {id(part): part for part in vars(layer).values() if isinstance(part, shared)}
    # EzPickle would call the constructor again.
    bare = [layer for layer in layers(env) if isinstance(layer, EzPickle)]
    memo |= {id(layer): object.__new__(type(layer)) for layer in bare}
    for layer in bare:
        vars(memo[id(layer)]).update(copy.deepcopy(vars(layer), memo))
    return copy.deepcopy(env, memo)
