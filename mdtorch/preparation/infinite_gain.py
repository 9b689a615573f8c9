"""Refuses a game in which the adversary can gain without bound."""

from contextlib import suppress

import torch

from mdtorch.actions.pair import ADVERSARY, CONTROLLER
from mdtorch.equation import Equation
from mdtorch.errors import DivergedError, InputError
from mdtorch.preparation import truncation
from mdtorch.preparation.affine_guess import affine_guess
from mdtorch.preparation.comparison import UNDEFINED
from mdtorch.preparation.short_time import FAR_ACTIONS, falls_without_end, rays_of
from mdtorch.problem.side import Side
from mdtorch.support import caps, seeded

FAR = 30.0  # In radii of the start: where V shows how it grows.
# V blows up if its curvature grows so many times in the last share of the time that was marched.
BLOW_UP = 30.0
LAST_SHARE = 0.01


@torch.no_grad()
@seeded(0)
def require_finite_gain(equation: Equation) -> None:
    """Refuse an adversary whose actions have no bound, unless their penalty is enough."""
    game = equation.game
    if not game or game.pair.players[ADVERSARY].bounded:
        return
    stakes = equation.problem.stakes
    opposed = side_of(equation, ADVERSARY)
    if falls_without_end(opposed) or _drives_for_free(opposed):
        raise InputError(
            "adversary: its gain has no bound, for a larger w keeps doing more harm. Bound its "
            f"actions, or give w a penalty in running_{stakes} that grows faster than its effect, "
            f"such as {'−' if stakes == 'cost' else '+'}γ²|w|²"
        )
    if (left := _time_to_blow_up(equation)) is not None:
        problem = equation.problem
        when = "in time" if problem.stationary else f"at about t = {problem.horizon - left:.3g}"
        raise InputError(
            f"adversary: its penalty is too weak. Back from the horizon the game's value blows up "
            f"{when}, and is infinite before that. Raise the penalty on w, bound its actions, or "
            f"set a horizon below {left:.3g}"
        )


def controller_gains_without_end(equation: Equation) -> bool:
    """Whether H has no minimum at T. A reply that depends on the action may give it one."""
    if not (game := equation.game):
        return falls_without_end(equation)
    return game.is_separable and falls_without_end(side_of(equation, CONTROLLER))


@seeded(0)
def side_of(equation: Equation, player: int) -> Equation:
    """The equation of one player, against any one action of the other."""
    problem = equation.problem
    return Equation(Side(problem, player, problem.actions.sample(1)), equation.traits)


def _drives_for_free(side: Equation) -> bool:
    """Whether some ever larger action moves the state ever faster, at a cost that stays put."""
    problem = side.problem
    t, x, _ = problem.examples()
    for ray in rays_of(problem.actions):
        near, far = (
            side.local_part_at_action(
                t, x, problem.actions.confine(length * ray.expand(len(x), -1))
            )
            for length in FAR_ACTIONS
        )
        is_faster = far.drift.norm(dim=1) > 2 * near.drift.norm(dim=1)
        if (is_faster & (far.source <= near.source)).any():
            return True
    return False


def _time_to_blow_up(equation: Equation) -> float | None:
    """The time before the horizon at which V becomes infinite, if it does.

    That is decided far out, where the adversary would drive the state. So it is the escape time of
    the Riccati equation that fits the game there. Costs that grow slowly show none.
    """
    if equation.problem.domain.bounded or equation.problem.domain.constrains:
        return None
    near = truncation.around_start(equation)
    far = truncation.on_states(near, *near.problem.domain.chart.widened(FAR))
    with suppress(DivergedError, *UNDEFINED), caps.recorded({}):
        guess = affine_guess(far)
        left = guess.left[:-1]
        curvatures = guess.tables[:-1, 1:].flatten(1).norm(dim=1)
        earlier = curvatures[left <= (1 - LAST_SHARE) * left[-1]].max()
        is_convex = guess.tables[-1, 1:].trace() > 0
        if is_convex and curvatures[-1] > BLOW_UP * earlier:
            return float(left[-1])
    return None
