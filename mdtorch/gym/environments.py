"""A `Problem` as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.errors import InputError
from mdtorch.preparation.start import simulator_for
from mdtorch.problem import Problem
from mdtorch.problem.ambiguity import require_unambiguous
from mdtorch.support import checks, seeded


class ProblemVectorEnv(VectorEnv):
    """`num_envs` copies of a problem, stepped as one batch.

    The observation is (t, x) and the reward is minus the cost. Both an exit and the horizon
    terminate an episode, since time is part of the state. Without a horizon t stays at 0, and
    episodes are truncated. A copy that has ended resets in the next step. An action outside the
    set is moved onto it.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}

    def __init__(self, problem: Problem, num_envs: int, dt: float | None = None) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem: expected a Problem; got {type(problem).__name__}")
        require_unambiguous(problem)
        self.simulator = simulator_for(problem.as_given(), dt)
        self.num_envs = checks.integer("num_envs", num_envs)
        domain, actions, self._timed = problem.domain, problem.actions, not problem.stationary
        low, high = (corner.numpy() for corner in domain.limits())
        corners = np.append(0, low), np.append(self.simulator.horizon, high)
        self.single_observation_space = _box(*corners)
        if isinstance(actions, Finite):
            self.single_action_space = spaces.Discrete(actions.size)
        else:
            self.single_action_space = _box(*(corner.numpy() for corner in actions.bounding_box()))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._x: Tensor | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if options:
            raise InputError(f"options: this environment has none; got {list(options)}")
        super().reset(seed=seed)
        with seeded(int(self.np_random.integers(2**63))):
            self._x = self.simulator.reset(self.num_envs)
        self._steps = torch.zeros(self.num_envs)
        self._ended = torch.zeros(self.num_envs, dtype=torch.bool)
        return self._observe(self._x), {}

    @torch.no_grad()
    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._x is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step()")
        simulator, restarting = self.simulator, self._ended
        with seeded(int(self.np_random.integers(2**63))):
            t, x = self._steps * simulator.dt, self._x
            if restarting.any():  # their step is discarded, but must still be one that is defined
                x = torch.where(restarting[:, None], simulator.reset(self.num_envs), x)
                t = t * ~restarting
            outcome = simulator.step(torch.arange(self.num_envs), t, x, self._feasible(actions))
        self._x = torch.where(restarting[:, None], x, outcome.x)
        done, cut = outcome.done & ~restarting, outcome.cut & ~restarting
        self._steps, self._ended = (self._steps + 1) * ~restarting, done | cut
        reward = (-outcome.cost * ~restarting).double().numpy()
        return self._observe(self._x), reward, done.numpy(), cut.numpy(), {}

    def _observe(self, x: Tensor) -> np.ndarray:
        space: Any = self.single_observation_space
        t = self._steps[:, None] * self.simulator.dt * self._timed
        return torch.cat([t, x], 1).float().numpy().clip(space.low, space.high)

    def _feasible(self, given: Any) -> Tensor:
        actions = self.simulator.actions
        if not isinstance(actions, Finite):
            given = checks.array("action", given, self.num_envs, actions.size)
            return actions.confine(given).float()
        index = checks.array("action", given, self.num_envs)
        if not ((index == index.round()) & (index >= 0) & (index < actions.size)).all():
            raise InputError(f"action: expected whole numbers below {actions.size}; got {given}")
        return index.long()


class ProblemEnv(gymnasium.Env):
    """One copy of `ProblemVectorEnv`, with no automatic reset."""

    metadata = {"render_modes": []}

    def __init__(self, problem: Problem, dt: float | None = None) -> None:
        self._copies, self._running = ProblemVectorEnv(problem, 1, dt), False
        self.steps = self._copies.simulator.steps
        self.observation_space = self._copies.single_observation_space
        self.action_space = self._copies.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._copies.np_random, self._running = self.np_random, True
        return self._copies.reset(options=options)[0][0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("Call reset() before step() and when an episode ends")
        observation, reward, done, cut, info = self._copies.step(np.asarray(action)[None])
        self._running = not (done[0] or cut[0])
        return observation[0], float(reward[0]), bool(done[0]), bool(cut[0]), info


def _box(low: np.ndarray, high: np.ndarray) -> spaces.Box:
    return spaces.Box(low.astype(np.float32), high.astype(np.float32))
