"""The mirror step Z ← Z − η ∇ₐH, in its explicit and its implicit form.

A long implicit one ends at H's minimum, which `exact` gives if H's structure is known. Otherwise
it is found by iteration, and `inner_solvers` has a method for each kind of H.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.hamiltonian import Hamiltonian, without_poles
from mdtorch.equation.inner_solvers.multistart import lowest_start, search_from_two_starts
from mdtorch.equation.inner_solvers.newton import newton_descent
from mdtorch.equation.inner_solvers.quasi_newton import ProximalTerm, quasi_newton_descent
from mdtorch.support import RowFunction, loops

LONGEST_STEP = 1e6  # η times the range of H. The step ends within a millionth of H's minimum.
EXACT_STEP = 1e8  # This is long enough to measure that last millionth.
ROUNDS = 12  # Of the inner solver, from a start that is already near.
ROUNDS_FROM_AFAR = 3 * ROUNDS
# A descent that began on a discontinuity would not leave it. So it begins this share of the way
# to a point inside the set, which is at the golden section so that no symmetry makes it special.
NUDGE = 1e-4
GOLDEN_SECTION = 0.382


def explicit_step(hamiltonian: Hamiltonian, choice: Choice, eta: Tensor | float) -> Choice:
    """The choice at Z − η ∇ₐH(u). This is the paper's step, and is stable for small η alone."""
    dual = choice.dual - eta * hamiltonian.gradient(choice)
    return hamiltonian.admit(hamiltonian.actions.choose(dual))


def implicit_step(
    hamiltonian: Hamiltonian,
    start: Choice,
    length: float = LONGEST_STEP,
    rounds: int = ROUNDS,
    guess: Choice | None = None,
) -> Choice:
    """The `proximal_point`, moved if need be to keep the state constraints."""
    return hamiltonian.admit(proximal_point(hamiltonian, start, length, rounds, guess))


def proximal_point(
    hamiltonian: Hamiltonian,
    start: Choice,
    length: float = LONGEST_STEP,
    rounds: int = ROUNDS,
    guess: Choice | None = None,
) -> Choice:
    """The choice that minimises H(a) + D_ψ(a, start)/η. This step is stable for every η.

    Each point has its own η, which is `length` over the range of H across the set. The inner
    solver begins at `guess`, or else at `start`, and has so many `rounds`.

    Two cases get a longer step than that. An ill-conditioned H has no range to speak of, so
    Newton's method seeks its minimum. And an action at which H is discontinuous is taken whenever
    H is lower there, since no number of short steps would find it.
    """
    search = partial(_searched, length=length, rounds=rounds)
    first = guess or start
    if hamiltonian.saddle:

        def of_the_controller(own: Hamiltonian, start: Choice, first: Choice) -> Choice:
            return proximal_point(own, start, length, rounds, first)

        return hamiltonian.saddle.step(of_the_controller, start, first)
    if not (hamiltonian.exact and (length >= LONGEST_STEP or hamiltonian.is_ill_conditioned)):
        return search(hamiltonian, start, first)

    a, is_minimum = hamiltonian.exact()
    exact = hamiltonian.actions.near(a)
    if is_minimum is None or loops.settled("exact", 1, is_minimum):
        return exact
    loops.settled("exact", 2, is_minimum)  # This tells an export to keep the search.

    def search_at(rows: Tensor) -> list[Tensor]:
        assert hamiltonian.at_rows is not None
        return list(search(hamiltonian.at_rows(rows), start.rows(rows), first.rows(rows)))

    rows = torch.arange(a.shape[0], device=a.device)
    return Choice(*loops.on_rows(~is_minimum, search_at, [rows], list(exact)))


def minimise(
    hamiltonian: Hamiltonian,
    n: int,
    guess: Choice | None = None,
    length: float = LONGEST_STEP,
    rounds: int = ROUNDS_FROM_AFAR,
) -> Choice:
    """The greedy choice at each of the `n` points: one long step from the reference policy.

    The other arguments are those of `proximal_point`.
    """
    return implicit_step(hamiltonian, hamiltonian.reference.expand(n), length, rounds, guess)


def _searched(
    hamiltonian: Hamiltonian, start: Choice, first: Choice, length: float, rounds: int
) -> Choice:
    """The proximal point, by the inner solver that suits H, which begins at `first`."""

    def solve(hamiltonian: Hamiltonian, first: Choice) -> Choice:
        if hamiltonian.is_ill_conditioned:
            if hamiltonian.multistart:
                first = lowest_start(hamiltonian, hamiltonian.at_starts(), first)
            return newton_descent(hamiltonian, first, rounds)
        if hamiltonian.multistart:
            return search_from_two_starts(hamiltonian, start, length, first)
        proximal = ProximalTerm(hamiltonian, start, length)
        return quasi_newton_descent(hamiltonian, proximal, first, rounds)

    if hamiltonian.special_actions:
        return _across_discontinuities(hamiltonian, solve, first)
    return solve(hamiltonian, first)


def _across_discontinuities(
    hamiltonian: Hamiltonian, solve: Callable[[Hamiltonian, Choice], Choice], first: Choice
) -> Choice:
    """The best of the descent's result and each action at which the cost is discontinuous.

    A special action fixes some coordinates and has NaN for the rest, in which it descends again.
    Coordinates that were fixed to advantage stay so while the next one is tried.
    """
    actions = hamiltonian.actions
    inside = torch.lerp(*actions.typical_box(), GOLDEN_SECTION).to(first.primal)
    nudged = actions.near(actions.confine(first.primal.lerp(inside, NUDGE)))
    best = solve(hamiltonian, nudged)
    kept = torch.full_like(best.primal, torch.nan)
    for special in hamiltonian.special_actions:
        fixed = _overwritten(kept, best.primal.new_tensor(special))
        action = best.primal
        if any(map(math.isnan, special)):
            action = solve(_with_fixed_coordinates(hamiltonian, fixed), best).primal
        trial = actions.near(actions.confine(_overwritten(action, fixed)))
        is_better = without_poles(hamiltonian(trial)) < without_poles(hamiltonian(best))
        best = trial.where(is_better, best)
        kept = fixed.where(is_better[:, None], kept)
    return best


def _with_fixed_coordinates(hamiltonian: Hamiltonian, fixed: Tensor) -> Hamiltonian:
    """H as a function of the coordinates that are NaN in `fixed`."""

    def held(function: RowFunction) -> RowFunction:
        return lambda a: function(_overwritten(a, fixed))

    assert callable(hamiltonian.height)
    cost = hamiltonian.running_cost and held(hamiltonian.running_cost)
    return replace(hamiltonian, height=held(hamiltonian.height), running_cost=cost, multistart=None)


def _overwritten(a: Tensor, fixed: Tensor) -> Tensor:
    """`fixed` where that is a number, and `a` where it is NaN."""
    return a.where(fixed.isnan(), fixed)
