"""The paper's theorems, on a grid with a small step."""

import pytest
import torch
from helpers import make_problem, solve

import mdtorch as md
from mdtorch import api
from mdtorch.simulation import time_grid, walk
from mdtorch.solvers import registry
from mdtorch.training import Context, Monitor

GRID = {"points": 61, "steps": 10}
X = torch.linspace(-0.9, 0.9, 19).double()[:, None]


def line(tau, actions=None):
    return make_problem(
        domain=md.domains.Box([-1], [1]),
        actions=actions or md.actions.Ball(1, 0.5),
        running_cost=lambda t, x, a: 0.1 * a[:, 0] ** 2,
        tau=tau,
    )


def gaps(problem, eta, iterations):
    """V − V* at t = 0 after each mirror step."""
    values = []

    class Recorder(Monitor):
        def report(self, step, total, metrics, snapshot=None):
            values.append(api.from_record(snapshot(), problem).value(0, X))

    context = Context(monitor=Recorder())
    settings = {**GRID, "update": "mirror_descent", "eta": eta, "iterations": iterations}
    registry.prepare(problem, "fdm", settings, context).solve(context)
    return torch.stack(values) - solve(problem, "fdm", **GRID, iterations=15).value(0, X)


@pytest.mark.slow
def test_without_a_penalty_the_value_falls_and_the_gap_is_of_order_one_over_s():
    gap = gaps(line(0.0), eta=1.0, iterations=160)
    assert (gap.diff(dim=0) < 1e-7).all()
    scaled = (gap.mean(1) * torch.arange(1, 161)).tolist()
    assert scaled[159] == pytest.approx(scaled[79], rel=0.15)


@pytest.mark.parametrize("actions", [None, md.actions.Finite([-0.5, 0.0, 0.5])])
@pytest.mark.slow
def test_with_a_penalty_the_gap_falls_at_least_like_exp_minus_tau_s(actions):
    tau, eta = 0.2, 0.25
    gap = gaps(line(tau, actions), eta, iterations=50)
    assert (gap.diff(dim=0) < 1e-7).all()
    guaranteed = gap[0].mean() * torch.exp(-tau * eta * torch.arange(50))
    assert (gap.mean(1) <= guaranteed * 1.001).all()
    assert gap[-1].mean() > 0


def test_performance_difference():
    """V^u − V^w = E^u ∫ H(∇V^w, u) − H(∇V^w, w) dt."""
    problem = line(0.1)
    u, w = (
        solve(problem, "fdm", points=101, steps=100, update="mirror_descent", eta=1.0, iterations=k)
        for k in (1, 8)
    )
    x, total = torch.full((4000, 1), 0.5).double(), 0.0
    for step in walk(u.equation, u.choice_at, x, time_grid(u.equation, torch.zeros(1), 100)):
        hamiltonian = u.equation.hamiltonian(step.t, step.x, w)
        total += step.duration @ (
            hamiltonian(step.choice) - hamiltonian(w.choice_at(step.t, step.x))
        )
    assert total / 4000 == pytest.approx(u.value(0, [0.5]) - w.value(0, [0.5]), rel=0.05)
