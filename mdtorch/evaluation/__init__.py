"""Evidence of how right a solution is. Everything here sees a solver only as a `Solution`."""

from mdtorch.evaluation.accuracy import compare, errors
from mdtorch.evaluation.estimate import estimate_error
from mdtorch.evaluation.lqr import lqr_baseline
from mdtorch.evaluation.rollouts import Costs, simulate
from mdtorch.evaluation.verdict import check

__all__ = ["Costs", "check", "compare", "errors", "estimate_error", "lqr_baseline", "simulate"]
