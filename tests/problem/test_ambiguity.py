"""Input that could only be taken for something else is refused, and its near kin is not."""

import math

import numpy as np
import pytest
import torch
from helpers import solve
from torch import distributions as laws

import mdtorch as md
from mdtorch.gym import ProblemEnv


def endless(**changes):
    arguments = {"domain": md.domains.Box(0, 1), "diffusion": 0.3, "running_cost": 1}
    return md.Problem(horizon=math.inf, discount=0.1, **arguments | changes)


def fading(t, x):
    return (-t / 50).exp()


@pytest.mark.parametrize(
    "changes",
    [
        *({name: fading} for name in ("running_cost", "drift", "diffusion", "exit_cost")),
        {"stop_cost": lambda t, x: (t > 30).to(t)},
        {"jumps": [md.Jump(fading, lambda t, x: x / 2)]},
        {"interventions": [md.Push([1.0], cost=fading)]},
        {"actions": md.actions.Box([0], lambda t, x: 1 + t[:, None])},
    ],
)
def test_a_function_of_the_time_needs_a_horizon(changes):
    with pytest.raises(md.InputError, match="horizon.*changes with t.*finite horizon"):
        md.solve(endless(**changes), "fdm")


def test_an_environment_refuses_it_too():
    problem = endless(actions=md.actions.Box(0, 1), running_cost=lambda t, x, a: t)
    with pytest.raises(md.InputError, match="changes with t"):
        ProblemEnv(problem)


def chain(rates):
    terms = {"running_cost": lambda t, x: x, "jumps": [md.Switching(0, rates)], "diffusion": 0}
    return endless(domain=md.domains.Discrete([0, 1]), **terms)


@pytest.mark.parametrize("rates", [[[-1, 3], [1, -3]], [[0.9, 0.1], [0.3, 0.7]], [[-1, 0], [1, 0]]])
def test_a_transposed_generator_or_probabilities(rates):
    with pytest.raises(md.InputError, match="diagonal.*transpose.*probabilities"):
        md.solve(chain(rates), "fdm")


@pytest.mark.parametrize("diagonal", [[0, 0], [-0.333, -3]])
def test_a_generator_may_be_rounded_or_have_no_diagonal(diagonal):
    solution = solve(chain(np.diag(diagonal) + [[0, 1 / 3], [3, 0]]), "fdm")
    exact = np.linalg.solve(0.1 * np.eye(2) - [[-1 / 3, 1 / 3], [3, -3]], [0, 1])
    assert solution.value(0, [[0], [1]]) == pytest.approx(exact, rel=1e-5)
    assert "points" not in solution.advice and "steps" not in solution.advice


def store(jump, **changes):
    terms = {"diffusion": 0, "running_cost": None, "jumps": [jump]}
    return endless(domain=md.domains.Box(0, 5, boundary="constrain"), **terms | changes)


@pytest.mark.parametrize(
    ("jump", "changes"),
    [
        (md.Jump(1, lambda t, x: x - 1e-3, cost=10), {}),
        (md.Jump(1, lambda t, x, z: x + z[:, None], laws.Exponential(1.0)), {"running_cost": 1}),
        (
            md.Jump(lambda t, x, a: 2 - a, lambda t, x, a: x - 1, cost=10),
            {"actions": md.actions.Box(0, 1)},
        ),
        (
            md.Jump(1, lambda t, x: x - 1, cost=1),
            {"drift": lambda t, x: x - 5, "interventions": [md.Push([1.0], cost=2)]},
        ),
    ],
)
def test_a_claim_that_no_action_can_stop_may_not_cross_a_constraint(jump, changes):
    with pytest.raises(md.InputError, match=r"jumps\[0\].*would then be free.*'exit'"):
        md.solve(store(jump, **changes), "fdm")


def test_a_sale_or_a_jump_that_can_be_stopped_just_does_not_happen():
    sale = store(md.Jump(1, lambda t, x: x - 1, reward=1))
    assert solve(sale, "fdm").value(0, [[0.5], [1.5]]) == pytest.approx([0, 1 / 1.1], abs=1e-3)
    chosen = md.Jump(lambda t, x, a: a, lambda t, x, a: x - 1, cost=1)
    solution = solve(store(chosen, actions=md.actions.Box(0, 1)), "fdm", points=33)
    assert solution.value(0, [2.5]) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: md.export(endless(), "policy.onnx"), "expected a Solution"),
        (lambda: md.evaluation.simulate(endless()), "expected a Solution"),
        (lambda: endless(jumps=[md.Switching([0], [[0]])]), "axis.*Discrete"),
        (lambda: md.domains.Discrete(range(10**10)), "values.*GB"),
        (lambda: md.paths(solve(endless(), "fdm", points=9), 1, steps=10**10), "Lower n or steps"),
        (lambda: sized(laws.Normal(torch.tensor(0), torch.tensor(1))), "Normal.*floats"),
        (lambda: sized(laws.Normal(0.0, math.inf)), "Normal.*not finite"),
    ],
)
def test_a_slip_gets_a_message(mistake, words):
    with pytest.raises(md.InputError, match=words):
        mistake()


def sized(law):
    return endless(jumps=[md.Jump(1, lambda t, x, z: x, law)])
