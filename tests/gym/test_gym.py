import runpy
import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import ROOT, solve

import mdtorch as md
from mdtorch.gym import ProblemEnv, ProblemVectorEnv, from_env

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "thermostat.py"))


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", ["disc", "disc_finite", "obstacle", "liquidation"])
def test_a_problem_passes_gymnasiums_checker(name):
    problem = getattr(md.problems, name)()
    check_env(ProblemEnv(problem), skip_render_check=True)
    vector = ProblemVectorEnv(problem, 5)
    assert vector.reset(seed=0)[0] in vector.observation_space
    for _ in range(25):
        observation, *rest, _ = vector.step(vector.action_space.sample())
        assert observation in vector.observation_space
        assert [part.shape for part in rest] == [(5,)] * 3


def test_the_vector_environment_resets_as_gymnasiums_own_does():
    """With no noise and one start, both must give the same steps, through exits and the horizon."""
    problem = md.Problem(
        domain=md.domains.Box([-1], [1]),
        actions=md.actions.Box([-4], [4]),
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.0,
        running_cost=lambda t, x, a: a[:, 0] ** 2,
        terminal_cost=lambda x: 10 * x[:, 0],
        start=[0.0],
    )
    pair = (
        ProblemVectorEnv(problem, 2, dt=0.25),
        SyncVectorEnv([lambda: ProblemEnv(problem, 0.25)] * 2),
    )
    for env in pair:
        env.reset(seed=0)
    rewards = []
    for _ in range(12):
        ours, theirs = (env.step(np.array([[3.0], [0.4]], np.float32))[:4] for env in pair)
        for mine, expected in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(mine, expected)
        rewards.append(ours[1])
    np.testing.assert_allclose(
        np.array(rewards)[:5].T,
        [[-2.25, -17.25, 0, -2.25, -17.25], [-0.04] * 3 + [-4.04, 0]],
        rtol=1e-6,
    )


