"""min over a of max over w of H, against a table of both actions."""

import pytest
import torch

import mdtorch as md
from mdtorch.actions import Ball, Box, Finite, Simplex
from mdtorch.equation import Derivatives
from mdtorch.preparation.traits import equation_of

LINE = Box(-1, 1)
THREE = Finite([-1.0, 0.2, 1.0])
# Both sets, the drift, the running cost, and whether H is a function of a plus one of w.
GAMES = {
    "sum": (LINE, LINE, lambda a, w: a + w / 2, lambda a, w: a**2, True),
    "bilinear": (LINE, LINE, lambda a, w: a + w, lambda a, w: a**2 - w**2 + 3 * a * w, False),
    "slip": (LINE, LINE, lambda a, w: a * (1 + w / 2), lambda a, w: a**2 / 2, False),
    "matching": (LINE, LINE, lambda a, w: a, lambda a, w: (a - w) ** 2, False),
    "matrix": (THREE, THREE, lambda a, w: a * w + a, lambda a, w: (a - w).sin(), False),
    "finite reply": (LINE, THREE, lambda a, w: a * w + a, lambda a, w: a**2 + w / 3, False),
    "finite action": (THREE, LINE, lambda a, w: a + w, lambda a, w: a * w - w**2, False),
    "ball": (LINE, Ball(1, 0.5), lambda a, w: a + w, lambda a, w: a.cosh(), True),
    "simplex": (LINE, Simplex(2), lambda a, w: a + w[:, :1], lambda a, w: a**2, True),
}


def table_of(actions):
    if isinstance(actions, Finite):
        return actions.points
    line = torch.linspace(0, 1, 401).double()[:, None]
    if isinstance(actions, Simplex):
        return torch.cat([line, 1 - line], 1)
    return torch.lerp(*actions.bounding_box(), line)


@pytest.mark.parametrize("name", GAMES)
def test_the_greedy_choice_is_the_saddle(name):
    own, opposed, drift, cost, is_separable = GAMES[name]
    problem = md.Problem(
        domain=md.domains.Box(-1, 1),
        actions=own,
        adversary=md.Adversary(opposed),
        horizon=1.0,
        drift=lambda t, x, a, w: drift(a, w),
        running_cost=lambda t, x, a, w: cost(a, w),
    )
    equation = equation_of(problem)
    assert equation.game.is_separable == is_separable

    slopes = torch.linspace(-3, 3, 14).double()[:, None]
    both = equation.greedy(0 * slopes[:, 0], 0 * slopes, Derivatives(slopes)).primal
    a, w = problem.actions.split(both)
    assert opposed.contains(w).all() if opposed is not THREE else torch.isin(w, THREE.points).all()

    def worst(a, slope):
        pairs = a.repeat_interleave(len(table_of(opposed)), 0), table_of(opposed).repeat(len(a), 1)
        return (slope * drift(*pairs) + cost(*pairs)).view(len(a), -1).amax(1)

    least = torch.stack([worst(table_of(own), slope).min() for slope in slopes])
    against_a_reply = torch.cat(
        [worst(one[None], slope) for one, slope in zip(a, slopes, strict=True)]
    )
    assert (against_a_reply < least + 1e-4).all()
    assert (slopes * drift(a, w) + cost(a, w))[:, 0] == pytest.approx(against_a_reply, abs=1e-4)


def test_small_steps_do_not_circle_a_bilinear_saddle():
    """Simultaneous steps on a·w would spiral out. Against the best reply, H is a²/2 − a/2."""
    problem = md.Problem(
        domain=md.domains.Box(-1, 1),
        actions=md.actions.Space(1),
        adversary=md.Adversary(md.actions.Space(1)),
        horizon=1.0,
        running_cost=lambda t, x, a, w: a * w - w**2 / 2 - a / 2,
    )
    t, x = torch.zeros(1).double(), torch.zeros(1, 1).double()
    hamiltonian = equation_of(problem).hamiltonian(t, x, Derivatives(x))
    choice = problem.actions.choose(torch.tensor([[3.0, -2.0]]).double())
    for _ in range(30):
        choice = md.updates.ExplicitStep(0.5)(hamiltonian, choice)
    assert choice.primal[0].tolist() == pytest.approx([0.5, 0.5], abs=1e-6)
