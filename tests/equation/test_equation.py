"""The equation's terms, against closed forms and autograd."""

import pytest
import torch
from helpers import Written, make_problem, manufactured, points, regulator

import mdtorch as md
from mdtorch.equation import ClosedForm, LinearEquation
from mdtorch.evaluation.known import KNOWN, true_value
from mdtorch.preparation.traits import equation_of


def residual(equation, v, t, x, choice):
    linear = equation.linearise(t, x, choice)
    return linear.residual(linear.expand(v, t, x)), linear


@pytest.mark.parametrize("target", [name for name in KNOWN if "disc" not in name])
def test_a_known_value_leaves_no_residual_under_its_greedy_policy(target):
    name = target.rpartition(".")[2]
    small = {"dim": 3} if name.startswith(("han", "zhou", "regulator")) else {}
    problem = getattr(md.problems, name)(**small)
    equation, exact = equation_of(problem), true_value(problem)
    v = ClosedForm(lambda t, x: problem.as_costs(exact(t, x)))
    t, x = problem.sample_times(100) / 2, problem.sample_start(100)
    found, linear = residual(equation, v, t, x, equation.greedy(t, x, v, 1e9))
    found = found - found.median() * problem.average
    assert found.abs().max() < 1e-3 * (1 + linear.source.abs().max())


def test_the_hamiltonian_is_the_part_of_the_residual_that_the_action_moves():
    problem = make_problem(
        diffusion=lambda t, x, a: (1 + a * x).diag_embed(),
        discount=lambda t, x, a: t - a.square().sum(1),
        tau=0.2,
    )
    equation, (t, x) = equation_of(problem), points(problem, 50)
    v = ClosedForm(lambda t, x: (1 + t) * x.prod(1).cos())
    first, second = (problem.actions.lift(problem.actions.sample(50)) for _ in range(2))
    hamiltonian = equation.hamiltonian(t, x, v)
    change = residual(equation, v, t, x, first)[0] - residual(equation, v, t, x, second)[0]
    torch.testing.assert_close(hamiltonian(first) - hamiltonian(second), change)


def test_a_mixture_of_finite_actions_has_their_mean_coefficients():
    actions = md.actions.Finite([[1.0, 0.0], [0.0, 2.0]])
    problem = make_problem(
        actions=actions,
        diffusion=lambda t, x, a: a[:, :, None],
        discount=lambda t, x, a: a[:, 1],
    )
    choice = actions.choose(torch.tensor([[0.25, 0.75]]).double().log())
    linear = equation_of(problem).linearise(*points(problem, 1), choice)
    means = [*linear.drift[0], *linear.discount, *linear.source]
    assert means == pytest.approx([0.25, 1.5, 1.5, 1.625])
    assert (linear.sigma @ linear.sigma.mT).flatten().tolist() == pytest.approx([0.25, 0, 0, 3])


def test_a_known_value_meets_its_boundary_and_terminal_data():
    problem, exact = manufactured(dim=2)
    equation, (t, x) = equation_of(problem), points(problem, 50)
    for v, miss in ((ClosedForm(exact), 0.0), (ClosedForm(lambda t, x: exact(t, x) - 1), 1.0)):
        wall = problem.domain.boundary_from(x)
        edge = equation.boundary_value(t, wall, terminal=False) - v._value_at(t, wall)
        end = equation.boundary_value(0 * t + 1, x, terminal=True) - v._value_at(0 * t + 1, x)
        assert (torch.cat([edge, end]) - miss).abs().max() < 1e-9


def test_the_verdict_sees_a_slip_in_the_residual(monkeypatch):
    """V solves the equation that has the slip, so only its values along paths can tell."""
    problem, exact = regulator(1)
    solution = Written(problem, lambda t, x: exact(t, x) + 0.2 * (1 - t), lambda p: -p / 2)
    right = LinearEquation.residual
    monkeypatch.setattr(LinearEquation, "residual", lambda *arguments: right(*arguments) + 0.2)
    verdict = md.evaluation.check(solution)
    assert not verdict.ok and verdict.value > 0.1
