"""Whole commands at their default settings."""

from benchmarks.harness import command

GALLERY = (
    "problem=disc",
    "problem=disc problem.dim=10",
    "problem=disc problem.dim=50",
    "problem=disc problem.dim=100",
    "problem=manufactured",
    "problem=manufactured problem.dim=10",
    "problem=manufactured problem.dim=50",
    "problem=manufactured problem.dim=100",
    "problem=han_jentzen_e",
    "problem=zhou_lqr",
    "problem=zhou_eikonal",
    "problem=disc solver=fdm",
    "problem=manufactured solver=fdm",
    "problem=disc solver=fdm_paper",
    "problem=vortex experiment=compare",
)
ERRORS = ("value", "value_beyond_data", "action", "regret")
SHOWN = ("seconds", "GB", *(f"error/{key}" for key in ERRORS), "grid_error", "distance/value")


def gallery(runs=GALLERY):
    for overrides in runs:
        metrics = command(overrides)[1]
        yield {"run": overrides, **{key: metrics.get(key) for key in SHOWN}}
