"""Stops, impulses and pushes as they are written, and what is refused."""

import math

import pytest
import torch

import mdtorch as md

UP = md.actions.Box(0, math.inf)
REGIMES = md.domains.Product(md.domains.Space(1), md.domains.Discrete([0, 1, 2]))


def make(*interventions, **changes):
    usual = {"domain": md.domains.Space(1), "horizon": math.inf, "discount": 0.1, "start": [0.5]}
    usual |= {"diffusion": 1.0, "running_cost": lambda t, x: x[:, 0] ** 2}
    return md.Problem(**usual | changes, interventions=interventions)


def order(cost, sign=1, sizes=UP):
    return md.Impulse(lambda t, x, z: x + sign * z, cost=lambda t, x, z: cost(z), sizes=sizes)


def next_regime(cost):
    return md.Impulse(lambda t, x: torch.stack([x[:, 0], (x[:, 1] + 1) % 3], 1), cost=cost)


IN_REGIMES = {"domain": REGIMES, "start": [0.5, 0.0]}
FLOOR = {"domain": md.domains.Box(0, math.inf, boundary="constrain")}
MIRROR = {"domain": md.domains.Box(0, math.inf, boundary="reflect")}
REFUSED = {
    "pushes": ([md.Push([1], cost=1), md.Push([-2], cost=-2.1)], {}, "in a circle"),
    "a push and a reflection": ([md.Push([-1], cost=-1)], MIRROR, "reflecting side.*circle"),
    "impulses": ([order(lambda z: 0.1 + z), order(lambda z: 0.1 - 2 * z, -1)], {}, "in a circle"),
    "an impulse and a push": ([order(lambda z: 0.1 + z), md.Push([-1], cost=-2)], {}, "circle"),
    "three switches": ([next_regime(lambda t, x: 0.9 - x[:, 1])], IN_REGIMES, "in a circle"),
    "a negative fee": ([order(lambda z: z - 1)], {}, "in a circle"),
    "no fee": ([order(lambda z: z)], {}, "no fixed cost.*md.Push"),
    "no fee either way": ([order(abs, sizes=md.actions.Space(1))], {}, "no fixed cost.*md.Push"),
    "no cost": ([md.Impulse(lambda t, x: x + 1)], {}, "no fixed cost.*md.Push"),
    "an average": ([], {"stop_cost": 1, "average": True, "discount": 0}, "average: .* stop_cost"),
    "a cost and a reward": ([md.Push([1], reward=1)], {}, r"interventions\[0\].reward: expected"),
    "no direction": ([md.Push([0], cost=1)], {}, "direction: it is zero"),
    "a short direction": ([md.Push([1], cost=1)], IN_REGIMES, r"direction: .* shape \(2,\)"),
    "a discrete push": ([md.Push([0, 1], cost=1)], IN_REGIMES, "Discrete axis"),
    "a stray": ([md.Jump(1, lambda t, x: x)], {}, "md.Impulse and md.Push"),
    "a list of sizes": ([order(abs, sizes=[1, 2])], {}, "sizes: expected a set"),
    "a push that points out": ([md.Push([-1], cost=1)], FLOOR, "noise crosses.*md.Push"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused(name):
    interventions, changes, message = REFUSED[name]
    with pytest.raises(md.InputError, match=message):
        make(*interventions, **changes)


def test_circles_that_cost_are_accepted():
    for interventions, changes in (
        ([md.Push([1], cost=1), md.Push([-2], cost=-1.9)], {}),
        ([order(lambda z: 0.1 * (z > 0) + z), order(lambda z: 0.1 - z, -1)], {}),
        ([next_regime(lambda t, x: 1.1 - x[:, 1])], IN_REGIMES),
        ([md.Push([1], cost=1), md.Push([-1], cost=-0.5)], FLOOR),
    ):
        assert make(*interventions, **changes).moves_at_will


def test_the_cost_of_stopping_is_the_default_at_the_end_and_bounds_any_other():
    t, x = torch.tensor([0.5, 0.5]), torch.tensor([[0.25], [1.0]])
    given = {"domain": md.domains.Box(0, 1), "horizon": 2.0, "stop_cost": lambda t, x: t * x[:, 0]}
    assert make(**given).terminal_cost(x).tolist() == [0.5, 2.0]
    assert make(**given).exit_cost(t, x).tolist() == [0.125, 0.5]
    assert make(**given, terminal_cost=1).terminal_cost(x).tolist() == [0.5, 1.0]
    assert make(**given, exit_cost=0.25).exit_cost(t, x).tolist() == [0.125, 0.25]


@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_the_learners_refuse_them_by_name(solver):
    usual = {"actions": md.actions.Finite([0, 1]), "horizon": 1.0, "running_cost": 1}
    with pytest.raises(md.InputError, match="stop_cost: .* cannot take"):
        md.solve(make(stop_cost=0.5, **usual), solver)
    with pytest.raises(md.InputError, match="interventions: .* cannot take"):
        md.solve(make(md.Push([1], cost=1), **usual), solver)
