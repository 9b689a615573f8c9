"""PPO and SAC on mdtorch's vector environment, with normalised observations and rewards."""

import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import mdtorch as md
from mdtorch.gym import ProblemVectorEnv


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


def boxed(problem, low, high):
    return md.Problem(
        domain=problem.domain,
        actions=md.actions.Box(low, high),
        horizon=problem.horizon,
        drift=problem.drift,
        diffusion=problem.diffusion(*problem.examples()[:2])[0],
        running_cost=problem.running_cost,
        terminal_cost=problem.terminal_cost,
        start=problem.start,
    )


def train(name, problem, transitions):
    """The learner's behaviour after so many transitions."""
    env = VecNormalize(Adapter(problem, 64), gamma=1.0)
    shared = {"gamma": 1.0, "learning_rate": 1e-3, "seed": 0}
    if name == "PPO":
        model = PPO("MlpPolicy", env, n_steps=100, batch_size=800, **shared)
    else:
        sizes = {"net_arch": [64, 64]}
        model = SAC("MlpPolicy", env, gradient_steps=4, policy_kwargs=sizes, **shared)
    model.learn(transitions)

    def behaviour(t, x):
        observation = env.normalize_obs(torch.cat([t[:, None], x], 1).numpy())
        return torch.as_tensor(model.predict(observation, deterministic=True)[0])

    return behaviour
