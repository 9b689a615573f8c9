"""The mirror step Z ← Z − η ∇ₐH, which every solver shares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Choice
from mdtorch.equation.hamiltonian import Hamiltonian, without_poles
from mdtorch.equation.newton_step import newton_descent
from mdtorch.errors import DivergedError
from mdtorch.support import RowFunction, checks, dot, loops, with_autograd

LONGEST_STEP = 1e6  # η times the range of H: the step ends within a millionth of H's minimum
EXACT_STEP = 1e8  # long enough to measure that last millionth
FAR = 1e3  # from a Z beyond this, in inverse radii, a step must be longer to forget its start
ROUNDS = 12
SEARCH_ROUNDS = 16
TINY = 1e-30
Target = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def explicit_step(hamiltonian: Hamiltonian, choice: Choice, eta: Tensor | float) -> Choice:
    """The paper's step, with ∇ₐH taken at the current action. It is stable for small η alone."""
    dual = choice.dual - eta * hamiltonian.gradient(choice)
    return hamiltonian.admit(hamiltonian.actions.choose(dual))


def implicit_step(
    hamiltonian: Hamiltonian,
    start: Choice,
    length: float = LONGEST_STEP,
    rounds: int = ROUNDS,
    guess: Choice | None = None,
) -> Choice:
    """The step with ∇ₐH taken at the new action, which is stable for every η.

    Each point has its own η: `length` over the range of H across the set. Its rounds begin at
    `guess`, or else at `start`.
    """

    def solve(hamiltonian: Hamiltonian, first: Choice) -> Choice:
        if hamiltonian.running_cost is not None:
            if hamiltonian.multistart:
                first = _lowest(hamiltonian, hamiltonian.at_starts(), first)
            return newton_descent(hamiltonian, first, rounds)
        if hamiltonian.multistart:
            return _search(hamiltonian, start, length, first)
        return _descend(hamiltonian, _target(hamiltonian, start, length), rounds, first)

    if hamiltonian.special_actions:
        return hamiltonian.admit(_across_jumps(hamiltonian, solve, guess or start))
    return hamiltonian.admit(solve(hamiltonian, guess or start))


def _across_jumps(hamiltonian: Hamiltonian, solve: Callable[..., Choice], first: Choice) -> Choice:
    """Descent finds no isolated minimum, and leaves none. So it starts beside them, and then holds
    the coordinates at each special action in turn, where that does better.
    """
    actions, rate = hamiltonian.actions, hamiltonian.rate
    assert callable(rate)
    inner = torch.lerp(*actions.typical_box(), 0.382).to(first.primal)
    best = solve(hamiltonian, actions.near(actions.confine(first.primal.lerp(inner, 1e-4))))
    held = torch.full_like(best.primal, torch.nan)
    for special in hamiltonian.special_actions:
        values = best.primal.new_tensor(special)
        values, a = held.where(values.isnan(), values), best.primal

        def hold(a: Tensor, values: Tensor = values) -> Tensor:
            return a.where(values.isnan(), values)

        if any(map(math.isnan, special)):
            rest = replace(hamiltonian, rate=lambda a, hold=hold: rate(hold(a)), multistart=None)  # type: ignore[misc]
            a = solve(rest, best).primal
        trial = actions.near(actions.confine(hold(a)))
        better = without_poles(hamiltonian(trial)) < hamiltonian(best)
        best, held = trial.where(better, best), values.where(better[:, None], held)
    return best


def _descend(hamiltonian: Hamiltonian, target: Target, rounds: int, best: Choice) -> Choice:
    """A round replaces H by a quadratic with a diagonal Hessian, for which the set solves the step
    exactly, and corrects the size of that Hessian by a secant. Rounds end when the quadratic
    predicts ∇ₐH.
    """
    actions, radii = hamiltonian.actions, hamiltonian.actions.radii.to(best.primal)
    if isinstance(hamiltonian.rate, Tensor):
        excess = hamiltonian.rate - hamiltonian.rate.amin(-1, keepdim=True)
        return actions.choose(target(excess, excess.amax(-1))[0])

    diagonal = hamiltonian.curvature * radii.square()
    shape = (diagonal / (diagonal.max() + TINY)).clamp(min=1e-4) / radii.square()
    rate, gradient = hamiltonian.linearise(best.primal)
    lowest, size = rate + hamiltonian.penalty(best), diagonal.max().expand_as(rate)
    settled = torch.zeros_like(rate, dtype=torch.bool)
    for count in range(1, rounds + 1):
        curvature = size[:, None] * shape
        span = dot(gradient.abs(), radii) + size * diagonal.max().sign()
        y, eta = target(gradient - curvature * best.primal, span)
        trial = actions.resolve(y, eta * curvature)
        rate, new_gradient = hamiltonian.linearise(trial.primal)
        value = rate + hamiltonian.penalty(trial)
        move, turn = trial.primal - best.primal, new_gradient - gradient
        exact = dot((turn - curvature * move).abs(), radii) <= 1e-5 * span
        better = exact | (value <= lowest + 1e-6 * (span + lowest.abs()))
        best = trial.where(better & ~settled, best)
        settled = settled | exact
        if loops.settled("mirror step", count, settled):
            break
        secant = (dot(turn, move) / (dot(shape * move, move) + TINY)).abs().nan_to_num(posinf=0)
        size = torch.where(better, secant, torch.maximum(secant, 2 * size))
        gradient = torch.where(better[:, None], new_gradient, gradient)
        lowest = torch.where(better, value, lowest)
    return best


