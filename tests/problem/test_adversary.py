"""What an adversary may be, and the games that are refused."""

import math

import pytest
import torch

import mdtorch as md
from mdtorch.problem import fingerprint

FREE = md.actions.Space(1)


def regulator(caution=2.0, **changes):
    arguments = {
        "domain": md.domains.Space(1),
        "actions": FREE,
        "adversary": md.Adversary(FREE),
        "horizon": 1.0,
        "drift": lambda t, x, a, w: a + w,
        "diffusion": 0.3,
        "running_cost": lambda t, x, a, w: x**2 + a**2 - caution**2 * w**2,
        "terminal_cost": lambda x: x**2,
        "start": [1.0],
    }
    return md.Problem(**arguments | changes)


SIZE = torch.distributions.Normal(0.0, 1.0)
BAD = {
    r"drift\(t, x, a, w\): it takes no w": {"drift": lambda t, x, a: a},
    "running_cost.*takes no w": {"running_cost": lambda t, x, a, weight=2.0: weight * a**2},
    "diffusion.*takes no w": {"diffusion": lambda t, x, a: a},
    r"jumps\[0\].to.*takes no w": {"jumps": [md.Jump(1.0, lambda t, x, a, z: x, SIZE)]},
    r"\(t, x, a, w, v\): it takes no w": {"recursive": True},
    "they cross": {"stop_cost": 1.0, "adversary": md.Adversary(FREE, lambda t, x: x**2)},
    "not both": {"adversary": md.Adversary(FREE, stop_reward=1.0)},
    r"write md.Adversary\(actions\)": {"adversary": FREE},
    "it can do nothing": {"adversary": md.Adversary()},
    "adversary.actions: expected a set": {"adversary": md.Adversary([-1, 1])},
    "mixes no Finite": {"actions": md.actions.Finite([-1, 1]), "tau": 0.1},
    "across the constraining side": {
        "domain": md.domains.Box(0, math.inf, boundary="constrain"),
        "diffusion": 0.0,
    },
    "has many solutions": {
        "adversary": md.Adversary(FREE, stop_cost=1.0),
        "horizon": math.inf,
        "terminal_cost": None,
    },
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(md.InputError, match=message):
        regulator(**BAD[message])


@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_the_learners_refuse_a_game(solver):
    with pytest.raises(md.InputError, match=f"adversary: {solver} cannot take a game"):
        md.solve(regulator(), solver)


@pytest.mark.parametrize("terminal_cost", [None, lambda x: x**2])
@pytest.mark.parametrize("sign", [0, 1])
def test_an_adversary_without_a_penalty_is_refused(terminal_cost, sign):
    def cost(t, x, a, w):
        return x**2 + a**2 + sign * w**2

    with pytest.raises(md.InputError, match="its gain has no bound"):
        md.solve(regulator(running_cost=cost, terminal_cost=terminal_cost))


@pytest.mark.parametrize("solver", ["galerkin", "fdm"])
def test_a_value_that_blows_up_is_refused_with_its_escape_time(solver):
    """P′ = 1 + 3P² from P = 1 escapes after (π/2 − π/3)/√3 = 0.302."""
    with pytest.raises(md.InputError, match=r"penalty is too weak.*horizon below 0\.30"):
        md.solve(regulator(caution=0.5), solver)


def test_a_weak_penalty_is_enough_if_the_costs_are_bounded():
    def cost(t, x, a, w):
        return 1 - x.cos() + a**2 - w**2 / 4

    problem = regulator(running_cost=cost, terminal_cost=lambda x: 1 - x.cos())
    solution = md.solve(problem, "fdm", points=65, steps=16, check=False)
    assert 1 < solution.value(0, [1.0]) < 4  # No path costs more than 2 + 2T.


def test_the_adversary_may_stop_just_before_the_end_and_its_cost_is_the_default():
    adversary = md.Adversary(FREE, stop_cost=lambda t, x: 1 + t + 0 * x[:, 0])
    x = torch.tensor([[1.0], [3.0]])
    assert regulator(adversary=adversary).terminal_cost(x).tolist() == [2, 9]
    assert regulator(adversary=adversary, terminal_cost=None).terminal_cost(x).tolist() == [2, 2]


@pytest.mark.parametrize(
    "other",
    [
        md.Adversary(md.actions.Finite([-1.0, 0.1, 1.0]), stop_cost=0.0),
        md.Adversary(md.actions.Finite([-1.0, 0.0, 1.0]), stop_cost=0.1),
        md.Adversary(md.actions.Finite([-1.0, 0.0, 1.0])),
        md.Adversary(md.actions.Box(-1, 1), stop_cost=0.0),
    ],
)
def test_another_adversary_is_another_problem(other):
    problem = regulator(adversary=md.Adversary(md.actions.Finite([-1.0, 0.0, 1.0]), stop_cost=0.0))
    saved = fingerprint.fingerprint(problem)
    assert not fingerprint.differences(problem, saved)
    assert fingerprint.differences(regulator(adversary=other), saved)


def test_a_claim_that_only_the_adversary_could_prevent_is_not_free():
    problem = regulator(
        domain=md.domains.Box(0, math.inf, boundary="constrain"),
        actions=md.actions.Box(0, 1),
        adversary=md.Adversary(md.actions.Box(0, 2)),
        drift=lambda t, x, a, w: a,
        diffusion=0.0,
        jumps=[md.Jump(lambda t, x, a, w: w, lambda t, x, a, w: x - 1)],
    )
    with pytest.raises(md.InputError, match="may cross a constraining side"):
        md.solve(problem)


def test_the_adversarys_action_does_not_take_a_name_that_is_in_use():
    assert regulator(state_names=["w"]).adversary_names == ["adversary w"]
