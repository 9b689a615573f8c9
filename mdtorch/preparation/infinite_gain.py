"""Refuses a game in which the adversary can gain without bound."""

from contextlib import suppress

import numpy as np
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
# V blows up if its curvature grows so many times within this share of the time that is left.
BLOW_UP = 30.0
LAST_SHARE = 0.01
WEAK_PENALTY = (
    "If the adversary's penalty is too weak, the game's value is infinite: raise the penalty on w, "
    "or bound its actions"
)


@torch.no_grad()
@seeded(0)
def require_finite_gain(equation: Equation) -> None:
    """Refuse an adversary whose actions have no bound, unless their penalty is enough."""
    if not equation.problem.adversary_is_unbounded:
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
        horizon = equation.problem.horizon
        when = f"at about t = {horizon - left:.3g}, and is infinite before that"
        when = "as the horizon grows" if equation.problem.stationary else when
        raise InputError(
            f"adversary: its penalty is too weak, so the game's value blows up {when}. Raise the "
            f"penalty on w, bound its actions, or set a horizon below {left:.3g}"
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
        left = guess.left.numpy()
        curvatures = guess.tables[:, 1:].flatten(1).norm(dim=1).numpy()
        just_before = np.interp((1 - LAST_SHARE) * left, left, curvatures)
        for number in np.flatnonzero(curvatures > BLOW_UP * just_before)[:1]:
            # A V that falls without end is no gain of the adversary's.
            is_convex = guess.tables[number, 1:].trace() > 0
            return float(left[number]) if is_convex else None
    return None
