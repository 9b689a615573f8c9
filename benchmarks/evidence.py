"""How good and how quick the evidence is."""

import mdtorch as md
from benchmarks.harness import checkpoints, seconds, with_truth


def estimate():
    """Estimated over true error, from early to final checkpoints."""
    for name in ("disc", "manufactured"):
        problem, exact = with_truth(name)
        for step, _, solution in checkpoints(problem, wanted=lambda k, n: k in (5, 15, n // 2, n)):
            guess, truth = (
                md.evaluation.estimate_error(solution),
                md.evaluation.errors(solution, exact),
            )
            row = {"problem": name, "iteration": step}
            for key in guess:
                row |= {
                    key: truth[key],
                    f"{key}_ratio": guess[key] / truth[key] if truth[key] else None,
                }
            yield row


def rollouts():
    solution = md.solve(md.problems.disc(), iterations=20)
    for guided in (False, True):
        spent = seconds(
            lambda guided=guided: md.evaluation.simulate(solution, control_variate=guided)
        )
        yield {"paths": 8192, "steps": 100, "control_variate": guided, "seconds": spent}
