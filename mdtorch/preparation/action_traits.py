"""What kind of function of the action H is, for a controller or for each player of a game."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.actions.pair import ADVERSARY, CONTROLLER, Pair
from mdtorch.equation.game import OtherAction, as_held, best_reply_by, player_of
from mdtorch.equation.heights import heights
from mdtorch.equation.player import Player
from mdtorch.equation.terms import terms_of
from mdtorch.equation.traits import ActionTraits, GameTraits
from mdtorch.preparation import regularity
from mdtorch.preparation.structure import any_value, find_structure
from mdtorch.problem import Problem
from mdtorch.problem.constraint import Constraint
from mdtorch.problem.side import Side
from mdtorch.support import dot, hessian_diagonal, seeded

UNEVEN = 30  # The ratio of a large curvature to a small one.
ROUNDING = 1e-5  # Of H's terms: a mixed difference that float32 can explain.


def action_traits(problem: Problem) -> ActionTraits:
    """Those of a problem that has one player."""
    traits = _without_structure(problem, keeps_constraints=problem.domain.constrains)
    return traits if traits.special_actions else replace(traits, structure=find_structure(problem))


@seeded(0)
def game_traits(problem: Problem) -> GameTraits:
    """Those of the adversary against any action, and of the controller against the best reply."""
    any_action = problem.actions.sample(1)
    opposed = _side(problem, ADVERSARY, any_action)
    adversary = _player(opposed, _without_structure(opposed, keeps_constraints=False), as_held)
    own = _side(problem, CONTROLLER, any_action)
    traits = _without_structure(own, keeps_constraints=problem.domain.constrains)
    if _is_separable(problem):
        return GameTraits(_player(own, traits, as_held).traits, adversary.traits, True)
    # H has a kink in the action wherever the best reply jumps from one bound to another.
    may_kink = opposed.actions.bounded and own.steers_smoothly
    traits = replace(traits, nonconvex=traits.nonconvex or may_kink)
    controller = _player(own, traits, best_reply_by(adversary))
    return GameTraits(controller.traits, adversary.traits, is_separable=False)


def of_both_players(problem: Problem, game: GameTraits) -> ActionTraits:
    """What the rest of a solver needs to know of the two actions as one."""
    own, opposed, _ = game
    return ActionTraits(
        structure=None,
        ill_conditioned=own.ill_conditioned or opposed.ill_conditioned,
        nonconvex=own.nonconvex or opposed.nonconvex,
        special_actions=[],
        may_violate=own.may_violate,
        action_curvature=_action_curvatures(problem, problem.running_cost)[1],
        action_cost=own.action_cost,
    )


def _side(problem: Problem, player: int, both: Tensor) -> Side:
    """One side, which knows whether it is its own action that moves the noise."""
    side = Side(problem, player, both)
    t, x, a = side.examples()
    side.controls_noise = not torch.equal(side.sigma(t, x, a), side.sigma(t, x, a.roll(1, 0)))
    return side


def _player(side: Side, traits: ActionTraits, other: OtherAction) -> Player:
    """The player of a side, with the structure that its H has against the `other` action."""
    terms = terms_of(side.whole)
    if not traits.special_actions:
        seen = player_of(side, terms, other, traits, math.inf).terms
        traits = replace(traits, structure=find_structure(side, seen))
    return player_of(side, terms, other, traits, math.inf)


def _is_separable(problem: Problem) -> bool:
    """Whether H(a, w) is a function of a plus one of w, whatever V is."""
    if any(jump.steered for jump in problem.jumps):
        return False
    assert isinstance(problem.actions, Pair)
    t, x, both = problem.examples()
    v = any_value(problem, x)
    a, w = problem.actions.split(both)
    corners = [torch.cat([a.roll(i, 0), w.roll(j, 0)], 1) for i in (0, 1) for j in (0, 1)]
    found = torch.stack([heights(terms_of(problem), t, x, v, corner) for corner in corners])
    mixed = found[0] - found[1] - found[2] + found[3]
    return not (mixed.abs() > ROUNDING * found.abs().sum(0)).any()


def _without_structure(problem: Problem, *, keeps_constraints: bool) -> ActionTraits:
    t, x, a = problem.examples()
    least, typical, most = _action_curvatures(problem, problem.running_cost)
    slow, _, fast = _action_curvatures(
        problem, lambda *at: sum((one.rate(*at) for one in problem.jumps), 0 * at[0])
    )
    uneven = bool(((most > UNEVEN * least) & (least > 0)).any())
    if problem.actions.bounded:
        ill_conditioned = keeps_constraints and uneven
    else:
        ill_conditioned = keeps_constraints or problem.controls_noise or uneven
    # A rate that is no quadratic dies away, and leaves H so flat that a secant would stop there.
    ill_conditioned |= bool(((fast > 1.1 * slow) & (slow > 0)).any())
    # Each look at H through a steered jump is dear, and Newton's method takes the fewest.
    ill_conditioned |= any(one.steered for one in problem.jumps) and not problem.domain.absorbs
    changes = problem.running_cost(t, x, a) - problem.running_cost(t, x, a.roll(1, 0))
    return ActionTraits(
        structure=None,
        ill_conditioned=ill_conditioned,
        nonconvex=not regularity.is_smooth_and_convex_in_the_action(problem, ill_conditioned),
        special_actions=regularity.jumps_in_the_action(problem).tolist(),
        may_violate=keeps_constraints and _may_violate(problem),
        action_curvature=typical,
        action_cost=float(changes.std()),
    )


def _action_curvatures(
    problem: Problem, term: Callable[..., Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """A low, the median and a high |∂²/∂aᵢ²| of a term, for each coordinate of the action."""
    size = problem.actions.size
    if isinstance(problem.actions, Finite):
        return torch.zeros(size), torch.zeros(size), torch.zeros(size)
    t, x, a = (part[: max(16, 2**23 // size**2)] for part in problem.examples())
    found = hessian_diagonal(lambda a: term(t, x, a), a).abs()
    least, most = found.nanquantile(found.new_tensor([0.05, 0.95]), dim=0)
    return least, found.nanmedian(0).values.nan_to_num(posinf=0), most


@seeded(0)
def _may_violate(problem: Problem) -> bool:
    """No action can if none has any effect across a face, as where a stock's moves scale with it.

    Those that do break the rule may be too few for samples to meet.
    """
    faces, (t, x, a) = problem.domain.constraints, problem.examples()
    x, normal = faces.beside(x)
    drift, other = (dot(problem.drift(t, x, one), normal) for one in (a, a.roll(1, 0)))
    broken = (drift != other) | (Constraint(problem, t, x, 0.0).violation(a) > 0)
    return not problem.actions.bounded or bool(broken.any())
