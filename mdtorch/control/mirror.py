"""The mirror step Z ← Z − η ∇ₐH, which every solver shares."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import ActionSet, Choice
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.errors import DivergedError
from mdtorch.support import checks, loops
from mdtorch.support.calculus import RowFunction, dot

LONGEST_STEP = 1e6  # η times the range of H: the step ends within a millionth of H's minimum
EXACT_STEP = 1e8  # long enough to measure that last millionth
FAR = 1e3  # from a Z beyond this, in inverse radii, a step must be longer to forget its start
ROUNDS = 12


def explicit_step(hamiltonian: Hamiltonian, choice: Choice, eta: Tensor | float) -> Choice:
    """The paper's step, with ∇ₐH taken at the current action. It is stable for small η alone."""
    return hamiltonian.actions.choose(choice.dual - eta * hamiltonian.gradient(choice))


def implicit_step(
    hamiltonian: Hamiltonian,
    start: Choice,
    length: float = LONGEST_STEP,
    rounds: int = ROUNDS,
    guess: Choice | None = None,
) -> Choice:
    """The step with ∇ₐH taken at the new action, which is stable for every η.

    Each point has its own η: `length` over the range of H across the set. A round replaces H by
    a quadratic with a diagonal Hessian, for which the set solves the step exactly, and corrects
    the size of that Hessian by a secant. Rounds begin at `guess`, or else at `start`, and end
    when the quadratic predicts ∇ₐH.
    """
    actions, tau = hamiltonian.actions, hamiltonian.tau
    radii, tiny = actions.radii.to(start.primal), 1e-30

    remoteness = (dot(start.dual.abs(), radii) / FAR).clamp(min=1)

    def target(slope: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        """Z before the resolvent, and η/(1 + ητ): the penalty is implicit too."""
        inverse_eta = (span / (length * remoteness) + tiny)[:, None]
        pull = inverse_eta * start.dual + tau * hamiltonian.reference.dual - slope
        return pull / (inverse_eta + tau), 1 / (inverse_eta + tau)

    if isinstance(hamiltonian.rate, Tensor):
        excess = hamiltonian.rate - hamiltonian.rate.amin(-1, keepdim=True)
        return actions.choose(target(excess, excess.amax(-1))[0])

    bend = hamiltonian.curvature * radii.square()
    shape = (bend / (bend.max() + tiny)).clamp(min=1e-4) / radii.square()
    best = start if guess is None else guess
    rate, slope = hamiltonian.linearise(best.primal)
    lowest, size = rate + hamiltonian.penalty(best), bend.max().expand_as(rate)
    settled = torch.zeros_like(rate, dtype=torch.bool)
    for count in range(1, rounds + 1):
        curvature, span = size[:, None] * shape, dot(slope.abs(), radii) + size * bend.max().sign()
        y, eta = target(slope - curvature * best.primal, span)
        trial = actions.resolve(y, eta * curvature)
        rate, new_slope = hamiltonian.linearise(trial.primal)
        value = rate + hamiltonian.penalty(trial)
        move, turn = trial.primal - best.primal, new_slope - slope
        exact = dot((turn - curvature * move).abs(), radii) <= 1e-5 * span
        better = exact | (value <= lowest + 1e-6 * (span + lowest.abs()))
        best = trial.where(better & ~settled, best)
        settled = settled | exact
        if loops.settled("mirror step", count, settled):
            break
        secant = (dot(turn, move) / (dot(shape * move, move) + tiny)).abs()
        size = torch.where(better, secant, torch.maximum(secant, 2 * size))
        slope = torch.where(better[:, None], new_slope, slope)
        lowest = torch.where(better, value, lowest)
    return best


def minimise(
    hamiltonian: Hamiltonian, n: int, guess: Choice | None = None, length: float = LONGEST_STEP
) -> Choice:
    """The greedy action at each of the `n` points: one long step from the reference policy."""
    start = Choice(*(part.expand(n, -1) for part in hamiltonian.reference))
    return implicit_step(hamiltonian, start, length, 3 * ROUNDS, guess)


def mirror_descent(
    objective: RowFunction,
    actions: ActionSet,
    step_size: float | Sequence[float],
    steps: int | None = None,
    start: Any = None,
) -> Tensor:
    """Minimise a convex function over a set by static mirror descent.

    Args:
        objective: maps points of shape (n, p) to values of shape (n,).
        actions: the set. For `Finite`, the points are probability vectors.
        step_size: one η, or one for each step.
        steps: how many steps to take with a single η; 100 if not given.
        start: the first dual point Z, of shape (p,), or (n, p) for a batch. The default is 0.

    Returns:
        The last point, in the shape of `start`.
    """
    if isinstance(step_size, int | float):
        step_size = [step_size] * checks.integer(
            "steps", 100 if steps is None else steps, at_least=0
        )
    elif steps is not None:
        checks.array("step_size", step_size, steps)
    given = checks.as_tensor(torch.zeros(actions.size) if start is None else start, "start")
    z = checks.array("start", torch.atleast_2d(given), "n", actions.size)
    choice = actions.choose(z.to(given) if given.is_floating_point() else z)
    hamiltonian = Hamiltonian(actions, objective, torch.zeros(actions.size), 0.0, choice)
    for eta in step_size:
        choice = explicit_step(hamiltonian, choice, checks.number("step_size", eta, above=0))
    if not choice.dual.isfinite().all():
        raise DivergedError(
            "the objective's gradient was not finite. Check it, or shorten the step"
        )
    return choice.primal.reshape(given.shape)
