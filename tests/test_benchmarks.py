"""The benchmarks' own measures."""

import pytest
from helpers import Written

from benchmarks.evidence import true_errors
from benchmarks.harness import with_truth
from mdtorch.equation import ClosedForm
from mdtorch.preparation.traits import equation_of


def test_the_best_policy_has_no_regret_and_a_scaled_value_is_off_by_its_scale():
    problem, exact = with_truth("manufactured")
    solution, equation = (
        Written(problem, lambda t, x: 1.25 * exact(t, x), None),
        equation_of(problem),
    )
    solution.choice_at = lambda t, x: equation.greedy(t, x, ClosedForm(exact))
    distance, regret = true_errors(solution, exact, n=32)
    assert distance == pytest.approx(0.2, rel=1e-3) and regret < 1e-4
