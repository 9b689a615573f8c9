import math

import pytest
import torch
from helpers import make_problem, relative, solve

import mdtorch as md
from mdtorch.preparation.start import simulator_for
from mdtorch.simulation.episodes import Outcome, Simulator
from mdtorch.simulation.experience import episode_costs

SMALL = {"transitions": 120_000, "iterations": 45, "batch_size": 4000, "width": 10}


class Corridor(Simulator):
    """It has transitions and nothing else. Each step left costs 1, and ending at x costs 4|x|."""

    def __init__(self):
        super().__init__(
            md.domains.Box([-3.5], [3.5]), md.actions.Finite([-1, 0, 1]), steps=3, dt=1
        )

    def reset(self, episodes):
        return torch.randint(-2, 3, (episodes, 1)).float()

    def step(self, running, t, x, action):
        after = (x + action[:, None] - 1).clamp(-3, 3)
        never = torch.zeros(len(x), dtype=torch.bool)
        return Outcome((action == 0) + (t == 2) * 4 * after[:, 0].abs(), after, never, never)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "settings"),
    [("td", {"iterations": 140, "batch_size": 1500}), ("tabular", {"bins": 7, "batch_size": 500})],
)
def test_transitions_are_all_that_a_learner_needs(solver, settings):
    corridor = Corridor()
    assert not any(
        hasattr(corridor, name) for name in ("drift", "diffusion", "running_cost", "terminal_cost")
    )
    solution = solve(corridor, solver, transitions=30_000, **settings)
    starts = [[-2], [-1], [0], [1], [2]]
    assert solution.value(0, starts).tolist() == pytest.approx([0, 0, 0, 1, 2], abs=0.1)
    assert solution.action(2, starts[1:4]).tolist() == [[1], [0], [-1]]
    assert solution.history[-1]["transitions"] == 30_000


def line(**changes):
    defaults = {
        "domain": md.domains.Box([-6], [6]),
        "actions": md.actions.Box([-2], [2]),
        "diffusion": 1.0,
        "terminal_cost": lambda x: x[:, 0] ** 2,
        "start": lambda n: 4 * torch.rand(n, 1) - 2,
    }
    return make_problem(**{**defaults, **changes})


X = torch.linspace(-1.5, 1.5, 31)[:, None]


@pytest.mark.slow
def test_noise_does_not_bias_the_critic():
    """Here the noise in a TD error is ten times what an action changes."""
    problem = line()
    learned = solve(problem, "td", dt=0.1, iterations=70, batch_size=40_000, width=6, depth=2)
    truth = solve(problem, "fdm", points=201, steps=40)
    for t in (0.0, 0.5):
        assert relative(learned.value(t, X), truth.value(t, X)) < 0.06
        assert relative(learned.action(t, X), truth.action(t, X)) < 0.2


@pytest.mark.slow
def test_an_advantage_that_is_not_quadratic():
    """Actions cost least near ±1 and most at 0, so no parabola can find the best one."""
    problem = line(
        diffusion=0.3,
        running_cost=lambda t, x, a: (a[:, 0] ** 2 - 1) ** 2,
        terminal_cost=lambda x: x[:, 0],
        horizon=0.5,
    )
    a = torch.linspace(-2, 2, 4001)
    best = a[((a**2 - 1) ** 2 + a).argmin()]
    solution = solve(problem, "td", dt=0.1, **SMALL)
    assert solution.action(0.2, X).numpy() == pytest.approx(float(best), abs=0.06)


