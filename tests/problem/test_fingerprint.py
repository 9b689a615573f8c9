"""A stored run knows its own problem on any machine, and no other."""

import math

import numpy as np
import pytest
import saved_problems
import torch
from helpers import ROOT, SAVED_RUNS, make_problem
from torch import distributions as laws

import mdtorch as md
from mdtorch.problem.fingerprint import differences, fingerprint

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def states(count, **terms):
    domain = md.domains.Discrete(range(count))
    return md.Problem(domain=domain, horizon=math.inf, discount=0.1, **{"running_cost": 1} | terms)


def test_each_rate_of_a_chain_counts():
    rates = np.eye(12, k=1) + 1e3 * np.eye(12, k=-1)
    saved = fingerprint(states(12, jumps=[md.Switching(0, rates)]))
    for k in range(11):
        other = rates.copy()
        other[k, k + 1] = 1.01
        assert differences(states(12, jumps=[md.Switching(0, other)]), saved) == ["jumps[0].rates"]


@pytest.mark.parametrize("state", [0, 137, 499])
def test_each_discrete_state_counts(state):
    other = states(500, running_cost=lambda t, x: 1.0 + (x == state))
    assert differences(other, fingerprint(states(500))) == ["running_cost"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (laws.Normal(0.0, 1.0), laws.Normal(0.0, 1.01)),
        (laws.Bernoulli(1e-5), laws.Bernoulli(2e-5)),
        (laws.Gamma(2.0, 2.0), laws.Exponential(1.0)),
        (laws.Dirichlet(torch.ones(3)), laws.Dirichlet(2 * torch.ones(3))),
    ],
)
def test_the_size_of_the_last_of_many_jumps_counts(first, second):
    def problem(law):
        sizes = [laws.Normal(0.0, 1.0)] * 6 + [law]
        return states(2, jumps=[md.Jump(1, lambda t, x, z: 1 - x, size) for size in sizes])

    assert differences(problem(first), fingerprint(problem(first))) == []
    assert differences(problem(second), fingerprint(problem(first))) == ["jumps[6].size"]


def test_a_correlation_far_down_a_matrix_counts():
    sigma = torch.eye(300)
    sets = {"domain": md.domains.Ball(300, 1.0), "actions": md.actions.Ball(300, 1.0)}
    saved = fingerprint(make_problem(diffusion=sigma, **sets))
    sigma[299, 298:] = torch.tensor([0.6, 0.8])
    assert differences(make_problem(diffusion=sigma, **sets), saved) == ["diffusion"]


def test_another_processors_rounding_does_not_count():
    record = torch.load(FIXTURES / "format-3/galerkin/solution.pt")
    record["fingerprint"]["answers"]["reference_policy"] += 2e-16
    torch.save(record, "solution.pt")
    assert md.load("solution.pt").value(0, [1, 1]) > 0
    saved = fingerprint(md.problems.obstacle())
    for answer in saved["answers"].values():
        answer += 2e-16 + 1e-7 * answer.nan_to_num(posinf=0, neginf=0)
    assert differences(md.problems.obstacle(), saved) == []


@pytest.mark.usefixtures("float64_by_default")
@pytest.mark.parametrize("name", SAVED_RUNS)
def test_a_stored_run_opens_under_another_default_dtype(name):
    assert md.load(FIXTURES / name, trust=True).history


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_run_refuses_another_size(version):
    with pytest.raises(md.InputError, match="differs.*jumps"):
        md.load(FIXTURES / f"format-{version}/jumps", saved_problems.jumps(1, spread=0.31))
