"""What optimised paths show of a policy, against the regret that the true V gives."""

import pytest
import torch
from helpers import Written, tangled, tangled_value

import mdtorch as md
from mdtorch.evaluation.optimised_rival import challenge
from mdtorch.preparation.traits import equation_of
from mdtorch.preparation.truncation import around_start

pytestmark = pytest.mark.slow


def solution_with(policy, value=tangled_value):
    return Written(around_start(equation_of(tangled())).problem, value, policy)


def test_the_best_policy_is_not_beaten():
    found = challenge(solution_with(torch.neg))
    assert found.saving < 1e-3 and found.at_rest < 5e-3


def test_a_verdict_that_is_not_ok_says_how_good_the_policy_is():
    """This V is half the true one, and its policy is half as strong as the best."""
    solution = solution_with(torch.neg, lambda t, x: tangled_value(t, x) / 2)
    regret = md.evaluation.errors(solution, tangled_value)["regret"]
    assert challenge(solution).saving == pytest.approx(regret / (1 + regret), rel=0.25)
    verdict = md.evaluation.check(solution)
    assert not verdict.ok and "more than optimised paths" in verdict.reason


def test_a_small_bias_shows_at_rest_though_it_costs_little():
    found = challenge(solution_with(lambda gradient: 0.03 - gradient))
    assert found.saving < 5e-3 and found.at_rest > 0.02


def test_a_policy_that_is_too_strong_for_the_rivals_steps_loses_no_more_than_v_allows():
    strong = solution_with(lambda gradient: -200 * gradient)
    assert challenge(strong).saving > 1
    assert challenge(strong, defect=0.0).saving < 1e-3
