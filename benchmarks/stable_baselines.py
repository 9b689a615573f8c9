"""PPO and SAC on mdtorch's vector environment, with normalised observations and rewards."""

import time

import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import mdtorch as md
from mdtorch.control.episodes import ProblemSimulator
from mdtorch.gym import ProblemVectorEnv
from mdtorch.support.randomness import seeded


class Adapter(VecEnv):
    """Stable-Baselines3 wants a copy to reset in the step that ends it, not in the next."""

    def __init__(self, problem, copies):
        self.env = ProblemVectorEnv(problem, copies)
        super().__init__(copies, self.env.single_observation_space, self.env.single_action_space)

    def reset(self):
        return self.env.reset(seed=0)[0]

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        env = self.env
        last, reward, done, _, _ = env.step(self.actions)
        infos = [{"terminal_observation": last[k]} if done[k] else {} for k in range(self.num_envs)]
        env._x = torch.where(env._ended[:, None], env.simulator.reset(self.num_envs), env._x)
        env._steps, env._ended = env._steps * ~env._ended, torch.zeros_like(env._ended)
        return env._observe(env._x), reward, done, infos

    def get_attr(self, name, indices=None):
        return [None] * self.num_envs

    def env_is_wrapped(self, wrapper, indices=None):
        return [False] * self.num_envs

    close = set_attr = env_method = lambda self, *arguments: None


def train(name, problem, budget):
    """Yield (transitions, seconds, mean cost) about ten times. Scoring is off the clock."""
    if name == "SAC":
        problem = md.Problem(
            domain=problem.domain,
            actions=md.actions.Box(*problem.actions.bounding_box()),
            horizon=problem.horizon,
            drift=problem.drift,
            diffusion=problem.diffusion(torch.zeros(1), torch.zeros(1, 2))[0],
            running_cost=problem.running_cost,
            terminal_cost=problem.terminal_cost,
        )
    env = VecNormalize(Adapter(problem, 64), gamma=1.0)
    if name == "PPO":
        model, chunk = (
            PPO(
                "MlpPolicy", env, gamma=1.0, n_steps=100, batch_size=800, learning_rate=1e-3, seed=0
            ),
            6400,
        )
    else:
        model, chunk = (
            SAC(
                "MlpPolicy",
                env,
                gamma=1.0,
                gradient_steps=4,
                learning_rate=1e-3,
                policy_kwargs={"net_arch": [64, 64]},
                seed=0,
            ),
            1280,
        )

    def behaviour(t, x):
        observation = env.normalize_obs(torch.cat([t[:, None], x], 1).numpy())
        return torch.as_tensor(model.predict(observation, deterministic=True)[0])

    spent = 0.0
    for stage in range(1, 11):
        while spent < budget * stage / 10:
            began = time.perf_counter()
            model.learn(chunk, reset_num_timesteps=False)
            spent += time.perf_counter() - began
        with seeded(0):
            yield (
                model.num_timesteps,
                spent,
                float(ProblemSimulator(problem).play(behaviour, 2000)[1].mean()),
            )
