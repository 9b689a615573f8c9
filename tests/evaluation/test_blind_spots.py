"""Wrong answers that satisfy their equation along the paths, and must not be ok all the same."""

import math

import pytest
import torch
from helpers import Written, solve
from scipy.stats import norm

import mdtorch as md
from benchmarks.field import score, terms
from mdtorch.evaluation import check, estimate
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.exposure import exposure
from mdtorch.preparation.traits import equation_of


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch):
    monkeypatch.setattr(estimate, "POINTS", 128)


class Uncontrolled(Written):
    """V by a formula, in a box that its paths may leave."""

    def __init__(self, problem, value, low=None, high=None):
        if low is not None:
            corners = torch.tensor([[low], [high], [0], [0]], dtype=torch.float64)
            problem = problem.around(list(corners))
        super().__init__(problem, value, None)

    def choice_at(self, t, x):
        return self.problem.reference(t, x).expand(len(x))

    def artificial_boundary(self):
        return self.problem.domain.chart


def line(**terms):
    return md.Problem(**{"domain": md.domains.Space(1), "start": [0.0]} | terms)


def test_paths_too_rare_to_be_drawn_carry_their_share_of_v():
    """Weighted by V = E exp(4 X₁), the paths drift at the rate 4. Only 6e-5 of them reach 4."""
    problem = line(horizon=1.0, diffusion=1.0, terminal_cost=lambda x: (4 * x).exp())
    solution = Uncontrolled(problem, lambda t, x: (4 * x[:, 0] + 8 * (1 - t)).exp(), -4, 4)
    exact = norm.cdf(0) + math.exp(32) * norm.cdf(-8)
    assert exact / 3 < exposure(Defect(solution)) < 2 * exact


@pytest.mark.parametrize(("high", "ok"), [(0.5, False), (2.0, True)])
def test_paths_that_leave_are_ok_at_no_accuracy(high, ok):
    problem = line(horizon=1.0, drift=1.0, diffusion=0.1, terminal_cost=lambda x: 1 + x)
    verdict = check(Uncontrolled(problem, lambda t, x: 2 + x[:, 0] - t, -1, high), accuracy=1.0)
    assert verdict.ok == ok and ("leave" in verdict.reason) != ok


def test_a_value_above_every_payoff():
    room = md.domains.Box(0, 3, boundary="reflect")
    problem = md.Problem(
        domain=room, horizon=math.inf, diffusion=0.5, stop_reward=lambda t, x: 1 - x
    )
    verdict = check(Uncontrolled(problem, lambda t, x: -1.05 + 0 * t))
    assert not verdict.ok and verdict.value == pytest.approx(0.05 / 1.05, rel=0.1)


def test_a_narrow_best_size_of_an_impulse():
    def cost(t, x, z):
        return 5 - 4.9 * ((z[:, 0] - 0.1234).abs() < 1e-3).to(z)

    reset = md.Impulse(to=lambda t, x, z: 0 * x, cost=cost, sizes=md.actions.Box(-1, 1))
    room = {"domain": md.domains.Box(-2, 2, boundary="reflect"), "start": None}
    costs = {"discount": 1.0, "running_cost": lambda t, x: x**2, "interventions": [reset]}
    solution = solve(line(horizon=math.inf, diffusion=0.5, **room, **costs), "fdm", points=65)
    assert solution.moves_to(0, [1.9]) == 1.9
    assert "narrow best size" in check(solution).reason


@pytest.mark.slow
def test_a_claim_that_the_policy_steers_across_a_constraint():
    size = torch.distributions.Exponential(1.0)
    problem = md.Problem(
        domain=md.domains.Box(0, 2, boundary="constrain"),
        actions=md.actions.Finite([0.0, 1.0]),
        horizon=math.inf,
        discount=1.0,
        jumps=[
            md.Jump(1, lambda t, x, a, z: x - a * z[:, None], size, lambda t, x, a, z: a[:, 0] * z)
        ],
        running_cost=lambda t, x, a: 0.9 * (1 - a),
    )
    verdict = check(solve(problem, "fdm", points=65))
    assert not verdict.ok and "steers a jump" in verdict.reason


@pytest.mark.parametrize("name", ["exit_cost", "stop_cost"])
def test_a_pulse_in_what_is_paid_at_the_end(name):
    pulse = {name: lambda t, x: 1 - ((t - 0.3).abs() < 1e-3).to(t)}
    problem = md.Problem(domain=md.domains.Box(0, 1), horizon=1.0, diffusion=0.5, **pulse)
    assert equation_of(problem).traits.pulse_times[3] == pytest.approx(0.3, abs=1e-4)


def test_a_small_part_whose_action_is_wrong_is_not_drowned():
    """The second axis is steered a twenty-fifth as much as the first, and a third too little."""
    weights = torch.tensor([1.0, 0.02]).double()
    problem = md.Problem(
        domain=md.domains.Ball(2, 12.0),
        actions=md.actions.Ball(2, 30.0),
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.2,
        running_cost=lambda t, x, a: a.square().sum(1),
        terminal_cost=lambda x: x.square() @ weights.to(x),
        start=[1.0, 1.0],
    )

    def value(t, x):
        spent = 1 + weights.to(x) * (1 - t[:, None])
        return (weights.to(x) * x.square() / spent + 0.04 * spent.log()).sum(1)

    for share, ok in ((1.0, True), (0.67, False)):
        gains = torch.tensor([-0.5, -0.5 * share]).double()
        verdict = check(Written(problem, value, lambda slope, gains=gains: slope * gains.to(slope)))
        assert verdict.ok == ok and ("action" in verdict.reason) != ok


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fdm", "galerkin"])
def test_a_recursive_utility_that_climbs_many_decades(solver):
    case = terms.epstein_zin(aversion=8.0, growth=0.027, sigma=0.04)
    solution = md.solve(case.problem, solver)
    assert solution.verdict.ok and score(case, solution)["value"] < 1e-3