def minimise(
    hamiltonian: Hamiltonian,
    n: int,
    guess: Choice | None = None,
    length: float = LONGEST_STEP,
    rounds: int = 3 * ROUNDS,
) -> Choice:
    """The greedy action at each of the `n` points: one long step from the reference policy."""
    return implicit_step(hamiltonian, hamiltonian.reference.expand(n), length, rounds, guess)


def _target(hamiltonian: Hamiltonian, start: Choice, length: float) -> Target:
    """From H's gradient and range to Z before the resolvent, and η/(1 + ητ)."""
    tau, actions = hamiltonian.tau, hamiltonian.actions
    radii, scale = actions.radii.to(start.primal), actions.potential_scale.to(start.primal)
    remoteness = (dot(start.dual.abs(), radii / scale) / FAR).clamp(min=1)

    def target(gradient: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        inverse_eta = (span / (length * remoteness) + TINY)[:, None] / scale
        pull = inverse_eta * start.dual + tau * hamiltonian.reference.dual - gradient
        return pull / (inverse_eta + tau), 1 / (inverse_eta + tau)

    return target


def _search(hamiltonian: Hamiltonian, start: Choice, length: float, guess: Choice) -> Choice:
    """The implicit step for an H with kinks or several minima, from two starts far apart."""
    assert hamiltonian.multistart is not None
    heights, starts = hamiltonian.at_starts(), hamiltonian.multistart.starts.to(guess.primal)
    first, radii = _lowest(hamiltonian, heights, guess), hamiltonian.actions.radii.to(heights)
    here, there = first.primal.to(radii) / radii, starts.primal.to(radii) / radii
    near = dot(here, here)[:, None] - 2 * here @ there.T + dot(there, there) < 0.1 * len(radii)
    span = heights.amax(1) - heights.amin(1)
    second = starts.rows((heights + 2 * near * span[:, None]).argmin(1))

    doubled, n = hamiltonian.multistart.doubled(), heights.shape[0]
    target = _target(doubled, start.join(start), length)
    found, height = _monotone_descent(doubled, target, first.join(second), torch.cat([span, span]))
    return found.rows(slice(n)).where(height[:n] <= height[n:], found.rows(slice(n, None)))


def _lowest(hamiltonian: Hamiltonian, heights: Tensor, guess: Choice) -> Choice:
    """The best of the multistart's points and the guess."""
    assert hamiltonian.multistart is not None
    lowest = hamiltonian.multistart.starts.to(guess.primal).rows(heights.argmin(1))
    return guess.where(hamiltonian(guess) < hamiltonian(lowest), lowest)


def _monotone_descent(
    hamiltonian: Hamiltonian, target: Target, best: Choice, span: Tensor
) -> tuple[Choice, Tensor]:
    """Rounds that only go down. Each coordinate has its own curvature, which a kink drives up."""
    actions = hamiltonian.actions
    rate, gradient = hamiltonian.linearise(best.primal)
    lowest, radii = rate + hamiltonian.penalty(best), actions.radii.to(gradient)
    curvature = (span[:, None] / radii.square() + TINY).to(gradient)
    settled = torch.zeros_like(rate, dtype=torch.bool)
    for count in range(1, SEARCH_ROUNDS + 1):
        y, eta = target(gradient - curvature * best.primal, span)
        trial = actions.resolve(y, eta * curvature)
        rate, new_gradient = hamiltonian.linearise(trial.primal)
        value, move = rate + hamiltonian.penalty(trial), trial.primal - best.primal
        better = (value < lowest) & ~settled
        best, lowest = trial.where(better, best), torch.where(better, value, lowest)
        settled = settled | (dot(curvature * move, move) <= 1e-8 * span)
        if loops.settled("search", count, settled):
            break
        secant = (new_gradient - gradient) * move / (move.square() + (1e-7 * radii).square())
        least = curvature * torch.where(better, 0.4, 2.0)[:, None]
        curvature = secant.maximum(least).minimum(30 * curvature)
        gradient = torch.where(better[:, None], new_gradient, gradient)
    return best, lowest


@with_autograd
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
        count = checks.integer("steps", 100 if steps is None else steps, at_least=0)
        step_size = [step_size] * count
    elif steps is not None:
        checks.array("step_size", step_size, steps)
    given = checks.as_tensor(torch.zeros(actions.size) if start is None else start, "start")
    z = checks.array("start", torch.atleast_2d(given), "n", actions.size)
    choice = actions.choose(z.to(given) if given.is_floating_point() else z)
    hamiltonian = Hamiltonian(actions, objective, torch.zeros(actions.size), 0.0, choice)
    for eta in step_size:
        choice = explicit_step(hamiltonian, choice, checks.number("step_size", eta, above=0))
    if not choice.dual.isfinite().all():
        raise DivergedError("the objective's gradient was not finite. Check it or shorten the step")
    return choice.primal.reshape(given.shape)
