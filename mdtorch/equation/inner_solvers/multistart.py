"""The implicit mirror step for an H that has kinks or several minima."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.inner_solvers.quasi_newton import TINY, ProximalTerm
from mdtorch.support import dot, loops

ROUNDS = 16
NEAR = 0.1  # The mean square distance, in radii, within which two starts share their minimum.
TOLERANCE = 1e-8  # Of H's range: a round that promises less ends the descent.
SHORTEST_SECANT = 1e-7  # In radii. Over a shorter move, float32 says nothing of the curvature.
# A round may lower the curvature to this share after a success, and has to double it after a
# failure. A kink would make the secant infinite, so there is a most as well.
LEAST_CURVATURE = 0.4
MOST_CURVATURE = 30


def search_from_two_starts(
    hamiltonian: Hamiltonian, start: Choice, length: float, guess: Choice
) -> Choice:
    """The better of two descents: from the lowest start, and from the lowest far from it."""
    assert hamiltonian.multistart is not None
    heights = hamiltonian.at_starts()
    starts = hamiltonian.multistart.starts.to(guess.primal)
    span = heights.amax(1) - heights.amin(1)
    first = lowest_start(hamiltonian, heights, guess)
    is_near = _are_near(first, starts, hamiltonian.actions.radii.to(heights))
    second = starts.rows((heights + 2 * is_near * span[:, None]).argmin(1))

    assert hamiltonian.at_rows is not None
    n = heights.shape[0]
    doubled = hamiltonian.at_rows(torch.arange(n, device=heights.device).repeat(2))
    proximal = ProximalTerm(doubled, start.join(start), length)
    ends, lows = _monotone_descent(doubled, proximal, first.join(second), torch.cat([span, span]))
    return ends.rows(slice(n)).where(lows[:n] <= lows[n:], ends.rows(slice(n, None)))


def lowest_start(hamiltonian: Hamiltonian, heights: Tensor, guess: Choice) -> Choice:
    """The best of the guess and the multistart's points, at which H has these `heights`."""
    assert hamiltonian.multistart is not None
    lowest = hamiltonian.multistart.starts.to(guess.primal).rows(heights.argmin(1))
    return guess.where(hamiltonian(guess) < hamiltonian(lowest), lowest)


def _are_near(choice: Choice, starts: Choice, radii: Tensor) -> Tensor:
    """Whether each of n choices is near each of the starts, (n, count)."""
    here = choice.primal.to(radii) / radii
    there = starts.primal.to(radii) / radii
    square_distances = dot(here, here)[:, None] - 2 * here @ there.T + dot(there, there)
    return square_distances < NEAR * len(radii)


def _monotone_descent(
    hamiltonian: Hamiltonian, proximal: ProximalTerm, best: Choice, span: Tensor
) -> tuple[Choice, Tensor]:
    """A local minimum and H there, by rounds that only go down.

    Each coordinate has a curvature of its own, which a kink drives up until it holds still.
    """
    height, gradient = hamiltonian.height_and_gradient(best.primal)
    lowest = height + hamiltonian.penalty(best)
    radii = hamiltonian.actions.radii.to(gradient)
    curvature = (span[:, None] / radii.square() + TINY).to(gradient)
    is_done = torch.zeros_like(height, dtype=torch.bool)

    for count in range(1, ROUNDS + 1):
        trial = proximal.minimum_with_quadratic(best.primal, gradient, curvature, span)
        height, trial_gradient = hamiltonian.height_and_gradient(trial.primal)
        height = height + hamiltonian.penalty(trial)

        move = trial.primal - best.primal
        is_better = (height < lowest) & ~is_done
        best = trial.where(is_better, best)
        lowest = torch.where(is_better, height, lowest)
        is_done = is_done | (dot(curvature * move, move) <= TOLERANCE * span)
        if loops.settled("search", count, is_done):
            break

        turn = trial_gradient - gradient
        secant = turn * move / (move.square() + (SHORTEST_SECANT * radii).square())
        least = curvature * torch.where(is_better, LEAST_CURVATURE, 2.0)[:, None]
        curvature = secant.maximum(least).minimum(MOST_CURVATURE * curvature)
        gradient = torch.where(is_better[:, None], trial_gradient, gradient)
    return best, lowest
