"""Error against wall time: mdtorch's solvers and DeepXDE."""

import time

import mdtorch as md
from benchmarks.harness import OUT, checkpoints, unchecked, with_truth
from mdtorch.evaluation.points import relative, sample_points
from mdtorch.outputs.maps import panels
from mdtorch.runs.report import save_figures
from mdtorch.support.randomness import seeded

PEER_SECONDS = 30
CASES = [("manufactured", 2), ("manufactured", 10), ("disc", 2)]


def curves(name, dim):
    from benchmarks import deep_xde

    problem, exact = with_truth(name, dim=dim)
    with seeded(0):
        t, x = sample_points(problem, 10_000)
    truth = exact(t, x)
    given = problem.terminal_cost(x) if name == "manufactured" else 0

    def score(value):
        return relative(value(t, x) - truth, truth - given)

    def stages(every, **settings):
        found = checkpoints(problem, wanted=lambda k, n: k < 40 or k % every == 0, **settings)
        return [(spent, score(solution.value)) for _, spent, solution in found]

    results = {"Gauss-Newton": stages(5)}
    results["DeepXDE"] = deep_xde.train(problem, PEER_SECONDS, score)
    for points in (33, 65, 129) if dim == 2 else ():
        began = time.perf_counter()
        solution = unchecked(problem, "fdm", points=points, steps=points - 1)
        results.setdefault("FDM", []).append((time.perf_counter() - began, score(solution.value)))
    return results


def race():
    unchecked(md.problems.disc(), iterations=1)  # imports are nobody's training time
    figure, panel = panels(1, len(CASES))
    for axes, (name, dim) in zip(panel, CASES, strict=True):
        results = curves(name, dim)
        for label, curve in results.items():
            axes.loglog(*zip(*curve, strict=True), ".-", label=label)
        axes.set(title=f"{name}, d = {dim}", xlabel="seconds", ylabel="relative L² error")
        axes.legend()
        (spent, error), peer = results["Gauss-Newton"][-1], results["DeepXDE"]
        peer_best, peer_time = min((e, s) for s, e in peer)
        yield {
            "problem": f"{name}, d = {dim}",
            "seconds": spent,
            "error": error,
            "deepxde_by_then": min(e for s, e in peer if s <= 1.2 * spent),
            "deepxde_best": peer_best,
            "deepxde_seconds": peer_time,
            "sooner_by": peer_time / next(s for s, e in results["Gauss-Newton"] if e <= peer_best),
        }
    save_figures({"peers": figure}, OUT)
