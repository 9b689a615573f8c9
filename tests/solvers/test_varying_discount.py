"""A discount rate that depends on the time, the state and the action, against closed forms."""

import math

import pytest
import torch
from helpers import Written, relative, solve

import mdtorch as md
from mdtorch.gym import ProblemEnv

SIGMA = 0.5


def exact(t, x):
    return (2 - t) * (1 + x.square().sum(1) / 2)


def best(t, x):
    """H = a·∇V + |a|²/2 − ρV, and ρ falls by a tenth of each a."""
    return -(2 - t)[:, None] * x - exact(t, x)[:, None] / 10


def hazard(t, x, a):
    return 0.3 + (2 * x[:, 0] + t).sin() - a.sum(1) / 10


def manufactured(dim=1, discount=hazard, **changes):
    """Its running cost is whatever makes `exact` the value. The rate is negative in places."""

    def running_cost(t, x, a):
        value, idle = exact(t, x), hazard(t, x, 0 * a)
        passive = -value / (2 - t) + SIGMA**2 / 2 * dim * (2 - t) - idle * value
        return (a.square().sum(1) + best(t, x).square().sum(1)) / 2 - passive

    arguments = {
        "domain": md.domains.Box([-1.5] * dim, [1.5] * dim),
        "actions": md.actions.Space(dim),
        "exit_cost": exact,
        "start": lambda n: 2 * torch.rand(n, dim) - 1,
    }
    return md.Problem(
        horizon=1.0,
        discount=discount,
        drift=lambda t, x, a: a,
        diffusion=SIGMA,
        running_cost=running_cost,
        terminal_cost=lambda x: exact(1.0, x),
        **arguments | changes,
    )


def uzawa():
    """Impatience grows with the share that is consumed, and utility is 2√c. V = k√x."""
    problem = md.Problem(
        domain=md.domains.Box([0], [math.inf], boundary="constrain"),
        actions=md.actions.Box([0], [math.inf]),
        horizon=math.inf,
        discount=lambda t, x, c: 0.05 + 0.5 * (c / x.clamp(min=1e-9))[:, 0],
        drift=lambda t, x, c: 0.04 * x - c,
        diffusion=0.0,
        running_reward=lambda t, x, c: 2 * c[:, 0].sqrt(),
        start=lambda n: 1 + 3 * torch.rand(n, 1),
    )
    # With s = c/x: 2√s + k(0.02 − s/2) = k(0.05 + s/2), and 1/√s = k at the best s.
    return problem, 0.03**-0.5, 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        ({"iterations": 40, "batch_size": 600, "width": 12}, 1e-3),
        ({"critic": "martingale", "iterations": 40, "batch_size": 1600, "width": 8}, 1e-2),
        ({"solver": "fdm", "points": 65, "steps": 32}, 1e-4),
    ],
    ids=["residual", "martingale", "fdm"],
)
def test_each_solver_finds_the_value_and_the_action(settings, bound):
    problem = manufactured()
    solution, x = solve(problem, **settings), problem.sample_start(200)
    t = 0 * x[:, 0]
    assert hazard(t, x, best(t, x)).min() < -0.3
    assert relative(solution.value(t, x), exact(t, x)) < bound
    assert relative(solution.action(t, x), best(t, x)) < 5 * bound
    solution.save("run")
    assert torch.equal(md.load("run", problem=problem).action(t, x), solution.action(t, x))
    with pytest.raises(md.InputError, match="in its discount"):
        md.load("run", problem=manufactured(discount=lambda t, x, a: hazard(t, x, a) + 0.01))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["galerkin", "fdm"])
def test_endogenous_impatience(solver):
    problem, k, share = uzawa()
    solution, x = md.solve(problem, solver), problem.sample_start(200)
    assert relative(solution.value(0, x), k * x[:, 0].sqrt()) < 1e-3
    assert relative(solution.action(0, x), share * x) < 1e-2
    assert solution.verdict.ok


def written(problem, value=exact, policy=best):
    solution = Written(problem, value, None)
    solution.choice_at = lambda t, x: problem.actions.lift(policy(t, x))
    return solution


def test_simulation_discounts_along_each_path():
    costs = md.evaluation.simulate(written(manufactured(2)), [0.5, -0.5], paths=2000, steps=400)
    assert costs.mean == pytest.approx(2.5, rel=5e-3)


def test_the_verdict_passes_the_truth_and_sees_a_policy_that_ignores_the_rate():
    problem = manufactured()
    verdict = md.evaluation.check(written(problem))
    assert verdict.ok and verdict.value < 1e-3
    blind = md.evaluation.check(written(problem, policy=lambda t, x: -(2 - t)[:, None] * x), 1e-3)
    assert not blind.ok and blind.regret > 3e-3


@pytest.mark.parametrize(
    ("use", "who"),
    [
        (lambda problem: md.solve(problem, "td"), "td"),
        (lambda problem: md.solve(problem, "tabular"), "tabular"),
        (ProblemEnv, "an environment"),
        (md.evaluation.lqr_baseline, "the LQR baseline"),
    ],
)
def test_what_cannot_take_it_says_so(use, who):
    with pytest.raises(md.InputError, match=f"discount: {who} cannot take a varying rate"):
        use(manufactured())


def test_a_rate_of_the_wrong_shape_is_refused():
    with pytest.raises(md.InputError, match=r"discount\(t, x, a\): expected shape \(n,\)"):
        manufactured(2, discount=lambda t, x, a: x)
