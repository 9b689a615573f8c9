"""A game's policy, played against a disturbance of its user's own."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.actions.pair import ADVERSARY, CONTROLLER
from mdtorch.equation import Equation, Policy, acting_on
from mdtorch.errors import InputError
from mdtorch.problem.arguments import as_function
from mdtorch.solution.base import Solution

ROUNDING = 1e-4  # In radii of the adversary's set, by which a disturbance may lie beyond it.


class Match(NamedTuple):
    """The equation by whose strategy paths stop, and the policy of both players."""

    equation: Equation
    policy: Policy


def match_against(solution: Solution, disturbance: Any) -> Match:
    """The solution's own if the `disturbance` is None. Otherwise the adversary never stops."""
    equation = solution.equation
    if disturbance is None:
        return Match(equation, solution.choice_at)
    if not equation.game:
        raise InputError("disturbance: this problem has no adversary that has actions. Drop it")
    pair = equation.game.pair
    controls = equation.problem.controls
    own_dim, dim = controls.dims
    signature = f"disturbance({', '.join(['t', 'x', *controls.letters[:-1]])})"
    function = as_function(signature, disturbance, [dim])

    def policy(t: Tensor, x: Tensor) -> Choice:
        both = solution.choice_at(t, x).to(x)
        a = controls.action(t, x, both.primal)[:, :own_dim]
        w = _as_columns(signature, function, [t, x, *[a] * bool(own_dim)], dim)
        _, wanted = pair.split(controls.inverse(t, x, torch.cat([a, w], 1)))
        within = pair.factors[ADVERSARY].confine(wanted)
        is_outside = ~((within - wanted).abs() <= ROUNDING * pair.factors[ADVERSARY].radii.to(x))
        if is_outside.any():
            raise InputError(
                f"{signature}: expected actions in the adversary's set; got "
                f"{w[is_outside.any(1)][0].tolist()}. Clamp them, or solve against a larger set"
            )
        opposed = pair.players[ADVERSARY].near(within)
        return pair.together(pair.choice_of(CONTROLLER, both), opposed)

    unopposed = copy.copy(equation.problem)
    unopposed.adversary_may_stop = False
    equation = replace(equation, problem=unopposed, strategy=None)
    return Match(acting_on(equation, solution, solution.choice_and_gradient_at), policy)


def _as_columns(signature: str, function: Any, arguments: list[Tensor], dim: int) -> Tensor:
    """The disturbance (n, q). Unlike a problem's functions, it may draw random numbers."""
    x = arguments[1]
    try:
        w = torch.as_tensor(function(*arguments)).to(x)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"{signature}: it raised {type(error).__name__}: {error}") from error
    w = w[:, None] if w.ndim == 1 and dim == 1 else w
    if w.shape != (len(x), dim):
        raise InputError(
            f"{signature}: expected shape (n, {dim}) for n = {len(x)} points; got {tuple(w.shape)}"
        )
    return w
