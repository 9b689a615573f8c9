"""The model-free learners against the optimum, and against Stable-Baselines3."""

import numpy as np
import torch
from scipy import ndimage
from scipy.special import i0e

import mdtorch as md
from benchmarks.harness import timed, unchecked
from mdtorch.preparation.start import simulator_for
from mdtorch.problems.regulator import random_matrices
from mdtorch.support.randomness import seeded

DT, STEPS = 0.05, 20
DISC_RL = {"sigma": 0.1, "tau": 1e-12}
DISC_RL_OPTIMUM = 0.13085
SHARED_TRANSITIONS = 512_000


def disc_optimum():
    """The least cost of `disc` with held actions, by dynamic programming on the radius."""
    r = (np.arange(1400) + 0.5) * 0.005
    rice = r * np.exp(-((r - r[:, None]) ** 2) / (2 * DT)) * i0e(r * r[:, None] / DT)
    moves, speeds, value = rice / rice.sum(1, keepdims=True), np.linspace(0, 10, 2001), 2 * r**2
    for _ in range(STEPS):
        onward = np.interp(np.abs(r[:, None] - speeds * DT), r, moves @ value)
        value = np.where(r < 5, (0.01 * speeds**2 * DT + onward).min(1), 2 * r**2)
    return float(np.average(value[r < 5], weights=r[r < 5]))


def disc_cost(solution, spacing=0.025, reach=6.0):
    """States over `disc`, and what the policy costs from them, with no sampling noise."""
    axis = np.arange(-reach, reach + spacing / 2, spacing)
    plane = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)
    cost = 2 * (plane**2).sum(-1)
    x = plane[inside := cost < 50]
    for step in reversed(range(STEPS)):
        coarse = solution.action(step * DT, plane[::3, ::3].astype("f4")).transpose(2, 0, 1)
        places = (x + reach).T / spacing / 3
        a = np.stack([ndimage.map_coordinates(part, places, order=1) for part in coarse], 1)
        onward = ndimage.gaussian_filter(cost, DT**0.5 / spacing, truncate=6)
        cost[inside] = ndimage.map_coordinates(onward, (x + a * DT + reach).T / spacing, order=1)
        cost[inside] += 0.01 * (a**2).sum(1) * DT
    return x, cost[inside]


def noisy(seeds=(0, 1, 2)):
    """`td` on `disc`, where exits are rare and costly."""
    for seed in seeds:
        solution, seconds = timed(unchecked, md.problems.disc(), "td", seed)
        x, cost = disc_cost(solution)
        error = np.linalg.norm(solution.value(0.0, x) - cost) / np.linalg.norm(cost)
        row = {"cost": cost.mean(), "optimum": disc_optimum(), "value_error": error}
        yield {"seed": seed, "seconds": seconds, **row}


def learners(solvers=("td", "tabular")):
    """Most of an episode's cost comes with its start, so that part is replaced by its mean."""
    problem = md.problems.disc_finite(**DISC_RL)
    for solver in solvers:
        solution, seconds = timed(unchecked, problem, solver)

        def behaviour(t, x, solution=solution):
            return torch.multinomial(solution.probabilities(t, x), 1)[:, 0]

        steps, costs = seeded(7)(simulator_for(problem, None).play)(behaviour, 8000)
        starts = steps.x[: len(costs)]
        values = solution.value(0.0, starts)
        misses = {"value_error": (values - costs).norm() / costs.norm()}
        misses["mean_value_error"] = values.mean() / costs.mean() - 1
        costs = costs - 0.01 * (starts.square().sum(1) - 12.5)
        row = {"solver": solver, "seconds": seconds, **_mean(costs), "optimum": DISC_RL_OPTIMUM}
        yield row | {name: float(miss) for name, miss in misses.items()}


def regulator_policy(dim):
    """The best for `regulator` with held actions, by Riccati's recursion."""
    flow, gain, running, final, _ = (part.float() for part in random_matrices(dim, 0, None))
    flow, gain, form, feedbacks = torch.eye(dim) + DT * flow, DT * gain, final @ final.T, []
    for _ in range(STEPS):
        stiffness = DT * torch.eye(gain.shape[1]) + gain.T @ form @ gain
        feedbacks.insert(0, torch.linalg.solve(stiffness, gain.T @ form @ flow))
        form = DT * running @ running.T + flow.T @ form @ (flow - gain @ feedbacks[0])
    return lambda t, x: -x @ feedbacks[round(float(t[0]) / DT)].T


def baselines(dim=6, learners=("td", "PPO", "SAC")):
    """Each learner gets the same transitions, and is judged on the same noise as the optimum."""
    from benchmarks import stable_baselines

    problem = md.problems.regulator(dim)
    boxed = stable_baselines.boxed(problem, [-6] * (dim // 2), [6] * (dim // 2))

    @seeded(0)
    def costs(behaviour):
        return simulator_for(problem, None).play(behaviour, 8000)[1]

    def train(name):
        if name == "td":
            return unchecked(problem, "td", transitions=SHARED_TRANSITIONS).action
        return stable_baselines.train(name, boxed, SHARED_TRANSITIONS)

    least = costs(regulator_policy(dim))
    for name in learners:
        behaviour, seconds = timed(train, name)
        excess = _mean((costs(behaviour) - least) / least.mean(), "above_optimum")
        yield {"learner": name, "seconds": seconds, **excess, "optimum": float(least.mean())}


def _mean(samples, name="cost"):
    return {name: float(samples.mean()), "error": 1.96 * float(samples.std()) / len(samples) ** 0.5}
