"""The initial guess is near the answer in any units, and a solve that starts from it gets there."""

import math

import numpy as np
import pytest
import torch
from helpers import QUICK, TINY, make_problem, metrics, run, solve
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import mdtorch as md
from benchmarks.field import applied, draws
from benchmarks.field.case import score
from mdtorch.equation import ClosedForm
from mdtorch.evaluation.points import relative
from mdtorch.preparation import truncation
from mdtorch.preparation.forcing import forcing_table, read_forcing
from mdtorch.preparation.guess import TrustRegion
from mdtorch.preparation.polynomial import Polynomial
from mdtorch.preparation.start import find_start
from mdtorch.preparation.traits import equation_of
from mdtorch.support import value_and_gradient

INF = math.inf


def between(low, high):
    return lambda n: low + (high - low) * torch.rand(n, 1)


def gambler(dollar=1.0):
    """The least chance of ruin before 4, with a free stake: H has a minimum only where V″ > 0."""
    decay = 0.2 + math.hypot(0.2, 0.5)
    problem = md.Problem(
        domain=md.domains.Box([0], [4 * dollar]),
        actions=md.actions.Space(1),
        horizon=INF,
        drift=lambda t, x, a: 0.2 * dollar + 0.5 * a,
        diffusion=lambda t, x, a: torch.cat([a, 0 * a + dollar], -1)[:, None],
        running_cost=lambda t, x, a: 0 * a[:, 0],
        exit_cost=lambda t, x: (x[:, 0] < dollar).to(x),
    )
    return problem, lambda x: (decay * (4 - x[:, 0] / dollar)).expm1() / math.expm1(4 * decay)


def spender(dollar=1.0):
    """Wealth runs down for ever, so every truncated domain loses its paths."""
    share = (0.06 + 0.02 - 0.15**2) / 2
    problem = md.Problem(
        domain=md.domains.Box([0], [INF], boundary="constrain"),
        actions=md.actions.Box([0], [INF]),
        horizon=INF,
        discount=0.06,
        drift=lambda t, x, a: 0.02 * x - a,
        diffusion=lambda t, x: 0.15 * x[:, :, None],
        running_cost=lambda t, x, a: dollar / a[:, 0],
        start=between(dollar, 5 * dollar),
    )
    return problem, lambda x: dollar / (share**2 * x[:, 0])


def hedger():
    """A quadratic loss with free stakes, whose value lies far out in a heavy tail."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Space(1),
        horizon=10.0,
        drift=lambda t, x, a: 0.35 * a,
        diffusion=lambda t, x, a: a[:, :, None],
        running_cost=lambda t, x, a: 0 * a[:, 0],
        terminal_cost=lambda x: (x[:, 0] - 3) ** 2,
        start=between(0, 1),
    )
    return problem, lambda x: math.exp(-10 * 0.35**2) * (x[:, 0] - 3) ** 2


def at_rest(sigma=0.0):
    """No horizon and no discount."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Space(1),
        horizon=INF,
        drift=lambda t, x, a: x - 2 + a,
        diffusion=sigma,
        running_cost=lambda t, x, a: (3 * (x - 2) ** 2 + a**2)[:, 0],
        start=between(1, 4),
    )
    return problem, lambda x: 3 * (x[:, 0] - 2) ** 2


