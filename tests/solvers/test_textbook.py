"""Controlled noise, reflection, periodic axes, constraints and averages, in every solver."""

import math
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from helpers import ROOT, Written, make_problem, metrics, relative, run, solve

import mdtorch as md
from benchmarks.field import models
from benchmarks.field.case import Textbook, score
from mdtorch.grid.stencil import Stencil
from mdtorch.grid.truncated import grid_over
from mdtorch.outputs.figures import overview
from mdtorch.problems.growth import growth_value
from mdtorch.problems.queues import queues_average, queues_value

matplotlib.use("agg")
SMALL = {"iterations": 40, "batch_size": 600, "width": 12}


@pytest.fixture(autouse=True)
def few_paths(monkeypatch):
    monkeypatch.setattr("mdtorch.preparation.truncation.PATHS", 64)


def example(name, **settings):
    solution = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**SMALL | settings)
    assert Path(f"{name}.png").stat().st_size > 5000
    assert solution.verdict is None or solution.verdict.ok
    solution.save("saved")
    t, x = solution.problem.examples()[:2]
    again = md.load("saved", problem=solution.problem)
    assert torch.equal(again.value(t, x), solution.value(t, x))
    assert torch.equal(again.action(t, x), solution.action(t, x))
    return solution


@pytest.mark.slow
def test_the_portfolio_example():
    solution = example("portfolio", check=False)
    grid = solve(solution.problem, "fdm", points=129, steps=16)
    distance = md.evaluation.compare(solution, grid)
    assert distance["value"] < 1e-3 and distance["action"] < 2e-2
    costs = md.evaluation.simulate(solution, [100.0], paths=256, steps=20)
    assert costs.mean == pytest.approx(solution.value(0, [100.0]), rel=2e-3)


@pytest.mark.slow
def test_the_growth_example():
    solution = example("growth", check=False)
    case = Textbook(solution.problem, growth_value(0.5, 0.3, 0.05, 4, 0.01), models.growth().action)
    assert max(score(case, solution).values()) < 1e-3
    (curve,) = overview(solution)["policy"].axes[0].lines
    capital, consumption = curve.get_data()
    assert relative(consumption, 0.375 * capital**0.3) < 1e-2


@pytest.mark.slow
def test_the_server_example():
    solution = example("server")
    errors = md.evaluation.errors(solution, queues_value(1, 2, 10))
    assert errors["value"] < 1e-2 and errors["regret"] < 1e-3
    assert solution.average == pytest.approx(queues_average(1, 2, 10), rel=1e-3)
    simulated = md.evaluation.simulate(solution, paths=256, steps=200)
    assert simulated.mean == pytest.approx(solution.average, rel=0.1)


@pytest.mark.slow
def test_the_pendulum_example():
    solution = example("pendulum", iterations=60, width=16, batch_size=1000)
    grid = solve(solution.problem, "fdm", points=81, steps=32)
    assert md.evaluation.compare(solution, grid)["value"] < 2e-2
    for found in (solution, grid):
        here, turned = found.value(0, [[3.0, 1.0], [3.0 - 4 * math.pi, 1.0]])
        assert here == pytest.approx(turned, rel=1e-5)


def ring():
    """V = cos x on a circle, with a wind, at an average of 1."""
    problem = md.Problem(
        domain=md.domains.Box([0], [2 * math.pi], boundary="periodic"),
        actions=md.actions.Space(1),
        horizon=math.inf,
        average=True,
        drift=lambda t, x, a: a + 0.7,
        diffusion=0.5,
        running_cost=lambda t, x, a: ((a**2 + x.sin() ** 2) / 2 + 0.7 * x.sin() + x.cos() / 8 + 1)[
            :, 0
        ],
    )
    return Textbook(problem, lambda t, x: x[:, 0].cos(), lambda t, x: x.sin(), average=1.0)


def reflecting_disc():
    """V = x₁(3 − |x|²), which has no slope across the unit circle."""

    def value(t, x):
        return x[:, 0] * (3 - x.square().sum(1))

    def push(t, x):
        return torch.stack([3 * x[:, 0] ** 2 + x[:, 1] ** 2 - 3, 2 * x.prod(1)], 1)

    problem = md.Problem(
        domain=md.domains.Ball(2, 1.0, boundary="reflect"),
        actions=md.actions.Ball(2, 5.0),
        horizon=math.inf,
        discount=1.0,
        drift=lambda t, x, a: a,
        diffusion=1.0,
        running_cost=lambda t, x, a: (
            (a**2 + push(t, x) ** 2).sum(1) / 2 + 4 * x[:, 0] + value(t, x)
        ),
    )
    return Textbook(problem, value, push)


def steered_noise():
    """V = |x|² + x₁x₂ at all times, where the action turns one noise between the two axes."""

    def value(t, x):
        return x.square().sum(1) + x.prod(1)

    problem = make_problem(
        domain=md.domains.Box([-1, -1], [1, 1]),
        actions=md.actions.Box([-2], [2]),
        drift=lambda t, x, a: 0 * x,
        diffusion=lambda t, x, a: torch.stack([a, 1 + 0 * a], 1),
        running_cost=lambda t, x, a: 0 * t - 0.75,
        terminal_cost=lambda x: value(0, x),
    )
    return Textbook(problem, value, lambda t, x: 0 * x[:, :1] - 0.5)


def grid(points, steps=None):
    return {"solver": "fdm", "points": points, "steps": steps}


