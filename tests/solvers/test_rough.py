"""Small solves of the benchmark's problems with kinks, jumps, corners and several minima."""

import pytest
import torch
from helpers import solve

from benchmarks.field import CASES, score
from mdtorch.support.calculus import value_and_generator, value_and_gradient


@pytest.mark.parametrize(
    ("name", "value", "action"),
    [
        ("hinge", 1e-2, 3e-2),
        ("step", 3e-2, 6e-2),
        ("rock", 1e-2, 3e-2),
        ("ell", 3e-2, 6e-2),
        ("heading", 2e-3, 1e-2),
        ("gears", 1e-2, 3e-2),
    ],
)
@pytest.mark.slow
def test_the_network(name, value, action):
    case = CASES[name]()
    found = score(case, solve(case.problem, iterations=50, batch_size=800, width=12))
    assert found["value"] < value and found["action"] < action


@pytest.mark.slow
def test_two_jumps_side_by_side():
    case = CASES["band"]()
    found = score(case, solve(case.problem, iterations=70, batch_size=600, width=16))
    assert found["value"] < 1.5e-2 and found["action"] < 3e-2


def test_a_fine_for_leaving_a_cube():
    case = CASES["cube10"](dim=4)
    assert score(case, solve(case.problem, iterations=40, batch_size=800, width=10))["value"] < 2e-2


@pytest.mark.parametrize(
    ("name", "grid"),
    [
        ("hinge", {"points": 401, "steps": 40}),
        ("step", {"points": 801, "steps": 60}),
        ("toll", {"points": 201}),
        ("door", {"points": 161}),
        ("ell", {"points": 129}),
        ("heading", {"points": 49}),
    ],
)
@pytest.mark.slow
def test_the_grid(name, grid):
    case = CASES[name]()
    assert score(case, solve(case.problem, "fdm", **grid))["value"] < 3e-3


@pytest.mark.parametrize("name", ["wedge", "band", "rock", "door", "toll", "marathon", "cube10"])
def test_each_closed_form_solves_its_equation(name):
    problem, value, drift = CASES[name]()
    t, x = 0.9 * problem.sample_times(200), problem.sample_start(200)
    action = drift(value_and_gradient(lambda x: value(t, x), x)[1])
    rate = value_and_generator(value, t, x, action, problem.diffusion(t, x))[1]
    torch.testing.assert_close(rate, -problem.running_cost(t, x, action), rtol=1e-6, atol=1e-6)
