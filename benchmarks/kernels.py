"""The speed of a training step."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from statistics import median

import torch
from torch.utils.flop_counter import FlopCounterMode

import mdtorch as md
from benchmarks.field.space import ripples
from benchmarks.harness import checkpoints, command, seconds, unchecked

BATCH = 2000


def step(problem, **settings):
    """The median seconds of an iteration, and the solution."""
    found = checkpoints(problem, iterations=11, **settings)
    return median(after[1] - before[1] for before, after in pairwise(found)), found[-1][2]


def counted(problem, iterations):
    with FlopCounterMode(display=False) as counter:
        unchecked(problem, iterations=iterations)
    return counter.get_total_flops()


def share():
    """A step's necessary arithmetic, over what the machine's matrix product does in that time."""
    square, most = torch.randn(2048, 2048), torch.get_num_threads()
    for threads in sorted({1, most}):
        torch.set_num_threads(threads)
        for dim in (10, 100):
            spent, solution = step(md.problems.disc(dim=dim), batch_size=BATCH)
            # Half of one Gram matrix, and its factorisation.
            small, large = sorted([BATCH, len(solution.model.network.backbone.weights)])
            work = {"residual": (spent, small**2 * large + small**3 / 3)}
            problem = md.problems.regulator(dim)
            work["martingale"] = step(problem)[0], counted(problem, 3) - counted(problem, 2)
            peak = 2 * 2048**3 / seconds(lambda: square @ square)
            for critic, (spent, needed) in work.items():
                row = {"critic": critic, "dim": dim, "threads": threads, "seconds": spent}
                yield row | {"share": needed / spent / peak, "matmul_GFLOPS": peak / 1e9}


def walls():
    """A step in a box of 50 dimensions, beside one in a ball."""
    disc = md.problems.disc(dim=50)
    parts = ("actions", "horizon", "drift", "running_cost", "terminal_cost")
    problems = [
        md.Problem(domain=domain, diffusion=1.0, **{part: getattr(disc, part) for part in parts})
        for domain in (disc.domain, md.domains.Box([-5] * 50, [5] * 50))
    ]
    for critic, batch in (("residual", BATCH), ("martingale", None)):
        ball, box = (step(one, critic=critic, batch_size=batch)[0] for one in problems)
        yield {"critic": critic, "ball": ball, "box": box, "ratio": box / ball}


def processes():
    """Whole solves on a large batch, with a thread in each process. Their start counts too."""
    for problem in (
        "problem=disc problem.dim=10 solver.batch_size=20000 solver.iterations=40",
        "problem=regulator problem.dim=100 solver.batch_size=20000 solver.iterations=70",
    ):
        run = f"{problem} evaluate=false logger=csv trainer.threads=1 trainer.devices="
        one, two = (command(f"{run}{count}")[1]["solve_seconds"] for count in (1, 2))
        yield {"run": problem, "one": one, "two": two, "speed_up": one / two}


def _step_and_memory(dim):
    problem = ripples(dim).problem
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    spent = step(problem, batch_size=3200, width=48)[0]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 - before
    return {"step_seconds": spent, "added_GB": memory}


def martingale():
    """A step of the martingale critic against the dimension, at one width and a scalar σ."""
    for dim in (100, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            yield {"dim": dim, **fresh.submit(_step_and_memory, dim).result()}
