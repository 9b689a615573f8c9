"""Run benchmarks by name. Each prints a table and writes it under outputs/benchmarks."""

import argparse

from benchmarks import (
    actor,
    budgets,
    coupled,
    economists,
    equilibria,
    evidence,
    field,
    finance,
    kernels,
    model_free,
    peers,
    reachability,
    release,
    runs,
    stages,
    two_assets,
)
from benchmarks.harness import publish

BENCHMARKS = {
    "gallery": runs.gallery,
    "field": field.defaults,
    "draws": field.drawn,
    "coupled": coupled.defaults,
    "mpc": coupled.race,
    "control_loop": coupled.latency,
    "field_fdm": field.grids,
    "field_early": field.early,
    "equilibria": equilibria.defaults,
    "greeks": equilibria.greeks,
    "estimate": evidence.estimate,
    "model_free": model_free.learners,
    "noisy": model_free.noisy,
    "baselines": model_free.baselines,
    "release": release.race,
    "peers": peers.race,
    "budgets": budgets.race,
    "stages": stages.shares,
    "warm": budgets.warm,
    "exports": budgets.exports,
    "upwind": economists.upwind,
    "two_assets": two_assets.race,
    "macrofin": economists.macrofin,
    "quantlib": finance.quantlib,
    "swing": finance.swing,
    "finhjb": finance.finhjb,
    "reachability": reachability.race,
    "share": kernels.share,
    "walls": kernels.walls,
    "processes": kernels.processes,
    "martingale": kernels.martingale,
    "actor": actor.accuracy,
    "latency": actor.latency,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    for name in parser.parse_args().names:
        publish(name, BENCHMARKS[name]())