@pytest.mark.parametrize(
    ("solver", "settings"),
    [("td", SMALL), ("tabular", {"transitions": 200_000, "bins": 1, "batch_size": 2000})],
)
def test_penalty_reference_policy_and_discount(solver, settings):
    costs, prior, tau = torch.tensor([0.0, 1.0, 2.0]), torch.tensor([0.2, 0.3, 0.5]), 0.8
    problem = line(
        actions=md.actions.Finite([0.0, 1.0, 2.0]),
        drift=lambda t, x, a: 0 * a,
        diffusion=0.1,
        running_cost=lambda t, x, a: a[:, 0],
        terminal_cost=lambda x: 0 * x[:, 0],
        tau=tau,
        reference_policy=prior,
        discount=0.5,
    )
    solution, weights = solve(problem, solver, dt=0.25, **settings), prior * (-costs / tau).exp()
    assert solution.probabilities(0, [0.0]).tolist() == pytest.approx(
        (weights / weights.sum()).tolist(), abs=0.02
    )
    value = -tau * weights.sum().log() * sum(0.25 * math.exp(-0.125 * k) for k in range(4))
    assert solution.value(0, [0.0]) == pytest.approx(float(value), rel=0.03)


@pytest.mark.slow
def test_it_learns_to_avoid_a_costly_exit():
    """Doing nothing leaves one time in three, which costs over 3. Seeds give 0.09 to 0.13."""
    problem = line(
        domain=md.domains.Box([-1], [1]),
        diffusion=0.5,
        running_cost=lambda t, x, a: 0.05 * a[:, 0] ** 2,
        terminal_cost=lambda x: 0 * x[:, 0],
        exit_cost=lambda t, x: 10 + 0 * t,
        start=[0.7],
    )
    solution = solve(problem, "td", dt=0.1, **SMALL)
    assert episode_costs(simulator_for(problem, 0.1), solution.choice_at, 20_000).mean() < 0.2


def test_the_papers_rule_is_its_algorithm_as_printed():
    from mdtorch.simulation.episodes import Experience
    from mdtorch.solvers.tabular.settings import Settings
    from mdtorch.solvers.tabular.tables import Cells, Learner

    simulator = simulator_for(line(actions=md.actions.Finite([0.0, 1.0])), dt=0.5)
    learner = Learner(
        simulator,
        Cells(simulator, 1, 2),
        Settings(rule="paper", alpha=0.1, eta=2.0, gamma=0.9, polyak=0.5),
    )
    learner.targets[1] = 10.0
    one = [0.0], [[0.0]], [1], [3.0], [0.5], [[0.0]], [False]
    learner.update(Experience(*map(torch.tensor, one)), progress=0)
    error = -3 - 0.9 * 10
    assert learner.values[0] == pytest.approx(-0.1 * error)
    assert learner.advantages[0].tolist() == pytest.approx([0, -0.1 * error * 0.5])
    assert learner.duals[0].tolist() == pytest.approx([0, 2 * 0.1 * error * 0.5])
    assert learner.targets.tolist() == pytest.approx([0.6, 5])


@pytest.mark.parametrize(
    ("problem", "solver", "settings", "words"),
    [
        (md.problems.disc(), "tabular", {}, "Finite.*solver=td"),
        (md.problems.zhou_lqr(2), "td", {}, "horizon"),
        (md.problems.disc(), "td", {"dt": 0.3}, "whole number"),
        (md.problems.disc_finite(), "tabular", {"bins": 5000}, "GB"),
        (Corridor(), "galerkin", {}, "td or tabular"),
        (Corridor(), "td", {"dt": 0.5}, "has its own"),
    ],
)
def test_refusals(problem, solver, settings, words):
    with pytest.raises(md.InputError, match=words):
        solve(problem, solver, **settings)


@pytest.mark.slow
def test_under_weak_noise_the_value_is_that_of_the_policy_and_not_of_its_exploring():
    """The actor's mixture would make it twice as large."""
    problem = make_problem(
        domain=md.domains.Box(-5, 5),
        actions=md.actions.Finite(torch.linspace(-10, 10, 41)),
        diffusion=0.1,
        running_cost=lambda t, x, a: 0.01 * a**2,
        terminal_cost=lambda x: 2 * x**2,
        start=lambda n: 6 * torch.rand(n, 1) - 3,
    )
    solution = solve(problem, "td", dt=0.125, **SMALL | {"iterations": 60, "batch_size": 3000})
    paths = md.paths(solution, 4000)
    assert solution.value(0, paths.x[:, 0]).mean() == pytest.approx(paths.total.mean(), rel=0.3)
