"""Both solvers on games, against closed forms and a tree; and all that follows a solve."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import exported, relative
from scipy.integrate import solve_ivp

import mdtorch as md
from benchmarks.field import games, score
from benchmarks.field.models import between
from benchmarks.field.terms import prices

slow = pytest.mark.slow


@cache
def on_a_grid(name):
    case = games.CASES[name]()
    sizes = {"braking": {"points": 49}, "ambiguity": {"points": 65, "steps": 16}}
    return case, md.solve(case.problem, "fdm", check=False, **sizes.get(name, {}))


@pytest.mark.parametrize(("name", "bound"), [("ambiguity", 1e-4), ("cancellable", 3e-4)])
def test_the_grid_has_the_known_value(name, bound):
    errors = score(*on_a_grid(name))
    assert errors["value"] < bound and errors.get("action", 0) < 1e-3
    assert errors.get("stops", 0) < 1e-2


def test_the_grid_finds_the_safe_set():
    case, solution = on_a_grid("braking")
    t, x = case.problem.sample_times(4000), case.problem.sample_start(4000)
    found, true = solution.value(t, x), case.value(t, x)
    assert relative(found, true) < 2e-2
    assert ((found < 0) != (true < 0)).sum() < 0.02 * (true < 0).sum()
    # The clearance of a cart that heads for the middle is least now.
    assert solution.adversary_stops(0, [[0.8, -0.5], [0.5, 0.8]]).tolist() == [True, False]
    assert solution.adversary_action(0, [0.5, 0.8]) == pytest.approx([0.3])
    assert not solution.stops(t, x).any()


def test_the_seller_cancels_at_the_strike_and_paths_do_not_step_over_it():
    case, solution = on_a_grid("cancellable")
    x = [[60.0], [90.0], [100.0], [110.0]]
    assert solution.stops(0, x).tolist() == [True, False, False, False]
    assert solution.adversary_stops(0, x).tolist() == [False, False, True, False]

    sample = md.paths(solution, 2000, x=[110.0], until=10.0, steps=100)
    has_ended = sample.end_time < 10
    assert sample.x[has_ended, -1] == pytest.approx(100, abs=0.01)
    to_come = ~has_ended * math.exp(-0.5) * solution.value(0, sample.x[:, -1].clip(max=1e4))
    true = float(case.value(0, torch.tensor([[110.0]])))
    assert (sample.total + to_come).mean() == pytest.approx(true, rel=2e-2)


def test_a_policy_is_played_against_a_disturbance_of_ones_own():
    _, solution = on_a_grid("ambiguity")
    share = 2 / 3
    worst = md.paths(solution, 4, x=[1.0], steps=10)
    assert worst.action.shape == worst.adversary_action.shape == (4, 11, 1)
    assert worst.adversary_action[:, :-1] == pytest.approx(-2 * 0.2 * share, rel=1e-2)
    assert list(worst.to_pandas()) == ["x", "a", "w", "reward"]

    own = md.paths(solution, 4, x=[1.0], steps=10, disturbance=lambda t, x, a: -t[:, None] * a / 20)
    assert own.adversary_action == pytest.approx(-own.t[:, None] * own.action / 20, abs=1e-5)
    calm = md.evaluation.simulate(solution, [1.0], paths=256, steps=200, disturbance=0.0)
    growth = 0.02 + 0.08 * share - (0.2 * share) ** 2 / 2
    assert calm.mean == pytest.approx(10 * growth, rel=1e-2)


def test_against_ones_own_disturbance_the_adversary_never_stops_and_keeps_to_its_set():
    _, solution = on_a_grid("braking")
    assert md.paths(solution, 1, x=[0.8, -0.5], steps=20).end_time == 0
    assert md.paths(solution, 1, x=[0.8, -0.5], steps=20, disturbance=0.1).end_time == 2
    with pytest.raises(md.InputError, match="expected actions in the adversary's set"):
        md.paths(solution, 1, steps=2, disturbance=0.5)
    with pytest.raises(md.InputError, match=r"disturbance\(t, x, a\): it raised TypeError"):
        md.paths(solution, 1, steps=2, disturbance=lambda t, x: x)


def test_the_law_is_that_under_the_worst_disturbance():
    _, solution = on_a_grid("ambiguity")
    law = md.distribution(solution, 1.0)
    drift = 0.02 + 2 / 3 * (0.08 - 0.2**2 * 2 * 2 / 3)
    assert law.mean == pytest.approx([1.1 * math.exp(drift)], rel=5e-3)


def test_the_semi_lagrangian_scheme_refuses_noise():
    with pytest.raises(md.InputError, match="semi_lagrangian cannot take noise"):
        md.solve(games.ambiguity().problem, "fdm", scheme="semi_lagrangian")


def shaken():
    """H∞ control with jumps, and with a date on which the state grows by a fifth."""
    size = torch.distributions.Normal(0.0, 0.4)
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Space(1),
        adversary=md.Adversary(md.actions.Space(1)),
        horizon=1.0,
        drift=lambda t, x, a, w: a + w,
        diffusion=0.3,
        jumps=[
            md.Jump(1.5, lambda t, x, a, w, z: x + z[:, None], size),
            md.Jump(at=[0.5], to=lambda t, x: 1.2 * x),
        ],
        running_cost=lambda t, x, a, w: x**2 + a**2 - 4 * w**2,
        terminal_cost=lambda x: x**2,
        start=between([-1.0], [1.0]),
    )

    def half_of_the_way(first):
        def rates(_, y):
            return 1 - 0.75 * y[0] ** 2, (0.3**2 + 1.5 * 0.4**2) * y[0]

        return solve_ivp(rates, (0, 0.5), first, rtol=1e-10).y[:, -1]

    curvature, constant = half_of_the_way(half_of_the_way([1, 0]) * [1.2**2, 1])
    x = np.linspace(-1, 1, 9)[:, None]
    return problem, x, curvature * x[:, 0] ** 2 + constant


def callable_put(stop_times=None, penalty=6.0, rate=0.06, sigma=0.4, steps=1600):
    """A put that its seller may cancel, by a trinomial tree that has a node at the strike."""
    dt = 1 / steps
    spacing = sigma * math.sqrt(3 * dt)
    spots = 100 * np.exp(spacing * np.arange(-150, 151))
    tilt = (rate - sigma**2 / 2) * dt / (2 * spacing)
    values = payoff = (100 - spots).clip(0)
    for step in reversed(range(steps)):
        held = np.convolve(np.pad(values, 1, "edge"), [1 / 6 + tilt, 2 / 3, 1 / 6 - tilt], "valid")
        may_exercise = stop_times is None or step / steps in stop_times
        values = (math.exp(-rate * dt) * held).clip(payoff * may_exercise, payoff + penalty)
    problem = md.Problem(
        domain=prices(1),
        horizon=1.0,
        discount=rate,
        drift=lambda t, x: rate * x,
        diffusion=lambda t, x: sigma * x,
        stop_reward=lambda t, x: (100 - x).relu(),
        stop_times=stop_times,
        adversary=md.Adversary(stop_reward=lambda t, x: (100 - x).relu() + penalty),
        start=between([70.0], [130.0]),
    )
    return problem, spots[130:166:4, None], values[130:166:4]


def uncertain_volatility():
    """The adversary alone acts. Against a convex cost it takes the most noise."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        adversary=md.Adversary(md.actions.Box(0.2, 0.5)),
        horizon=1.0,
        diffusion=lambda t, x, w: w,
        terminal_cost=lambda x: x.cosh(),
        start=between([-1.0], [1.0]),
    )
    x = np.linspace(-1, 1, 9)[:, None]
    return problem, x, np.cosh(x[:, 0]) * math.exp(0.5**2 / 2)


