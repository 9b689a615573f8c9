"""What every term of the equation has to pass, on problems whose V is known."""

import numpy as np
import pytest
import torch
from helpers import exported, solve

import mdtorch as md
from benchmarks.field import jumps, terms
from benchmarks.field.case import score
from mdtorch.equation import ClosedForm
from mdtorch.preparation.traits import equation_of

DIFFERENTIABLE = ["calls", "epstein_zin", "throttle", "crash_put", "regimes", "crashes"]
SMALL = [*DIFFERENTIABLE, "insurer", "market_maker", "counter"]
CASES = terms.CASES | jumps.CASES
QUICK = {"iterations": 2, "batch_size": 100, "width": 4}


class Exact(md.Solution):
    precision, kind = torch.float64, "formula"

    def __init__(self, case):
        super().__init__(case.problem)
        self.case = case

    def _value_at(self, t, x):
        return self.problem.as_costs(self.case.value(t.double(), x.double())).to(x)

    def choice_at(self, t, x):
        return self.equation.greedy(t, x, self, 1e9)

    def state(self):
        raise NotImplementedError


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_a_known_value_leaves_no_residual_and_is_what_its_paths_cost(name):
    solution = Exact(case := CASES[name]())
    equation, t, x = (
        solution.equation,
        case.problem.sample_times(64) / 2,
        case.problem.sample_start(64),
    )
    linear = equation.linearise(t, x, solution.choice_at(t, x))
    v = linear.expand(solution, t, x)
    residual = linear.residual(v)
    assert residual.abs().mean() < 1e-3 * v.value.abs().mean()
    costs = md.evaluation.simulate(solution, x[0], paths=1000, steps=40)
    low, high = costs.interval(0.999)
    assert low - 2e-3 * abs(low) < solution.value(0, x[0]) < high + 2e-3 * abs(high)


@pytest.mark.slow
def test_a_compact_diagonal_is_its_matrix():
    arguments = {"domain": terms.prices(5), "horizon": 1.0, "start": [1.0] * 5, "drift": 0.1}
    arguments["terminal_cost"] = lambda x: x.sum(1) ** 2
    noises = lambda t, x: 0.3 * x, lambda t, x: 0.3 * x.diag_embed()
    problems = [md.Problem(diffusion=noise, **arguments) for noise in noises]
    assert problems[0].sigma(*problems[0].examples()).shape[1:] == (5, 1)
    for critic in ("residual", "martingale"):
        first, second = (solve(problem, critic=critic, **QUICK) for problem in problems)
        assert first.value(0, [1.0] * 5) == pytest.approx(second.value(0, [1.0] * 5), rel=1e-3)


def test_the_hamiltonian_is_the_part_of_the_jump_term_that_the_action_moves():
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Box(0, 1),
        horizon=1.0,
        start=[0.0],
        jumps=[
            md.Jump(lambda t, x, a: 1 + a, lambda t, x, a: x + 1, cost=lambda t, x, a: a**2),
            md.Jump(2.0, lambda t, x, a, z: x + a * z[:, None], torch.distributions.Normal(1, 0.5)),
        ],
    )
    (t, x, a), v = problem.examples(), ClosedForm(lambda t, x: x[:, 0] ** 2)
    exact = (1 + a) * (2 * x + 1 + a**2) + 2 * (2 * x * a + 1.25 * a**2)
    equation, choice = equation_of(problem), problem.actions.near(a)
    term = equation.transitions(t, x, choice).applied_to(v.function, t, x, x[:, 0] ** 2)
    for found in (equation.hamiltonian(t, x, v)(choice), term):
        torch.testing.assert_close(found, exact[:, 0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow
def test_a_grid_solves_it(name):
    case = CASES[name]()
    errors = score(case, solve(case.problem, "fdm", accuracy=2e-3))
    assert errors["value"] < 3e-3 and errors.get("action", 0) < 2e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SMALL, "bond"])
def test_networks_solve_it_and_an_early_answer_is_no_false_ok(name):
    case = CASES[name]()
    errors = score(case, solve(case.problem, iterations=60, batch_size=1000))
    assert errors["value"] < 5e-3 and errors.get("action", 0) < 2e-2
    early = solve(case.problem, iterations=3, batch_size=200, width=6)
    assert not md.evaluation.check(early).ok or score(case, early)["value"] < 2e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [lambda: jumps.regimes(3), lambda: terms.bond(4), jumps.market_maker]
)
def test_the_martingale_critic_solves_it(case):
    solution = solve((case := case()).problem, critic="martingale", iterations=30, batch_size=1500)
    assert score(case, solution)["value"] < 3e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [("calls", "galerkin"), ("calls", "fdm"), ("epstein_zin", "fdm"), ("throttle", "galerkin")]
    + [("market_maker", "galerkin"), ("market_maker", "fdm")],
)
def test_it_is_saved_exported_and_drawn(name, solver):
    problem = CASES[name]().problem
    solve(problem, solver, **QUICK if solver == "galerkin" else {"accuracy": 0.1}).save("run")
    solution, t, x = (
        md.load("run", problem),
        problem.sample_times(20).float(),
        problem.sample_start(20).float(),
    )
    md.export(solution, "out.npz")
    query = solution.action if problem.controls.present else solution.value
    torch.testing.assert_close(exported(solution, ".pt2")(t, x), query(t, x), rtol=2e-2, atol=1e-3)
    assert ("action" in np.load("out.npz")) == ("policy" in md.plot(solution)) == (name != "calls")
    with pytest.raises(md.InputError, match="differs"):
        md.load("run", CASES["insurer"]().problem)


@pytest.mark.parametrize("name", ["calls", "throttle", "market_maker", "crashes"])
@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_the_learners_refuse_it_by_name(name, solver):
    with pytest.raises(md.InputError, match="(actions|low, high|Discrete|jumps): .* cannot take"):
        md.solve(CASES[name]().problem, solver)


def test_the_chance_of_ruin_and_its_change_with_the_action_are_exact():
    """A share a of each claim is kept, so one ruins with the chance exp(−x/a)."""
    claim = md.Jump(1, lambda t, x, a, z: x - a * z[:, None], torch.distributions.Exponential(1.0))
    sets = {"domain": md.domains.Box(0, 4), "actions": md.actions.Box(0.5, 1)}
    problem = md.Problem(horizon=1.0, jumps=[claim], exit_cost=1, **sets)
    t, x, a = problem.examples()
    hamiltonian = equation_of(problem).hamiltonian(t, x, ClosedForm(lambda t, x: 0 * t))
    chance, slope = hamiltonian.height_and_gradient(a)
    torch.testing.assert_close(chance[:, None], (-x / a).exp(), rtol=0, atol=1e-3)
    torch.testing.assert_close(slope, (-x / a).exp() * x / a**2, rtol=0, atol=2e-2)