class Counter(gymnasium.Env):
    """Counts up. Its first action decides the second step: carry on, terminate or truncate."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(3, start=5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count, self.fate = 0, None
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.count, self.fate = self.count + 1, self.fate or action
        ends = [self.count == 2 and self.fate == fate for fate in (6, 7)]
        return np.float32([self.count]), -1.0, *ends, {}


@pytest.mark.parametrize("wrap", [gymnasium.vector.VectorWrapper, wrappers.vector.DictInfoToList])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_termination_truncation_and_autoreset(mode, wrap):
    simulator = from_env(wrap(SyncVectorEnv([Counter] * 3, autoreset_mode=mode)), steps=3)
    steps, totals = simulator.play(lambda t, x: torch.arange(len(t)), 3)
    assert totals.tolist() == [3, 2, 2]
    assert steps.next_x[:, 0].tolist() == [1, 1, 1, 2, 2, 2, 3]
    assert steps.done.tolist() == [False] * 3 + [False, True, False] + [True]


def best_thermostat_cost():
    """By dynamic programming on a fine grid."""
    grid, (shocks, weights) = np.linspace(0, 40, 801), np.polynomial.hermite_e.hermegauss(9)
    value = np.zeros_like(grid)
    for hour in reversed(range(12)):
        options = []
        for action in range(3):
            after = (grid + 1.3 * action - 0.1 * (grid - 8))[:, None] + 0.3 * shocks
            onward = 0.2 * (after - 20) ** 2 + np.interp(after, grid, value)
            options.append((0.2 if hour < 6 else 0.8) * action + onward @ weights / weights.sum())
        value = np.min(options, 0)
    return value[(grid >= 14) & (grid <= 24)].mean()


@pytest.mark.slow
def test_both_learners_solve_the_example():
    best = best_thermostat_cost()
    network = EXAMPLE["main"](transitions=50_000, iterations=50, batch_size=2500, accuracy=0.2)
    assert network.verdict.ok
    table = solve(
        from_env(EXAMPLE["Thermostat"](), steps=12, copies=64),
        "tabular",
        transitions=100_000,
        bins=51,
        batch_size=1000,
    )
    for solution in (network, table):
        assert (
            abs(solution.diagnostics["cost"] - best)
            < 0.06 * best + solution.diagnostics["cost_error"]
        )


def test_a_registered_environment_brings_its_horizon():
    simulator = from_env(gymnasium.make("Pendulum-v1", max_episode_steps=5), copies=8)
    solution = solve(simulator, "td", transitions=1000, iterations=2, batch_size=100)
    assert simulator.horizon == 5
    assert abs(solution.action(0, [1, 0, 0])[0]) <= 2
    assert len(md.plot(solution, time=0)["paths"].axes[2].lines[0].get_xdata()) == 1 + 5
    solution.save("run")
    assert md.load("run", simulator).value(0, [1, 0, 0]) == solution.value(0, [1, 0, 0])


@pytest.mark.parametrize(
    ("changes", "steps", "words"),
    [
        ({"action_space": spaces.MultiBinary(2)}, 3, "action space.*MultiBinary"),
        ({"action_space": spaces.Box(-np.inf, np.inf, (1,))}, 3, "bounded"),
        ({"observation_space": spaces.Discrete(4)}, 3, "observation space.*FlattenObservation"),
        ({}, None, "steps"),
    ],
)
def test_refusals(changes, steps, words):
    with pytest.raises(md.InputError, match=words):
        from_env(type("Odd", (Counter,), changes), steps, copies=2)


def test_single_environments_take_no_spare_steps():
    taken = []

    class Counted(Counter):
        observation_space = spaces.Box(0, 3, (1,))

        def step(self, action):
            taken.append(action)
            return super().step(action)

    steps, _ = from_env(Counted, steps=3).play(lambda t, x: torch.arange(len(t)), 3)
    assert len(taken) == len(steps.t) == 7


def test_an_environment_in_open_space_clips_nothing_and_pays_the_reward():
    env = ProblemEnv(md.problems.execution(), dt=0.5)
    assert np.isinf(env.observation_space.high[1:]).all() and np.isinf(env.action_space.low).all()
    (_, holding, price), _ = env.reset(seed=0)
    after, reward, *_ = env.step(np.array([100.0], np.float32))
    assert after[1] == pytest.approx(holding - 50)
    assert reward == pytest.approx((100 * (price - 5) - 0.2 * holding**2) / 2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|infinity)")
@pytest.mark.parametrize("name", ["merton", "growth", "queues", "pendulum"])
def test_episodes_keep_to_every_kind_of_side(name):
    problem = getattr(md.problems, name)()
    check_env(env := ProblemEnv(problem), skip_render_check=True)
    env.reset(seed=0)
    for step in range(1, env.steps + 1):
        observation, reward, done, cut, _ = env.step(1 + env.action_space.sample())
        assert observation in env.observation_space and np.isfinite(reward)
        last = step == env.steps
        assert (done, cut) == (last and not problem.stationary, last and problem.stationary)


@pytest.mark.parametrize(
    ("name", "mode"),
    [("Pendulum-v1", "sync"), ("Pendulum-v1", "async"), ("CartPole-v1", "vector_entry_point")],
)
def test_a_vector_environment_brings_the_horizon_that_it_was_given(name, mode):
    env = gymnasium.make_vec(name, 2, mode, max_episode_steps=10)
    assert from_env(env).steps == 10
    env.close()


def test_the_first_time_limit_to_strike_is_the_horizon():
    env = gymnasium.make("Pendulum-v1", max_episode_steps=7)
    assert from_env(wrappers.TimeLimit(env, 50)).steps == 7


class Fined(Counter, gymnasium.utils.EzPickle):
    def __init__(self):
        gymnasium.utils.EzPickle.__init__(self)
        self.fine = 1.0

    def step(self, action):
        return np.zeros(1, np.float32), -self.fine, False, False, {}


def test_copies_keep_later_changes_and_share_running_statistics():
    env = wrappers.NormalizeObservation(Fined())
    env.unwrapped.fine = 5.0
    simulator = from_env(env, steps=2, copies=3)
    before = env.obs_rms.count
    assert simulator.play(simulator.at_random, 3)[1].tolist() == [10, 10, 10]
    assert env.obs_rms.count - before == pytest.approx(9)


def test_an_environment_that_cannot_be_copied_plays_itself():
    env = Fined()
    env.fine, env.engine = 5.0, threading.Lock()
    with pytest.warns(UserWarning, match="cannot be copied"):
        simulator = from_env(env, steps=2)
    assert simulator.play(simulator.at_random, 2)[1].tolist() == [10, 10]


def test_observations_fit_their_space_under_a_float64_default():
    torch.set_default_dtype(torch.float64)
    try:
        env = ProblemEnv(md.problems.disc())
        observations = env.reset(seed=0)[0], env.step(env.action_space.sample())[0]
    finally:
        torch.set_default_dtype(torch.float32)
    assert all(map(env.observation_space.contains, observations))
