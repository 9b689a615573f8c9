"""The Z network as the whole policy, beside the default."""

import tempfile

import torch

import mdtorch as md
from benchmarks.field import CASES
from benchmarks.field.case import score
from benchmarks.harness import seconds, timed, unchecked, with_truth

POLICIES = ("greedy", "actor")


def accuracy():
    unchecked(md.problems.disc(), iterations=1)  # imports are nobody's time
    for dim in (2, 10):
        problem, exact = with_truth("disc", dim=dim)
        for policy in POLICIES:
            solution, spent = timed(unchecked, problem, policy=policy)
            row = {"problem": f"disc, d = {dim}", "policy": policy, "seconds": spent}
            yield row | md.evaluation.errors(solution, exact)
    for name in ("wells10", "long_only"):
        case = CASES[name]()
        solution, spent = timed(unchecked, case.problem, policy="actor")
        yield {"problem": name, "policy": "actor", "seconds": spent, **score(case, solution)}


def latency():
    """The time to get the action for one state."""
    for policy in POLICIES:
        solution = unchecked(md.problems.disc(), iterations=20, policy=policy)
        calls = _runtimes(solution).items()
        yield {"policy": policy} | {f"{name}_µs": 1e6 * seconds(call, 2000) for name, call in calls}


def _runtimes(solution):
    import onnxruntime

    t, x = torch.zeros(1), torch.ones(1, 2)
    with tempfile.TemporaryDirectory() as folder:
        md.export(solution, f"{folder}/policy.pt2")
        md.export(solution, f"{folder}/policy.onnx")
        program = torch.export.load(f"{folder}/policy.pt2").module()
        session = onnxruntime.InferenceSession(f"{folder}/policy.onnx")
    inputs = {"time": t.numpy(), "state": x.numpy()}
    return {
        "solution.action": lambda: solution.action(t, x),
        "torch.export": lambda: program(t, x),
        "onnxruntime": lambda: session.run(None, inputs),
    }
