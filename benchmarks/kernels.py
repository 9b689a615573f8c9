"""The speed of the parts."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import torch

import mdtorch as md
from benchmarks.field.space import ripples
from benchmarks.harness import checkpoints, command, seconds
from mdtorch.solution import Solution


def generator():
    """One forward pass against autograd's Hessian trace, and the use of the machine by a step."""
    square = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / seconds(lambda: square @ square)
    for dim in (2, 10, 100):
        problem, n = md.problems.disc(dim=dim), 2000
        steps = checkpoints(problem, iterations=8, batch_size=n)
        solution, step = steps[-1][2], (steps[-1][1] - steps[1][1]) / 6
        t, x = problem.sample_times(n).float(), problem.domain.sample(n).float()
        arguments = t, x, x, problem.diffusion(t, x)
        forward = seconds(lambda: solution.generator_at(*arguments))  # noqa: B023
        autograd = seconds(lambda: Solution.generator_at(solution, *arguments))  # noqa: B023
        # The least arithmetic that a step needs: half of one Gram matrix, and its factorisation.
        small, large = sorted([n, len(solution.model.network.mlp.weights)])
        needed = small**2 * large + small**3 / 3
        yield {
            "dim": dim,
            "forward_ms": 1e3 * forward,
            "autograd_ms": 1e3 * autograd,
            "speed_up": autograd / forward,
            "step_ms": 1e3 * step,
            "share_of_matmul_rate": needed / step / peak,
            "matmul_GFLOPS": peak / 1e9,
        }


def one_step(dim, batch):
    steps = checkpoints(md.problems.manufactured(dim=dim), iterations=3, batch_size=batch)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"step_seconds": (steps[-1][1] - steps[0][1]) / 2, "GB": memory}


def scaling():
    """Time and memory of a step against dimension, batch and the number of processes."""
    for dim in (10, 100):
        for batch in (2000, 20_000):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                yield {"dim": dim, "batch": batch, **fresh.submit(one_step, dim, batch).result()}
    size = "solver.batch_size=8000 solver.iterations=25 evaluate=false logger=csv"
    for processes, threads in ((1, 1), (2, 1), (1, 2)):
        metrics = command(f"{size} trainer.devices={processes} trainer.threads={threads}")[1]
        yield {
            "dim": 2,
            "batch": 8000,
            "processes": processes,
            "threads": threads,
            "solve_seconds": metrics["solve_seconds"],
        }


def one_martingale_step(dim):
    problem = ripples(dim).problem
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    steps = checkpoints(problem, iterations=8, batch_size=3200, width=48)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 - before
    return {"step_seconds": (steps[-1][1] - steps[1][1]) / 6, "added_GB": memory}


def martingale():
    """A step of the martingale critic against the dimension, at one width and a scalar σ."""
    for dim in (100, 1000, 2000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            yield {"dim": dim, **fresh.submit(one_martingale_step, dim).result()}