def tracker(horizon=40.0):
    """Follow a target through many periods. V = px² + qx + r."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Space(1),
        horizon=horizon,
        drift=lambda t, x, a: a,
        diffusion=0.3,
        running_cost=lambda t, x, a: (x[:, 0] - t.sin()) ** 2 + a[:, 0] ** 2,
        terminal_cost=lambda x: x[:, 0] ** 2,
        start=between(-1, 1),
    )

    def rates(t, y):  # p stays at 1
        return [y[0] + 2 * math.sin(t), y[0] ** 2 / 4 - math.sin(t) ** 2 - 0.09]

    q, r = solve_ivp(rates, (horizon, 0), [0, 0], rtol=1e-10, atol=1e-10).y[:, -1]
    return problem, lambda x: x[:, 0] ** 2 + q * x[:, 0] + r


@pytest.mark.parametrize("dollar", [1e-3, 1.0, 1e6])
@pytest.mark.parametrize("build", [gambler, spender])
def test_the_chain_is_near_the_answer_in_any_unit(build, dollar):
    problem, exact = build(dollar)
    start, x = find_start(equation_of(problem)), problem.sample_start(200)
    assert "Markov chain" in str(start)
    assert relative(start.guess.value(0 * x[:, 0], x) - exact(x), exact(x)) < 0.02


def test_the_polynomial_finds_the_stabilising_root_of_a_riccati_equation():
    flow, gain = np.eye(4, k=1) + np.diag([0, 0, 0, 2.0]), np.eye(4)[:, 3:]
    problem = md.Problem(
        domain=md.domains.Space(4),
        actions=md.actions.Space(1),
        horizon=INF,
        average=True,
        drift=lambda t, x, a: x @ x.new_tensor(flow).T + a @ x.new_tensor(gain).T,
        diffusion=0.1,
        running_cost=lambda t, x, a: x.square().sum(-1) + a[:, 0] ** 2,
        start=lambda n: torch.randn(n, 4) / 4,
    )
    start, x = find_start(equation_of(problem)), problem.sample_start(200)
    best = -x @ torch.tensor(solve_continuous_are(flow, gain, np.eye(4), np.eye(1)) @ gain)
    assert relative(start.guess.policy(0 * x[:, 0], x).primal - best, best) < 0.02


@pytest.mark.parametrize("tonne", [1.0, 50.0])
def test_the_polynomial_does_not_follow_an_overfished_stock_out_of_its_box(tonne):
    """A fishery, whose best harvest is x², beside a state that is left alone."""
    problem = md.Problem(
        domain=md.domains.Box([0, -INF], [INF, INF], boundary="constrain"),
        actions=md.actions.Box([0], [INF]),
        horizon=INF,
        average=True,
        drift=lambda t, x, a: torch.cat([x[:, :1] * (1 - x[:, :1]) - a / tonne, -x[:, 1:]], 1),
        diffusion=lambda t, x: torch.cat([0.6 * x[:, :1], 0 * x[:, 1:] + 1], 1).diag_embed(),
        running_reward=lambda t, x, a: (a[:, 0] / tonne).sqrt() - x[:, 1] ** 2,
        start=lambda n: 0.2 + 0.8 * torch.rand(n, 2),
    )
    x, first = problem.sample_start(200), truncation.moved(equation_of(problem))
    harvest = Polynomial(first).guess(None).policy(0 * x[:, 0], x).primal / tonne
    assert relative(harvest - x[:, :1] ** 2, x[:, :1] ** 2) < 0.1


@pytest.mark.slow
def test_a_guess_that_runs_away_in_too_small_a_box_is_made_afresh():
    """A queue beside a rod, whose motor starts in a small part of the range that it needs."""
    case = draws.draw(7)
    guess, x = find_start(equation_of(case.problem)).guess, case.problem.sample_start(512)
    found, true = guess.policy(0 * x[:, 0], x).primal, case.action(0 * x[:, 0], x)
    assert relative(found[:, 1] - true[:, 1], true[:, 1]) < 0.15


@pytest.mark.parametrize("build", [applied.exponential, applied.target])
def test_the_polynomial_follows_a_terminal_cost_that_the_drift_stretches(build):
    case = build()
    start, x = find_start(equation_of(case.problem), None, [Polynomial]), case.problem.examples()[1]
    best = case.action(0 * x[:, 0], x)
    assert relative(start.guess.policy(0 * x[:, 0], x).primal - best, best) < 0.25


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_drawn_problem_has_the_answer_that_it_claims(seed):
    case = draws.draw(seed)
    equation, x = equation_of(case.problem), case.problem.sample_start(50)
    linear = equation.local_part_at_action(t := 0 * x[:, 0], x, case.action(t, x))
    v = ClosedForm(case.value).expansion_at(t, x, linear.drift, linear.sigma)
    residual = linear.residual(v._replace(ergodic_cost=case.average or 0.0))
    assert (
        residual.abs().max()
        < 1e-6 * (v.value.abs() * equation.traits.crossing_rate + linear.source.abs()).max()
    )


def test_a_trust_region_keeps_a_near_step_and_refuses_a_far_one():
    start = find_start(equation_of(gambler()[0]))
    (t, x, _), actions = start.equation.problem.examples(), start.equation.problem.actions
    trust, anchor = TrustRegion.around(start.equation, start.guess, 3.0), start.guess.policy(t, x)
    near, far = (actions.near(factor * anchor.primal) for factor in (1.5, 100))
    assert torch.equal(trust(t, x, near, anchor).primal, near.primal)
    assert torch.equal(trust(t, x, far, anchor).primal, anchor.primal)


def test_forcing_is_read_with_its_slope_and_only_where_it_swings():
    assert forcing_table(tracker(horizon=2.0)[0]) is None and forcing_table(make_problem()) is None
    table, left = forcing_table(tracker()[0]), torch.rand(100, 1).double()
    slope = value_and_gradient(lambda left: read_forcing(table, left)[0].sum(1), left)[1]
    torch.testing.assert_close(read_forcing(table, left)[1].sum(1, keepdim=True), slope)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["galerkin", "fdm"])
def test_with_no_horizon_or_discount_the_value_is_zero_at_rest(solver):
    problem, exact = at_rest()
    solution = solve(problem, solver, **QUICK if solver == "galerkin" else {})
    x = problem.sample_start(200)
    assert relative(solution.value(0, x) - exact(x), exact(x)) < 2e-3
    with pytest.raises(md.InputError, match="discount: .* come to rest"):
        solve(at_rest(sigma=0.3)[0], solver)


@pytest.mark.parametrize("solver", ["galerkin", "fdm"])
@pytest.mark.slow
def test_a_solve_starts_from_the_solution_of_a_nearby_problem(solver):
    (problem, exact), other = spender(), solve(spender(1.3)[0], "fdm", points=129)
    solution = solve(problem, solver, initial=other, **QUICK if solver == "galerkin" else {})
    x = problem.sample_start(200)
    assert solution.diagnostics["recipe/start"] == "the solution that was given"
    assert relative(solution.value(0, x) - exact(x), exact(x)) < 2e-3


def test_an_initial_solution_that_cannot_serve_is_refused():
    line = solve(gambler()[0], "fdm", points=17)
    with pytest.raises(md.InputError, match=r"initial.*dimensions \(2, 2\); got \(1, 1\)"):
        solve(make_problem(), initial=line)
    with pytest.raises(md.InputError, match="initial: td takes none"):
        solve(make_problem(), "td", initial=line)
    with pytest.raises(md.InputError, match="initial: expected a Solution"):
        solve(make_problem(), initial="outputs/run")


@pytest.mark.slow
def test_a_run_starts_from_another(no_figures):
    run(*TINY, "solver.coarse_grid=false", "logger=csv", "hydra.run.dir=first")
    assert metrics("first")["recipe/start"] == "the data"
    run(*TINY, "initial=first", "logger=csv", "hydra.run.dir=second")
    assert metrics("second")["recipe/start"] == "the solution that was given"
    assert "does not exist" in run(*TINY, "initial=nowhere", "logger=csv").stderr


@pytest.mark.slow
@pytest.mark.parametrize("build", [gambler, spender, hedger, tracker])
def test_the_defaults_get_from_the_guess_to_the_answer(build):
    problem, exact = build()
    solution, x = solve(problem), problem.sample_start(200)
    assert relative(solution.value(0, x) - exact(x), exact(x)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("build", "bound"), [(applied.pillar, 1e-2), (applied.cake, 5e-3)])
def test_the_solution_is_the_one_that_paths_can_follow(build, bound):
    case = build()
    assert score(case, solve(case.problem))["value"] < bound
