"""Whole commands at their default settings."""

import mdtorch as md
from benchmarks.harness import command

ERRORS = ("value", "value_beyond_data", "pointwise", "action", "regret")
SEEDS = (0, 1, 2)


def measure(overrides, *extra):
    directory, metrics = command(overrides)
    row = {"run": overrides, **{key: metrics[key] for key in ("seconds", "solve_seconds", "GB")}}
    row |= {key: metrics.get(f"error/{key}") for key in ERRORS}
    row |= {
        "estimate": metrics["estimated_error/value"],
        **{key: metrics.get(key) for key in extra},
    }
    return directory, row


def galerkin():
    for problem in ("disc", "disc problem.tau=0.1", "manufactured", "disc_finite"):
        for seed in SEEDS:
            directory, row = measure(f"problem={problem} seed={seed}")
            if problem == "disc_finite":
                solution, x = md.load(directory), [3.5, 0.0]
                costs = md.evaluation.simulate(solution, x, paths=1024, steps=500)
                row["cost_over_value"] = costs.mean / float(solution.value(0, x))
            yield row


def dimensions():
    for overrides in (
        *(f"problem=disc problem.dim={dim}" for dim in (10, 50, 100)),
        *(f"problem=manufactured problem.dim={dim}" for dim in (10, 50, 100)),
        "problem=manufactured problem.action_set=polytope",
        "problem=han_jentzen_e",
        "problem=zhou_lqr",
        "problem=zhou_eikonal",
    ):
        yield measure(overrides, "start_value")[1]


def fdm():
    for problem in ("disc", "manufactured"):
        yield measure(f"solver=fdm problem={problem}", "grid_error")[1]
    yield measure("solver=fdm_paper")[1]


def experiments():
    compared = ("compare problem=disc_finite", "compare problem=vortex")
    for name in (*compared, "paper_ball", "paper_finite", "paper_rl"):
        metrics = command(f"experiment={name}")[1]
        yield {
            "experiment": name,
            **{key: metrics.get(key) for key in ("seconds", "GB", "distance/value", "cost")},
        }
