"""The long mirror step for an H whose curvature runs over decades, as that of a utility does."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.support import differentiate, dot, loops, value_and_gradient

# The most that one round may move: in the logarithm of the distance from a bound, and for a free
# coordinate in its own size plus the set's radius.
LONGEST_LOG_MOVE = 5.0
LONGEST_MOVE = 30.0
LENGTH = 1e8  # Of a round's mirror step, against the softest of its curvatures.
ROUNDING = 1e-6  # A relative change in H or in a distance that float32 can explain.
FLAT = 1e-10  # Of H's range: a gain that is negligible even where H has no curvature.
# Over a move of this share of the distance from a bound, H is quadratic enough for a secant.
QUADRATIC_RANGE = 0.2
LEAST_SCALE = 0.03  # The secant's limits, as multiples of the diagonal of the Hessian.
MOST_SCALE = 30
WIDEST_RATIO = 1e7  # Of two opposed gradients, beyond which float32 has lost the smaller.
OFF_THE_BOUND = 1e-3  # In radii: the move from a bound on which H has no derivative.


class Iterate(NamedTuple):
    """H and its derivatives at some actions, in float64."""

    dual: Tensor
    primal: Tensor
    height: Tensor  # (n, 1)
    gradient: Tensor
    cost_gradient: Tensor  # that of the running cost alone
    curvature: Tensor  # the diagonal of the Hessian

    def where(self, keep: Tensor, other: "Iterate") -> "Iterate":
        return Iterate(*(torch.where(keep, *pair) for pair in zip(self, other, strict=True)))


def newton_descent(hamiltonian: Hamiltonian, start: Choice, rounds: int) -> Choice:
    """The minimum of H by Newton's method, with a diagonal Hessian that the set can resolve.

    The diagonal ignores how the coordinates are coupled. So it has a `scale` at each point, which
    a secant corrects, and which grows after a round that went uphill.
    """
    actions = hamiltonian.actions
    best = _evaluate(hamiltonian, start)
    radii = actions.radii.to(best.primal)
    scale = torch.ones_like(best.height)
    acceleration = torch.ones_like(best.gradient)
    is_done = torch.zeros_like(scale, dtype=torch.bool)

    for count in range(1, rounds + 1):
        room = actions.room(best.primal)
        wanted, stiffness = _newton_move(best, room, radii, acceleration)
        stiffness = stiffness * scale
        aim = best.primal + wanted / scale
        trial = _evaluate(hamiltonian, _towards(hamiltonian, aim, stiffness, room, like=start))

        move = trial.primal - best.primal
        gain = dot(stiffness * move, move)[:, None]
        is_close, is_better = _judge(best, trial, gain, radii)
        secant = scale * dot(trial.gradient - best.gradient, move)[:, None] / (gain + 1e-300)
        is_short = (move.abs() < QUADRATIC_RANGE * room.abs()).all(1, keepdim=True)
        corrected = torch.where(is_short & (secant > 0), secant.clamp(LEAST_SCALE, MOST_SCALE), 1.0)
        scale = torch.where(is_better, corrected, 4 * scale)
        acceleration = torch.where(is_better & _is_unopposed(trial, room), 4 * acceleration, 1)

        best = trial.where(is_better & ~is_done, best)
        is_done = is_done | (is_close & is_better)
        if loops.settled("Newton step", count, is_done):
            break
    return Choice(best.dual.to(start.dual), best.primal.to(start.primal))


def _newton_move(
    at: Iterate, room: Tensor, radii: Tensor, acceleration: Tensor
) -> tuple[Tensor, Tensor]:
    """Newton's move along each axis, and the curvature of a quadratic whose minimum is there.

    `room` is the signed distance from the nearer bound, and is infinite on a free axis.
    """
    furthest = LONGEST_MOVE * (radii + at.primal.abs())
    curvature = at.curvature.maximum(at.gradient.abs() / furthest) + 1e-100
    plain = -at.gradient / curvature

    log_move = _logarithmic_move(at, room, acceleration)
    move = room * (log_move.exp() - 1)
    plain_leaves_sooner = (plain * room > 0) & (plain.abs() > move.abs()) & (at.curvature > 0)
    use_plain = room.isinf() | plain_leaves_sooner | (log_move.abs() < ROUNDING)
    move = torch.where(use_plain, plain, move)
    stiffness = torch.where(move == plain, curvature, (at.gradient / move).abs())

    is_sound = move.isfinite() & stiffness.isfinite()
    move = torch.where(is_sound, move, OFF_THE_BOUND * radii * room.sign())
    return move, torch.where(is_sound, stiffness, 1)


def _logarithmic_move(at: Iterate, room: Tensor, acceleration: Tensor) -> Tensor:
    """Newton's move in the logarithm of the distance from the bound.

    Where the running cost and the rest of H pull opposite ways, the equation that is solved is
    log(their ratio) = 0. For a power utility that is linear, and so one round solves it.
    """
    other_gradient = at.gradient - at.cost_gradient
    ratio = (-at.cost_gradient / other_gradient).clamp(1 / WIDEST_RATIO, WIDEST_RATIO)
    are_opposed = at.cost_gradient * other_gradient < 0
    gradient = torch.where(are_opposed, at.cost_gradient * ratio.log(), at.gradient)
    log_move = -acceleration * gradient / (at.curvature.clamp(min=1e-100) * room)
    return log_move.clamp(-LONGEST_LOG_MOVE, LONGEST_LOG_MOVE)


def _towards(
    hamiltonian: Hamiltonian, aim: Tensor, stiffness: Tensor, room: Tensor, like: Choice
) -> Choice:
    """The long mirror step on the quadratic whose minimum is at `aim`, in another's precision."""
    actions = hamiltonian.actions
    reach = room.abs().minimum(actions.radii.to(aim))
    softest = (stiffness * reach.square()).amin(1, keepdim=True)
    inverse_eta = softest / (LENGTH * actions.potential_scale.to(aim)) + 1e-100
    eta = 1 / (inverse_eta + hamiltonian.tau)
    pull = stiffness * aim + hamiltonian.tau * hamiltonian.reference.dual
    dual, primal = actions.resolve(eta * pull, eta * stiffness)
    largest = 1e30  # Z may be beyond the range of float32.
    return Choice(dual.clamp(-largest, largest).to(like.dual), actions.narrow(primal, like.primal))