@pytest.mark.parametrize(
    ("case", "settings", "bound"),
    [
        (models.merton, grid(129, 8), 1e-3),
        (lambda: models.butterfly(md.actions.Finite([0.15, 0.25]), 401), grid(257, 32), 5e-3),
        (models.borrowing, grid(513), 1e-3),
        (lambda: models.saving(aversion=8.0, unit=1e6, sigma=0.02), grid(2049), 1e-2),
        (models.fishery, grid(513), 1e-3),
        (lambda: models.queues(1), grid(1025), 1e-2),
        (ring, grid(65), 1e-3),
        (ring, {**grid(257), "iterations": 8}, 1e-2),
        (ring, SMALL, 1e-3),
        (reflecting_disc, grid(65), 3e-2),
        (reflecting_disc, SMALL, 1e-2),
        (steered_noise, grid(17, 4), 1e-2),
    ],
)
@pytest.mark.slow
def test_known_answers(case, settings, bound):
    case = case()
    errors = score(case, solve(case.problem, **settings), n=1000)
    assert max(errors.values()) < bound, errors


@pytest.mark.slow
def test_a_long_run_average_in_more_dimensions():
    case = models.queues(5)
    sizes = {"iterations": 50, "batch_size": 2400, "width": 10}
    errors = score(case, solve(case.problem, critic="martingale", **sizes))
    assert errors["average"] < 1e-2 and errors["value"] < 5e-2, errors


@pytest.mark.parametrize(
    "domain",
    [
        md.domains.Box([0, 0, 0], [1, 2, 1], [("reflect", "exit"), "periodic", "reflect"]),
        md.domains.Ball(3, 1.0, boundary="reflect"),
    ],
)
def test_the_scheme_is_monotone_at_every_kind_of_side(domain):
    nodes = grid_over(domain, 9, margin=1.0)
    n = len(nodes.nodes)
    stencil = Stencil(nodes, torch.randn(n, 3, 4).double(), fitted=True)
    ones = torch.ones(len(stencil.arms.cut_rows)).double() * domain.absorbs
    moves, right, _ = stencil.system(
        50 * torch.randn(n, 3).double(), 1.0, torch.ones(n).double(), ones
    )
    assert moves.min() >= 0
    np.testing.assert_allclose(moves.sum(1) + right.numpy(), 1)  # V = 1 solves it


def tank():
    """Water flows in at a rate of 1, and none may spill or be overdrawn."""
    return make_problem(
        domain=md.domains.Box([0], [1], boundary="constrain"),
        actions=md.actions.Box([0], [3]),
        drift=lambda t, x, a: 1 - a,
        diffusion=0.0,
        running_cost=lambda t, x, a: (a[:, 0] - 4 * t) ** 2,
        terminal_cost=lambda x: 0 * x[:, 0],
    )


@pytest.mark.parametrize(
    "settings",
    [grid(33, 8), {"solver": "td", "transitions": 2000, "iterations": 3, "batch_size": 200}],
)
@pytest.mark.slow
def test_no_policy_points_out_of_a_constraint(settings):
    solution = solve(tank(), **settings)
    t, policies = torch.linspace(0, 1, 50), [solution.action]
    if solution.kind == "fdm":
        assert solution.action(0.9, [0.5])[0] > 2
        md.export(solution, "policy.pt2")
        policies.append(torch.export.load("policy.pt2").module())
    for policy in policies:
        empty, full = (policy(t, torch.full((50, 1), level)) for level in (0.0, 1.0))
        assert empty.max() <= 1 <= full.min()


@pytest.mark.parametrize("fault", [0.0, 0.05])
@pytest.mark.parametrize("name", ["saving", "fishery"])
def test_the_verdict_over_decades(name, fault):
    """Of a V that is too large by some share, and the policy that is greedy for it."""
    case = getattr(models, name)()
    low, high = torch.tensor([[0.01], [20.0]]).double()
    solution = Written(
        case.problem.around([low, high, low / 10, high / 10]),
        lambda t, x: -(1 + fault) * case.value(t, x),
        lambda gradient: (-gradient) ** -0.5 if name == "saving" else (2 * gradient) ** -2,
    )
    solution.ergodic_cost = lambda: -(1 + fault) * (case.average or 0)
    verdict = md.evaluation.check(solution)
    assert verdict.ok == (not fault)
    assert verdict.value < 1e-4 or fault


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "td", "transitions": 60_000, "iterations": 40, "batch_size": 1500},
        {"solver": "tabular", "transitions": 200_000, "batch_size": 2000, "bins": 15},
    ],
)
def test_the_learners_go_round_a_circle(settings):
    problem = make_problem(
        domain=md.domains.Box([0], [2 * math.pi], boundary="periodic"),
        actions=md.actions.Finite([-3.0, 3.0]),
        diffusion=lambda t, x, a: 0.1 * a[..., None],
        running_cost=lambda t, x, a: (x[:, 0] - 0.5).cos().neg(),
        terminal_cost=lambda x: 0 * x[:, 0],
    )
    solution = solve(problem, dt=0.1, **settings)
    assert solution.action(0, [[5.8], [1.8]]).tolist() == [[3], [-3]]


@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_the_learners_refuse_an_average(solver):
    problem = make_problem(
        domain=md.domains.Ball(1, 1.0, boundary="reflect"),
        actions=md.actions.Finite([-1.0, 1.0]),
        horizon=math.inf,
        average=True,
        terminal_cost=None,
    )
    with pytest.raises(md.InputError, match=f"average: {solver} cannot take a long-run average"):
        solve(problem, solver)


@pytest.mark.slow
def test_a_comparison_of_averages_on_the_command_line():
    sizes = ["solver=fdm", "solver.points=513", "+experiment.other.points=257"]
    result = run("problem=queues", "experiment=compare", *sizes, "logger=csv", "hydra.run.dir=run")
    assert "agrees with the average" in result.stdout
    found = metrics("run")
    assert found["average"] == pytest.approx(queues_average(1, 2, 10), rel=2e-3)
    assert 0 < found["distance/average"] < 1e-2
