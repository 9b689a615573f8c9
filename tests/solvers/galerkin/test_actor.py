"""The Z network as the whole policy."""

import pytest
import torch
from helpers import QUICK, make_problem, manufactured, points, run, solve

import mdtorch as md


@pytest.mark.slow
def test_it_learns_the_policy():
    problem, exact = manufactured(dim=2)
    errors = md.evaluation.errors(solve(problem, policy="actor", **QUICK), exact)
    assert errors["action"] < 5e-2 and errors["value"] < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "tau"),
    [
        (md.actions.Simplex(2), 0.0),
        (md.actions.Box([-1, 0], [1, 2]), 0.1),
        (md.actions.Finite([[0.0, 1.0], [1.0, 0.0]]), 0.0),
    ],
)
def test_queries_and_exports_call_none_of_the_problems_functions(actions, tau):
    calls = []

    def noted(function):
        return lambda *arguments: calls.append(function) or function(*arguments)

    problem = make_problem(
        domain=md.domains.LevelSet(noted(lambda x: 1 - x.square().sum(1)), [-1, -1], [1, 1]),
        actions=actions,
        tau=tau,
        drift=noted(lambda t, x, a: a),
        running_cost=noted(lambda t, x, a: a.square().sum(1)),
        terminal_cost=noted(lambda x: x.square().sum(1)),
    )
    solve(problem, policy="actor", iterations=3, batch_size=200, width=5).save("saved")
    solution, (t, x) = md.load("saved", problem), (part.float() for part in points(problem, 50))
    md.export(solution, "policy.pt2")
    calls.clear()
    found = solution.action(t, x)
    assert not calls and actions.contains(found).all()
    exported = torch.export.load("policy.pt2").module()(t, x)
    torch.testing.assert_close(exported, found, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_the_rates_experiment(no_figures):
    solver = "solver.iterations=15 solver.batch_size=300 solver.width=8 evaluate=false logger=csv"
    study = "iterations=4 eta=0.5 points=65 steps=null paths=32"
    settings = [*solver.split(), *(f"experiment.{setting}" for setting in study.split())]
    result = run("problem=bounded_1d", "experiment=rates", *settings, "hydra.run.dir=run")
    assert result.returncode == 0, result.stderr
    with open("run/rates.csv") as table:
        rows = [line.strip().split(",") for line in table][1:]
    for name in ("networks", "grid"):
        gaps = [float(gap) for tau, on, _, gap in rows if (float(tau), on) == (0, name)]
        assert len(gaps) == 4 and 0 < gaps[-1] < gaps[0]


@pytest.mark.slow
def test_a_fixed_step_closes_the_gap_as_one_over_the_mirror_time():
    problem, exact = manufactured(dim=2)
    sizes = {"policy": "actor", "eta": 0.3, "batch_size": 400, "width": 10}
    early, late = (
        md.evaluation.errors(solve(problem, iterations=count, **sizes), exact)["regret"]
        for count in (10, 40)
    )
    assert late < early / 3
