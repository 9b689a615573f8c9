"""Whether paths end where the solutions that serve as final costs were solved."""

from mdtorch.evaluation.defect import Defect
from mdtorch.problem.continuation import Continuation
from mdtorch.simulation import Step


def extrapolated_share(defect: Defect) -> float:
    """The discounted share of the paths that end where such a solution is only extrapolated."""
    continuations = defect.problem.continuations
    if not continuations:
        return 0.0
    steps = defect.trial.steps
    weights = (_weight_beyond(one, step) for one in continuations for step in steps)
    return sum(weights) / len(steps[0].x)


def _weight_beyond(continuation: Continuation, step: Step) -> float:
    if continuation.after == "stop":
        weights, x = step.weight * step.halts, step.x
    elif continuation.after == "horizon":
        weights, x = step.end_weight * step.closing, step.end_state
    else:
        is_thrown_out = step.ends_at_once & (step.end_state != step.x).any(1)
        weights = step.weight.where(is_thrown_out, step.end_weight * (not step.closing))
        x = step.end_state
    return float(weights[~continuation.solution.is_solved_at(x)].sum())
