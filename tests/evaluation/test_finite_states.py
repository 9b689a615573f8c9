"""The bound that needs no paths, against the exact values of a machine that breaks down."""

import math

import pytest
import torch
from helpers import Written

import mdtorch as md
from mdtorch.evaluation import check
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.finite_states import error_bound

RATES = torch.tensor([[-1.0, 1.0], [3.0, -3.0]]).double()
COSTS = torch.tensor([1.0, 5.0]).double()
DISCOUNT = 0.5


class Machine(Written):
    """Its V is the true one, plus `error` in the second state."""

    def __init__(self, horizon, error):
        problem = md.Problem(
            domain=md.domains.Discrete([0, 1]),
            horizon=horizon,
            discount=DISCOUNT,
            jumps=[md.Switching(axis=0, rates=RATES.clamp(min=0).tolist())],
            running_cost=lambda t, x: 1 + 4 * x[:, 0],
        )
        generator = RATES - DISCOUNT * torch.eye(2)
        for_ever = torch.linalg.solve(-generator, COSTS)

        def value(t, x):
            left = (horizon - t.double()).clamp(max=1e3)
            table = for_ever - torch.matrix_exp(generator * left[:, None, None]) @ for_ever
            return table[:, 0].lerp(table[:, 1] + error, x[:, 0].double()).to(x)

        super().__init__(problem, value, None)

    def choice_at(self, t, x):
        return self.problem.reference(t, x).expand(len(x))


@pytest.mark.parametrize("horizon", [math.inf, 2.0])
@pytest.mark.parametrize("error", [1e-3, -0.3])
def test_the_bound_is_above_the_error(horizon, error):
    solution = Machine(horizon, error)
    size = solution.value(0, [[0.0], [1.0]]).max()
    assert abs(error) / size < error_bound(Defect(solution)) < 20 * abs(error) / size


@pytest.mark.parametrize("horizon", [math.inf, 2.0])
def test_an_exact_value_needs_no_paths_and_a_wrong_one_is_not_ok(horizon, monkeypatch):
    assert not check(Machine(horizon, error=0.3)).ok
    monkeypatch.setattr("mdtorch.evaluation.defect.trial", None)
    assert check(Machine(horizon, error=0.0)).ok