COMBINED = {
    "jumps and a date": shaken,
    "both stop": callable_put,
    "stop times": lambda: callable_put(stop_times=[0.25, 0.5, 0.75, 1.0]),
    "no action of ones own": uncertain_volatility,
}


@slow
@pytest.mark.parametrize("name", COMBINED)
def test_the_grid_takes_a_game_with_the_other_terms(name):
    problem, x, true = COMBINED[name]()
    solution = md.solve(problem, "fdm", check=False)
    assert solution.value(0, x) == pytest.approx(true, rel=1e-3)


@slow
def test_networks_take_a_game_with_jumps_and_a_date():
    problem, x, true = shaken()
    solution = md.solve(problem, iterations=40, check=False)
    assert solution.value(0, x) == pytest.approx(true, rel=3e-3)


@slow
@pytest.mark.parametrize("name", ["ambiguity", "cancellable"])
def test_networks_solve_it_and_say_so(name):
    case = games.CASES[name]()
    solution = md.solve(case.problem)
    assert solution.verdict.ok and score(case, solution)["value"] < 1e-3


@slow
def test_the_martingale_critic_solves_robust_control():
    case = games.gusts(dim=4)
    solution = md.solve(case.problem, critic="martingale", iterations=40, check=False)
    errors = score(case, solution)
    assert errors["value"] < 3e-3 and errors["action"] < 1e-2


@slow
def test_a_safe_set_is_saved_exported_and_drawn():
    case, solution = on_a_grid("braking")
    t, x = (part.float() for part in case.problem.examples()[:2])
    solution.save("run")
    loaded = md.load("run", case.problem)
    assert torch.equal(loaded.value(t, x), solution.value(t, x))

    action, reply, stops = exported(loaded, ".pt2")(t, x)
    assert (action != solution.action(t, x)).double().mean() < 0.02
    assert (reply != solution.adversary_action(t, x)).double().mean() < 0.02
    assert (stops != solution.adversary_stops(t, x)).double().mean() < 0.02
    md.export(loaded, "grid.npz", points=5, times=2)
    assert {"action", "adversary_action", "adversary_stops"} < set(np.load("grid.npz"))

    figures = md.plot(loaded, time=0)
    assert {"policy", "adversary", "decision"} < set(figures)
    assert [text.get_text() for text in figures["value"].axes[0].legend_.texts] == ["V = 0"]


def test_the_adversary_comes_first_and_one_moves_freely_against_ones_own_disturbance():
    problem = md.Problem(
        domain=md.domains.Box(-2, 2, boundary="reflect"),
        adversary=md.Adversary(md.actions.Box(-0.1, 0.1), stop_cost=lambda t, x: x**2),
        horizon=math.inf,
        discount=1.0,
        drift=lambda t, x, w: w,
        diffusion=0.3,
        running_cost=lambda t, x, w: x**2,
        interventions=[md.Impulse(lambda t, x: 0 * x, cost=0.5)],
    )
    solution = md.solve(problem, "fdm", points=129, check=False)
    assert solution.value(0, [1.5]) == pytest.approx(1.5**2, rel=1e-3)
    assert solution.adversary_stops(0, [1.5]) and solution.moves_to(0, [1.5]) == [1.5]
    assert md.paths(solution, 1, x=[1.5], until=0.1, steps=2, disturbance=0.0).x[0, 0] == [0]
