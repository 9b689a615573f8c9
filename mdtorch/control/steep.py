"""The long mirror step where H's curvature runs over decades, as that of a utility does."""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.support import loops
from mdtorch.support.calculus import differentiate, dot, value_and_gradient

LOG_STRIDE = 5.0  # the most by which a round changes the logarithm of the distance from a bound
STRIDE = 30.0  # the most that it moves a free coordinate, in radii and its own size
LENGTH = 1e8  # of a round's mirror step, against its stiffness


class Sounding(NamedTuple):
    """H at some actions, in float64. `bend` is the diagonal of its Hessian."""

    dual: Tensor
    primal: Tensor
    height: Tensor
    slope: Tensor
    cost_slope: Tensor
    bend: Tensor


def descend_steeply(hamiltonian: Hamiltonian, start: Choice, rounds: int) -> Choice:
    """Newton's method, with a diagonal Hessian that the set's own resolvent can take.

    Each round is a mirror step from the last, on the quadratic whose minimum is Newton's aim.
    """
    actions, tau = hamiltonian.actions, hamiltonian.tau
    best = _sound(hamiltonian, start)
    radii, relief = actions.radii.to(best.primal), actions.relief.to(best.primal)
    size = torch.ones_like(best.height)  # of the quadratic, to allow for coupled coordinates
    settled, haste = torch.zeros_like(size, dtype=torch.bool), torch.ones_like(best.slope)
    for count in range(1, rounds + 1):
        room = actions.room(best.primal)
        stride, stiffness = _aim(best, room, radii, haste)
        aim, stiffness = best.primal + stride / size, stiffness * size
        near = room.abs().minimum(radii)
        inverse_eta = (stiffness * near.square()).amin(1, keepdim=True) / (LENGTH * relief) + 1e-100
        pull = stiffness * aim + tau * hamiltonian.reference.dual
        eta = 1 / (inverse_eta + tau)
        found = actions.resolve(eta * pull, eta * stiffness)
        narrow = actions.narrow(found.primal, start.primal)
        trial = _sound(hamiltonian, Choice(found.dual.clamp(-1e30, 1e30).to(start.dual), narrow))

        move = trial.primal - best.primal
        gain = dot(stiffness * move, move)[:, None]
        terms = dot(best.bend.abs() * best.primal, best.primal)[:, None]
        close = gain <= 1e-6 * terms + 1e-10 * dot(best.slope.abs(), radii)[:, None]
        better = close | (trial.height <= best.height + 1e-6 * (terms + best.height.abs()))
        better = (better | ~best.height.isfinite()) & trial.height.isfinite()
        secant = size * dot(trial.slope - best.slope, move)[:, None] / (gain + 1e-300)
        quadratic = (move.abs() < 0.2 * room.abs()).all(1, keepdim=True) & (secant > 0)
        size = torch.where(better, torch.where(quadratic, secant.clamp(0.03, 30), 1.0), 4 * size)
        # Newton's method creeps down a utility that nothing opposes.
        unopposed = (trial.slope * room < 0) & (trial.slope.abs() >= trial.cost_slope.abs())
        haste = torch.where(better & unopposed & (trial.cost_slope * room < 0), 4 * haste, 1)
        keep = better & ~settled
        best = Sounding(
            *(torch.where(keep, new, old) for new, old in zip(trial, best, strict=True))
        )
        settled = settled | (close & better)
        if loops.settled("steep step", count, settled):
            break
    return Choice(best.dual.to(start.dual), best.primal.to(start.primal))


def _aim(at: Sounding, room: Tensor, radii: Tensor, haste: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's stride along each axis, and the curvature of a quadratic that ends there.

    Beside a bound it is taken in the logarithms of the distance and of the ratio of H's two
    opposed slopes, which solves a power utility at once.
    """
    furthest = STRIDE * (radii + at.primal.abs())
    bend = at.bend.maximum(at.slope.abs() / furthest) + 1e-100
    plain, rest = -at.slope / bend, at.slope - at.cost_slope
    ratio = (-at.cost_slope / rest).clamp(1e-7, 1e7)
    slope = torch.where(at.cost_slope * rest < 0, at.cost_slope * ratio.log(), at.slope)
    logarithm = (-haste * slope / (at.bend.clamp(min=1e-100) * room)).clamp(-LOG_STRIDE, LOG_STRIDE)
    stride = room * (logarithm.exp() - 1)
    leaving = (plain * room > 0) & (plain.abs() > stride.abs()) & (at.bend > 0)
    stride = torch.where(room.isinf() | leaving | (logarithm.abs() < 1e-6), plain, stride)
    stiffness = torch.where(stride == plain, bend, (at.slope / stride).abs())
    sound = stride.isfinite() & stiffness.isfinite()  # on a bound, a utility has no slope
    return torch.where(sound, stride, 1e-3 * radii * room.sign()), torch.where(sound, stiffness, 1)


def _sound(hamiltonian: Hamiltonian, choice: Choice) -> Sounding:
    assert callable(hamiltonian.rate)
    assert hamiltonian.steep_cost is not None
    with torch.enable_grad():
        a = choice.primal.detach().requires_grad_()
        rate = hamiltonian.rate(a)
        slope = differentiate(rate, a, again=True)
        bend = torch.stack([differentiate(slope[:, k], a)[:, k] for k in range(a.shape[1])], 1)
    height = (rate.detach() + hamiltonian.penalty(choice))[:, None]
    cost_slope = value_and_gradient(hamiltonian.steep_cost, choice.primal)[1]
    return Sounding(
        *(part.double() for part in (*choice, height, slope.detach(), cost_slope, bend))
    )
