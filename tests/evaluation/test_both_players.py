"""The verdict on games whose players are written by hand, so that each one's loss is known."""

import pytest
import torch
from helpers import Written

import mdtorch as md
from benchmarks.field import games
from mdtorch.preparation.traits import equation_of


def tug_of_war(a, w):
    """Constant actions with their true cost, where the saddle is a = −1/2 and w = 1/4."""
    problem = md.Problem(
        domain=md.domains.Space(1),
        actions=md.actions.Box(-1, 1),
        adversary=md.Adversary(md.actions.Box(-1, 1)),
        horizon=1.0,
        drift=lambda t, x, a, w: a + w,
        diffusion=0.2,
        running_cost=lambda t, x, a, w: a**2 - 2 * w**2,
        terminal_cost=lambda x: x,
        start=[3.0],
    )
    rate = a + w + a**2 - 2 * w**2
    return Written(
        problem, lambda t, x: x[:, 0] + rate * (1 - t), lambda p: 0 * p + p.new_tensor([a, w])
    )


def test_the_saddle_is_ok():
    verdict = md.evaluation.check(tug_of_war(-0.5, 0.25))
    assert verdict.ok and verdict.value < 1e-6
    assert "against a best reply" in verdict.reason


@pytest.mark.parametrize(("a", "w"), [(-0.5, -0.05), (-0.1, 0.25), (-0.5 + 0.18**0.5, -0.05)])
def test_each_players_loss_counts_even_where_the_two_cancel_in_the_cost(a, w):
    solution = tug_of_war(a, w)
    size = 3 - 1 / 8  # the game's value
    lost, unused = (a + 0.5) ** 2 / size, 2 * (w - 0.25) ** 2 / size
    verdict = md.evaluation.check(solution)
    assert not verdict.ok
    assert verdict.regret == pytest.approx(lost + unused, rel=0.05)
    assert verdict.unused == pytest.approx(unused, rel=0.05, abs=1e-6)

    def exact(t, x):
        return x[:, 0] - (1 - t) / 8

    regret = md.evaluation.errors(solution, exact)["regret"]
    assert regret == pytest.approx(lost + unused, rel=0.05)


def test_a_seller_who_never_cancels_is_found_out():
    """The American put's V solves the game's equation wherever the seller waits."""
    problem = games.cancellable().problem
    edge = 100 / 1.9  # for the power −2r/σ² = −1/0.9

    def american(t, x):
        held = (100 - edge) * (x[:, 0] / edge) ** (-1 / 0.9)
        return -torch.where(x[:, 0] < edge, 100 - x[:, 0], held)

    truncated = md.solve(problem, "fdm", points=65, check=False).problem
    written = Written(truncated, american, lambda p: 1 + 0 * p)
    assert not md.evaluation.check(written).ok


def test_the_tip_of_a_cone_is_found_in_many_dimensions():
    """With it built in, |x| − (T − t)/2 would leave no residual, though it is negative near 0."""
    traits = equation_of(games.pursuit(6).problem).traits
    assert traits.nonsmooth_data


@pytest.mark.slow
def test_a_safe_set_that_is_too_large_is_not_ok():
    case = games.braking()
    calm = games.braking(gust=1e-9)
    truncated = md.solve(case.problem, "fdm", points=17, check=False).problem

    def policy(gradient):
        push = gradient[:, 1:].sign()
        return torch.cat([-push, 0 * push], 1)

    assert not md.evaluation.check(Written(truncated, lambda t, x: -calm.value(t, x), policy)).ok
