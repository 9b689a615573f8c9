"""The model-free learners against the optimum, and against Stable-Baselines3."""

import time

import numpy as np
import torch
from scipy.special import i0e

import mdtorch as md
from benchmarks.harness import OUT, checkpoints, command
from mdtorch.control.episodes import ProblemSimulator
from mdtorch.control.scoring import episode_costs
from mdtorch.outputs.figures import panels
from mdtorch.runs.report import save_figures

DISC_RL = {"sigma": 0.1, "tau": 1e-12}
DISC_RL_OPTIMUM = 0.13085


def disc_optimum(dt=0.05):
    """The least cost of `disc` with held actions, by dynamic programming on the radius."""
    r = (np.arange(1400) + 0.5) * 0.005
    moves = (
        r * np.exp(-((r - r[:, None]) ** 2) / (2 * dt)) * i0e(r * r[:, None] / dt)
    )  # Rice's density
    moves /= moves.sum(1, keepdims=True)
    speeds, value = np.linspace(0, 10, 2001), 2 * r**2
    for _ in range(round(1 / dt)):
        onward = np.interp(np.abs(r[:, None] - speeds * dt), r, moves @ value)
        value = np.where(r < 5, (0.01 * speeds**2 * dt + onward).min(1), 2 * r**2)
    return float(np.average(value[r < 5], weights=r[r < 5]))


def learners():
    cases = [
        *(
            (f"problem=disc_rl solver={solver} seed={seed}", DISC_RL_OPTIMUM)
            for solver in ("td", "tabular")
            for seed in (0, 1, 2)
        ),
        *((f"problem=disc solver=td seed={seed}", disc_optimum()) for seed in (0, 1, 2)),
        ("problem=disc_rl solver=td solver.transitions=200000", DISC_RL_OPTIMUM),
    ]
    for overrides, optimum in cases:
        budget = "" if "transitions" in overrides else " solver.transitions=2000000"
        directory, metrics = command(overrides + budget)
        solution = md.load(directory)
        episodes = 60_000 if optimum != DISC_RL_OPTIMUM else 16_000  # exits are rare and costly
        costs = episode_costs(
            ProblemSimulator(solution.problem), solution.choice_at, episodes, seed=7
        )
        yield {
            "run": overrides,
            **{key: metrics[key] for key in ("seconds", "GB")},
            "cost": float(costs.mean()),
            "error": 1.96 * float(costs.std()) / episodes**0.5,
            "optimum": optimum,
        }


def baselines():
    """PPO and SAC get the wall time that td took. SAC's actions are the continuous box."""
    from benchmarks import stable_baselines

    problem, rows = md.problems.disc_finite(**DISC_RL), []
    began = time.perf_counter()
    stages = checkpoints(problem, "td", wanted=lambda step, total: step % (total // 10) == 0)
    budget = time.perf_counter() - began
    for _, spent, solution in stages:
        cost = episode_costs(ProblemSimulator(problem), solution.choice_at, 2000).mean()
        rows.append(("mdtorch td", solution.history[-1]["transitions"], spent, float(cost)))
    for name in ("PPO", "SAC"):
        torch.manual_seed(0)
        rows += [(name, *stage) for stage in stable_baselines.train(name, problem, budget)]

    figure, axes = panels(1, 2)
    for column, label in ((1, "transitions"), (2, "seconds")):
        for name in dict.fromkeys(row[0] for row in rows):
            axes[column - 1].loglog(
                *zip(*((row[column], row[3]) for row in rows if row[0] == name), strict=True),
                "o-",
                label=name,
            )
        axes[column - 1].axhline(DISC_RL_OPTIMUM, color="grey", linestyle=":")
        axes[column - 1].set(xlabel=label, ylabel="mean cost")
    axes[0].legend()
    save_figures({"baselines": figure}, OUT)
    return [
        dict(zip(("learner", "transitions", "seconds", "cost"), row, strict=True)) for row in rows
    ]
