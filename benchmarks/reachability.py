"""The safe set of `examples/safe_set.py`, against hj_reachability. Run it on one core."""

import math
import runpy
from pathlib import Path

import numpy as np

import mdtorch as md
from benchmarks.harness import timed

EXAMPLE = Path(__file__).parents[1] / "examples" / "safe_set.py"
REFERENCE_POINTS = 81
REACH = 1.25  # Of the peer's box, which its user has to choose.


def race():
    """Each row's overlap is with the peer's set on a fine grid, at 4,000 states."""
    problem = runpy.run_path(str(EXAMPLE))["problem"]
    x = np.random.default_rng(0).uniform([-1, -1, 0], [1, 1, 2 * math.pi], (4000, 3))
    truth = _by_the_peer(REFERENCE_POINTS)(x)

    def row(by, seconds, found):
        is_unsafe, is_called_unsafe = truth < 0, found < 0
        return {
            "by": by,
            "seconds": seconds,
            "value": np.linalg.norm(found - truth) / np.linalg.norm(truth),
            "overlap": (is_unsafe & is_called_unsafe).sum() / (is_unsafe | is_called_unsafe).sum(),
            "unsafe, called safe": f"{(is_unsafe & ~is_called_unsafe).sum()} of {is_unsafe.sum()}",
        }

    for points in (25, 33, 41, 51):
        value, seconds = timed(_by_the_peer, points)
        yield row(f"hj_reachability, {points} points a side", seconds, value(x))
    for solver, check in (("fdm", False), ("fdm", True), ("galerkin", True)):
        solution, seconds = timed(md.solve, problem, solver, check=check)
        yield row(solver + ", with its verdict" * check, seconds, solution.value(0, x))


def _by_the_peer(points):
    """V at t = 0 as a function, by its most accurate scheme. The time includes compiling that."""
    import hj_reachability as hj
    import jax

    box = hj.sets.Box(np.array([-REACH, -REACH, 0]), np.array([REACH, REACH, 2 * math.pi]))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, [points] * 3, periodic_dims=2
    )
    dynamics = hj.systems.Air3d(0.75, 0.75, evader_max_turn_rate=3.0, pursuer_max_turn_rate=3.0)
    tube = hj.solver.backwards_reachable_tube
    settings = hj.SolverSettings.with_accuracy("very_high", hamiltonian_postprocessor=tube)
    clearance = jax.numpy.linalg.norm(grid.states[..., :2], axis=-1) - 0.25
    values = hj.step(settings, dynamics, grid, 0.0, clearance, -1.0, progress_bar=False)
    values.block_until_ready()
    return lambda x: np.asarray(jax.vmap(lambda state: grid.interpolate(values, state))(x))