def _judge(best: Iterate, trial: Iterate, gain: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the trial is as close to the best as rounding allows, and whether to take it."""
    terms = dot(best.curvature.abs() * best.primal, best.primal)[:, None]
    is_close = gain <= ROUNDING * terms + FLAT * dot(best.gradient.abs(), radii)[:, None]
    is_lower = trial.height <= best.height + ROUNDING * (terms + best.height.abs())
    is_better = (is_close | is_lower | ~best.height.isfinite()) & trial.height.isfinite()
    return is_close, is_better


def _is_unopposed(at: Iterate, room: Tensor) -> Tensor:
    """Whether all of H leads away from the bound. Newton's method would creep that way."""
    leads_away = (at.gradient * room < 0) & (at.cost_gradient * room < 0)
    return leads_away & (at.gradient.abs() >= at.cost_gradient.abs())


def _evaluate(hamiltonian: Hamiltonian, choice: Choice) -> Iterate:
    assert callable(hamiltonian.height)
    assert hamiltonian.running_cost is not None
    with torch.enable_grad():
        a = choice.primal.detach().requires_grad_()
        height = hamiltonian.height(a)
        gradient = differentiate(height, a, again=True)
        diagonal = [differentiate(gradient[:, k], a)[:, k] for k in range(a.shape[1])]
    _, cost_gradient = value_and_gradient(hamiltonian.running_cost, choice.primal)
    return Iterate(
        dual=choice.dual.double(),
        primal=choice.primal.double(),
        height=(height.detach() + hamiltonian.penalty(choice))[:, None].double(),
        gradient=gradient.detach().double(),
        cost_gradient=cost_gradient.double(),
        curvature=torch.stack(diagonal, 1).double(),
    )
