"""The minimum of a structured H, against formulas from paper and against SciPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT
from scipy.optimize import minimize

import mdtorch as md
from mdtorch.actions import Box, Simplex, Space
from mdtorch.equation import Derivatives, minimise
from mdtorch.equation.exact import Power, Structure
from mdtorch.preparation.traits import equation_of

INF = math.inf
N = 40


def equation(actions, cost, drift=lambda t, x, a: a, **rest):
    rest.setdefault("domain", md.domains.Ball(actions.dim, 1.0))
    problem = md.Problem(actions=actions, horizon=1.0, drift=drift, running_cost=cost, **rest)
    return equation_of(problem)


def best(equation, gradient, x=None):
    x = torch.zeros_like(gradient) if x is None else x
    return equation.greedy(0 * x[:, 0], x, Derivatives(gradient)).primal


def square(t, x, a):
    return a.square().sum(1)


@pytest.mark.parametrize(
    ("actions", "cost", "powers", "coupled"),
    [
        (Box([-1, 0], [1, INF]), square, [], []),
        (Box([-1], [1]), 0.0, [], []),
        (Box([0], [INF]), lambda t, x, a: a[:, 0] ** -3, [(0, 0, -4)], []),
        (Box([0.1], [5]), lambda t, x, a: -a[:, 0].log(), [(0, 0, -1)], []),
        (Box([0], [1]), lambda t, x, a: -(1 - a[:, 0]).sqrt(), [(0, 1, -0.5)], []),
        (Space(1), lambda t, x, a: (a.abs() + a.abs() ** 1.5)[:, 0], [(0, 0, 0.5)], []),
        (Space(3), lambda t, x, a: square(t, x, a) + a[:, 0] * a[:, 2], [], [0, 2]),
        (Simplex(3), square, [], [0, 1, 2]),
    ],
)
def test_the_structure_is_found(actions, cost, powers, coupled):
    found = equation(actions, cost).traits.structure
    assert found == Structure(tuple(map(Power._make, powers)), tuple(coupled))
    assert Structure.from_record(found.record()) == found


@pytest.mark.parametrize(
    "cost",
    [
        lambda t, x, a: (a**2 + a**4).sum(1),
        lambda t, x, a: square(t, x, a) + (a[:, 0].abs() - 20).relu() ** 2,
        lambda t, x, a: square(t, x, a) + (x[:, 0] > 0.8) * a[:, 0].sin(),
        lambda t, x, a: square(t, x, a) + a.norm(dim=1),
        lambda t, x, a: square(t, x, a) + (a[:, 0] != 0),
        lambda t, x, a: square(t, x, a) + (a[:, 0] - 0.3).abs(),
    ],
)
def test_a_cost_that_is_nearly_structured_is_searched(cost):
    assert equation(Space(2), cost).traits.structure is None


def test_a_curved_drift_is_not_hidden_by_a_large_one():
    def drift(t, x, a):
        return torch.stack([1e4 * a[:, 0], a[:, 1] + 1e-2 * a[:, 0].sin()], 1)

    assert equation(Box([-1, -1], [1, 1]), square, drift).traits.structure is None


@pytest.mark.parametrize("aversion", [0.5, 1.0, 2.0, 8.0])
def test_consumption_is_right_over_twenty_decades_in_float32(aversion):
    def cost(t, x, a):
        return -a[:, 0].log() if aversion == 1 else a[:, 0] ** (1 - aversion) / (aversion - 1)

    marginal = torch.logspace(-10, 10, N)[:, None] ** min(aversion / 2, 1)
    found = best(equation(Box([0], [INF]), cost), marginal)
    torch.testing.assert_close(found, marginal ** (-1 / aversion), rtol=1e-4, atol=0)


def test_a_kink_gives_a_band_of_inaction():
    gradient = torch.linspace(-3, 3, N)[:, None]
    found = best(equation(Space(1), lambda t, x, a: (a.abs() + a**2)[:, 0]), gradient)
    true = -gradient.sign() * (gradient.abs() - 1).relu() / 2
    torch.testing.assert_close(found, true, rtol=0, atol=1e-5)
    assert not found[true == 0].any()


def test_a_concave_cost_takes_the_better_end_even_at_a_tie():
    gradient = torch.tensor([[-2.0], [0.9], [1.1], [1.0]])
    found = best(equation(Box([-1], [2]), lambda t, x, a: -square(t, x, a)), gradient)[:, 0]
    assert found[:3].tolist() == [2, 2, -1]
    assert found[3] in (-1, 2)


@pytest.mark.parametrize("on_a_simplex", [False, True])
@pytest.mark.parametrize("rank", [2, 7])
def test_a_quadratic_programme_agrees_with_scipy(on_a_simplex, rank):
    root = torch.randn(7, rank).double()
    actions = Simplex(7) if on_a_simplex else Box([-1] * 7, [2] * 7)
    gradient = torch.randn(8, 7).double()
    found = best(equation(actions, lambda t, x, a: square(t, x, a @ root.to(a))), gradient)
    assert actions.contains(found).all()

    limits = {"bounds": [(0, 1) if on_a_simplex else (-1, 2)] * 7, "method": "SLSQP", "tol": 1e-12}
    limits["constraints"] = [{"type": "eq", "fun": lambda a: a.sum() - 1}] * on_a_simplex
    for slope, a in zip(gradient.numpy(), found.numpy(), strict=True):

        def height(a, slope=slope):
            return slope @ a + np.square(a @ root.numpy()).sum()

        assert height(a) == pytest.approx(minimize(height, np.ones(7) / 7, **limits).fun, abs=1e-6)


def test_an_indefinite_quadratic_is_searched_to_its_corners():
    saddle = equation(
        Box([-1, -1], [1, 1]), lambda t, x, a: x[:, 0] * a.prod(1) + square(t, x, a) / 4
    )
    x, gradient = torch.rand(N, 2).double() - 0.1, 0.3 * torch.randn(N, 2).double()
    hamiltonian = saddle.hamiltonian(0 * x[:, 0], x, Derivatives(gradient))
    table = torch.cartesian_prod(*[torch.linspace(-1, 1, 41).double()] * 2)
    heights = gradient @ table.T + x[:, :1] * table.prod(1) + table.square().sum(1) / 4
    assert (hamiltonian(minimise(hamiltonian, N)) < heights.amin(1) + 1e-4).all()


def test_at_a_borrowing_limit_a_worker_both_spends_less_and_works_more():
    """With 1/c + l²/2 and c = wl, the best hours are w^(−1/3)."""
    wage = 1.5
    worker = equation(
        Box([0, 0], [INF, INF]),
        cost=lambda t, x, a: 1 / a[:, 0] + a[:, 1] ** 2 / 2,
        drift=lambda t, x, a: wage * a[:, 1:] - a[:, :1],
        domain=md.domains.Box([0], [INF], boundary="constrain"),
        start=[[1.0]],
    )
    found = best(worker, gradient=-torch.logspace(-4, -1, N).double()[:, None])
    true = wage ** (-1 / 3) * torch.tensor([wage, 1.0]).double().expand(N, 2)
    torch.testing.assert_close(found, true, rtol=1e-4, atol=0)


@pytest.mark.slow
def test_the_verdict_does_not_trust_the_structure():
    problem = md.Problem(
        domain=md.domains.Box([-1], [1]),
        actions=Box([-2], [2]),
        horizon=INF,
        drift=lambda t, x, a: a,
        diffusion=0.5,
        running_cost=lambda t, x, a: 1 + (a**2 + 2 * (3 * a).cos())[:, 0] + 2,
    )
    right = equation_of(problem)
    wrong = replace(right, traits=replace(right.traits, structure=Structure()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mdtorch.solvers.fdm.solver.equation_of", lambda _: wrong)
        solution = md.solve(problem, "fdm", points=101, check=False)
    assert solution.equation.traits.structure
    assert md.evaluation.check(solution).cause == "minimum"


def test_a_stored_solution_keeps_its_search_and_is_not_probed_again(monkeypatch):
    """A problem that is now refused would not open if it were."""
    monkeypatch.delattr("mdtorch.preparation.traits.measure_traits")
    stored = md.load(ROOT / "tests/fixtures/format-4/fdm")
    assert stored.equation.traits.structure is None


@pytest.mark.slow
def test_an_export_holds_a_programme_a_utility_and_a_multiplier():
    import onnxruntime

    def drift(t, x, a):
        return 0.5 + (a[:, 1:] @ x.new_tensor([0.1, 0.2, 0.3]) - a[:, 0])[:, None]

    problem = md.Problem(
        domain=md.domains.Box([0], [INF], boundary="constrain"),
        actions=md.actions.Product(Box([0], [INF]), Simplex(3)),
        horizon=INF,
        discount=0.1,
        drift=drift,
        running_cost=lambda t, x, a: 1 / a[:, 0] + (a[:, 2] + 2 * a[:, 3]) ** 2 / 4 + a[:, 2] ** 2,
        start=[[0.0], [2.0]],
    )
    solution = md.solve(problem, iterations=20, check=False)
    assert solution.diagnostics["recipe/minimum"].startswith("a quadratic programme, with powers")
    md.export(solution, "policy.onnx")
    t, x = torch.zeros(N), torch.linspace(0, 2, N)[:, None]
    inputs = {"time": t.numpy(), "state": x.numpy()}
    (found,) = onnxruntime.InferenceSession("policy.onnx").run(None, inputs)
    torch.testing.assert_close(torch.tensor(found), solution.action(t, x), rtol=0, atol=1e-3)
