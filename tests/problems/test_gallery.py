"""The known answers are right: each solves its problem's HJB equation."""

import pytest
import torch
from helpers import manufactured, points, relative

import mdtorch as md
from mdtorch.equation.mirror_step import minimise
from mdtorch.equation.value import ClosedForm
from mdtorch.evaluation.known import true_value
from mdtorch.evaluation.radial import disc_value
from mdtorch.preparation.traits import equation_of
from mdtorch.problems.queues import queues_average
from mdtorch.support.calculus import dot, value_and_gradient, with_curvature


def assert_solves_hjb(problem, exact, x=None, average=0.0):
    t, uniform = points(problem, 300)
    x = uniform if x is None else x
    value, _, trace = with_curvature(lambda x: exact(t, x), x, problem.diffusion(t, x))
    hamiltonian, trace = (
        equation_of(problem).hamiltonian(t, x, ClosedForm(exact)),
        trace * (not problem.controls_noise),
    )
    best = minimise(hamiltonian, len(x))
    rate = value_and_gradient(lambda t: exact(t, x), t)[1]
    assert (
        rate + trace + hamiltonian(best) - problem.discount * value - average
    ).abs().max() < 2e-4
    return best.primal


@pytest.mark.parametrize("action_set", ["box", "ball", "polytope"])
@pytest.mark.parametrize(("dim", "controls"), [(1, None), (2, None), (3, 2), (7, 9)])
def test_manufactured(dim, controls, action_set):
    problem, exact = manufactured(dim=dim, controls=controls, action_set=action_set)
    best = assert_solves_hjb(problem, exact)
    assert not problem.actions.contains(1.01 * best).all(), "the constraint should be active"
    t, x = points(problem, 50)
    edge = problem.domain.boundary_from(x)
    torch.testing.assert_close(exact(t, edge), problem.terminal_cost(edge))
    torch.testing.assert_close(exact(torch.ones_like(t), x), problem.terminal_cost(x))


@pytest.mark.parametrize("name", ["zhou_lqr", "zhou_eikonal", "bounded_1d"])
def test_exit_problems(name):
    problem = getattr(md.problems, name)()
    exact = true_value(problem)
    assert_solves_hjb(problem, exact)
    edge = problem.domain.boundary_from(problem.domain.sample(20))
    torch.testing.assert_close(exact(0, edge), problem.terminal_cost(edge))


def test_han_jentzen_e():
    problem = md.problems.han_jentzen_e()
    exact = true_value(problem)
    assert_solves_hjb(problem, exact, torch.randn(300, 100).double())
    assert exact(torch.zeros(1).double(), torch.zeros(1, 100).double()).item() == pytest.approx(
        4.590162, abs=1e-6
    )


def test_radial_reference_has_the_known_values_of_disc():
    exact = true_value(md.problems.disc())
    x = torch.tensor([[0, 0], [3.5, 0], [0, 4.7], [5, 0]]).double()
    assert exact(torch.zeros(4), x).tolist() == pytest.approx(
        [0.12457, 0.25115, 0.4937, 50], rel=2e-4
    )


def test_radial_reference_has_converged_in_its_layers():
    problem = md.problems.disc()
    arguments = {key: value for key, value in problem.factory.items() if key != "_target_"}
    usual, finer = disc_value(**arguments), disc_value(**arguments, cells=3200, steps=600)
    t, x = points(problem, 20_000)
    assert relative(usual(t, x), finer(t, x)) < 1e-6


@pytest.mark.parametrize("dim", [1, 10])
def test_radial_reference_is_the_riccati_solution_when_nothing_binds(dim):
    problem = md.problems.disc(dim=dim, radius=12, bound=30, control_cost=1, terminal_cost=1)
    t, x = torch.rand(50).double(), 0.5 * torch.randn(50, dim).double()
    riccati = dot(x, x) / (2 - t) + dim * (2 - t).log()
    torch.testing.assert_close(true_value(problem)(t, x), riccati, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments"), [("execution", {}), ("regulator", {"dim": 7, "noisy": 3})]
)
def test_open_space(name, arguments):
    problem = getattr(md.problems, name)(**arguments)
    exact = true_value(problem)
    x = problem.sample_start(300)
    assert_solves_hjb(problem, lambda t, x: problem.signed(exact(t, x)), x)
    torch.testing.assert_close(exact(1 + 0 * x[:, 0], x), problem.signed(problem.terminal_cost(x)))


@pytest.mark.parametrize(
    ("name", "arguments", "average"),
    [
        ("merton", {"power": -2.0, "wealth": 1.0}, 0.0),
        ("merton", {"mean": 0.3, "wealth": 1.0}, 0.0),
        ("growth", {"productivity": 1.0, "aversion": 5.0, "discount": 0.025}, 0.0),
        ("queues", {"dim": 3}, queues_average(3, 2.0, 10.0)),
    ],
)
def test_textbook_models(name, arguments, average):
    problem = getattr(md.problems, name)(**arguments)
    exact, x = true_value(problem), problem.sample_start(300)
    assert_solves_hjb(problem, lambda t, x: problem.as_costs(exact(t, x)), x, average)
