"""The long mirror step where H's curvature runs over decades, as that of a utility does."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.support import differentiate, dot, loops, value_and_gradient

LONGEST_LOG_MOVE = 5.0  # of a round, in the logarithm of the distance from a bound
LONGEST_MOVE = 30.0  # the most that it moves a free coordinate, in radii and its own size
LENGTH = 1e8  # of a round's mirror step, against its stiffness


class Iterate(NamedTuple):
    """H at some actions, in float64. `curvature` is the diagonal of its Hessian."""

    dual: Tensor
    primal: Tensor
    height: Tensor
    gradient: Tensor
    cost_gradient: Tensor
    curvature: Tensor


def newton_descent(hamiltonian: Hamiltonian, start: Choice, rounds: int) -> Choice:
    """Newton's method, with a diagonal Hessian that the set's own resolvent can take.

    Each round is a mirror step from the last, on the quadratic whose minimum is Newton's aim.
    """
    actions, tau = hamiltonian.actions, hamiltonian.tau
    best = _evaluate(hamiltonian, start)
    radii, potential_scale = actions.radii.to(best.primal), actions.potential_scale.to(best.primal)
    size = torch.ones_like(best.height)  # of the quadratic, to allow for coupled coordinates
    settled, acceleration = torch.zeros_like(size, dtype=torch.bool), torch.ones_like(best.gradient)
    for count in range(1, rounds + 1):
        room = actions.room(best.primal)
        wanted, stiffness = _aim(best, room, radii, acceleration)
        aim, stiffness = best.primal + wanted / size, stiffness * size
        near = room.abs().minimum(radii)
        softest = (stiffness * near.square()).amin(1, keepdim=True)
        inverse_eta = softest / (LENGTH * potential_scale) + 1e-100
        pull = stiffness * aim + tau * hamiltonian.reference.dual
        eta = 1 / (inverse_eta + tau)
        found = actions.resolve(eta * pull, eta * stiffness)
        narrow = actions.narrow(found.primal, start.primal)
        trial = _evaluate(hamiltonian, Choice(found.dual.clamp(-1e30, 1e30).to(start.dual), narrow))

        move = trial.primal - best.primal
        gain = dot(stiffness * move, move)[:, None]
        terms = dot(best.curvature.abs() * best.primal, best.primal)[:, None]
        close = gain <= 1e-6 * terms + 1e-10 * dot(best.gradient.abs(), radii)[:, None]
        better = close | (trial.height <= best.height + 1e-6 * (terms + best.height.abs()))
        better = (better | ~best.height.isfinite()) & trial.height.isfinite()
        secant = size * dot(trial.gradient - best.gradient, move)[:, None] / (gain + 1e-300)
        quadratic = (move.abs() < 0.2 * room.abs()).all(1, keepdim=True) & (secant > 0)
        size = torch.where(better, torch.where(quadratic, secant.clamp(0.03, 30), 1.0), 4 * size)
        # Newton's method creeps down a utility that nothing opposes.
        unopposed = trial.gradient.abs() >= trial.cost_gradient.abs()
        unopposed &= (trial.gradient * room < 0) & (trial.cost_gradient * room < 0)
        acceleration = torch.where(better & unopposed, 4 * acceleration, 1)
        keep = better & ~settled
        best = Iterate(*(torch.where(keep, new, old) for new, old in zip(trial, best, strict=True)))
        settled = settled | (close & better)
        if loops.settled("Newton step", count, settled):
            break
    return Choice(best.dual.to(start.dual), best.primal.to(start.primal))


def _aim(at: Iterate, room: Tensor, radii: Tensor, acceleration: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's step along each axis, and the curvature of a quadratic that ends there.

    Beside a bound it is taken in the logarithms of the distance and of the ratio of H's two
    opposed gradients, which solves a power utility at once.
    """
    furthest = LONGEST_MOVE * (radii + at.primal.abs())
    curvature = at.curvature.maximum(at.gradient.abs() / furthest) + 1e-100
    plain, rest = -at.gradient / curvature, at.gradient - at.cost_gradient
    ratio = (-at.cost_gradient / rest).clamp(1e-7, 1e7)
    gradient = torch.where(at.cost_gradient * rest < 0, at.cost_gradient * ratio.log(), at.gradient)
    logarithm = -acceleration * gradient / (at.curvature.clamp(min=1e-100) * room)
    logarithm = logarithm.clamp(-LONGEST_LOG_MOVE, LONGEST_LOG_MOVE)
    move = room * (logarithm.exp() - 1)
    leaving = (plain * room > 0) & (plain.abs() > move.abs()) & (at.curvature > 0)
    move = torch.where(room.isinf() | leaving | (logarithm.abs() < 1e-6), plain, move)
    stiffness = torch.where(move == plain, curvature, (at.gradient / move).abs())
    sound = move.isfinite() & stiffness.isfinite()  # on a bound, a utility has no derivative
    return torch.where(sound, move, 1e-3 * radii * room.sign()), torch.where(sound, stiffness, 1)


def _evaluate(hamiltonian: Hamiltonian, choice: Choice) -> Iterate:
    assert callable(hamiltonian.rate)
    assert hamiltonian.running_cost is not None
    with torch.enable_grad():
        a = choice.primal.detach().requires_grad_()
        rate = hamiltonian.rate(a)
        gradient = differentiate(rate, a, again=True)
        diagonal = [differentiate(gradient[:, k], a)[:, k] for k in range(a.shape[1])]
    height = (rate.detach() + hamiltonian.penalty(choice))[:, None]
    cost_gradient = value_and_gradient(hamiltonian.running_cost, choice.primal)[1]
    parts = *choice, height, gradient.detach(), cost_gradient, torch.stack(diagonal, 1)
    return Iterate._make(map(Tensor.double, parts))
