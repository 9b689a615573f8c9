"""Traits are measured from the problem, frozen, and saved with a solution."""

import dataclasses

import pytest
import torch
from helpers import make_problem, solve

import mdtorch as md
from mdtorch.preparation import traits
from mdtorch.preparation.traits import equation_of


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "smooth, and convex in the action"),
        ({"terminal_cost": lambda x: x.abs().sum(1)}, "nonsmooth data"),
        ({"drift": lambda t, x, a: a.sin()}, "nonconvex"),
        ({"discount": lambda t, x, a: a.square().sum(1)}, "nonconvex"),
        ({"diffusion": 0.0}, "nonsmooth walls, degenerate boundary, degenerate axis"),
        ({"drift": lambda t, x, a: a + x.sign()}, "discontinuous coefficients, discontinuous"),
    ],
)
def test_each_feature_shows_as_its_own_trait(changes, words):
    assert str(equation_of(make_problem(**changes)).traits) == words


def test_a_utility_is_ill_conditioned_and_may_break_its_constraint():
    found = equation_of(md.problems.growth()).traits
    assert found.ill_conditioned and found.may_violate and not found.nonconvex


def test_sizes_are_those_of_the_coefficients():
    weights = torch.tensor([1.0, 4.0])
    problem = make_problem(
        drift=lambda t, x, a: 0 * a,
        running_cost=lambda t, x, a: a.square() @ weights.to(a),
        discount=lambda t, x, a: 0.3 + x[:, 0],
    )
    found = equation_of(problem).traits
    assert found.action_curvature.tolist() == pytest.approx([2, 8])
    assert found.crossing_rate == pytest.approx(2 * 0.7**2)
    assert found.discount == pytest.approx(0.3, abs=0.06)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.discount = 0.0


@pytest.mark.parametrize(
    "settings", [{"iterations": 2, "width": 4}, {"solver": "fdm", "points": 9, "steps": 2}]
)
def test_a_saved_solution_keeps_its_traits_and_measures_none(settings, monkeypatch):
    problem = make_problem(terminal_cost=lambda x: x.abs().sum(1))
    solve(problem, **settings).save("run")
    monkeypatch.delattr(traits, "measure_traits")
    loaded = md.load("run", problem=problem)
    assert str(loaded.equation.traits) == loaded.diagnostics["traits"] == "nonsmooth data"
