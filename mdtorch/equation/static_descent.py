"""Mirror descent on one convex function, with no state and no dynamics."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.equation.hamiltonian import Hamiltonian
from mdtorch.equation.mirror_step import explicit_step
from mdtorch.errors import DivergedError
from mdtorch.support import RowFunction, checks, with_autograd

STEPS = 100


@with_autograd
def mirror_descent(
    objective: RowFunction,
    actions: ActionSet,
    step_size: float | Sequence[float],
    steps: int | None = None,
    start: Any = None,
) -> Tensor:
    """The last point of static mirror descent on a convex function, in the shape of `start`.

    Args:
        objective: maps points of shape (n, p) to values of shape (n,).
        actions: the set. For `Finite`, the points are probability vectors.
        step_size: one η, or one for each step.
        steps: how many steps to take with a single η; 100 if not given.
        start: the first dual point Z, of shape (p,), or (n, p) for a batch. The default is 0.
    """
    if isinstance(step_size, int | float):
        count = checks.integer("steps", STEPS if steps is None else steps, at_least=0)
        step_size = [step_size] * count
    elif steps is not None:
        checks.array("step_size", step_size, steps)
    given = checks.as_tensor(torch.zeros(actions.size) if start is None else start, "start")
    dual = checks.array("start", torch.atleast_2d(given), "n", actions.size)
    choice = actions.choose(dual.to(given) if given.is_floating_point() else dual)

    flat = torch.zeros(actions.size)
    hamiltonian = Hamiltonian(actions, objective, curvature=flat, tau=0.0, reference=choice)
    for eta in step_size:
        choice = explicit_step(hamiltonian, choice, checks.number("step_size", eta, above=0))
    if not choice.dual.isfinite().all():
        raise DivergedError("the objective's gradient was not finite. Check it or shorten the step")
    return choice.primal.reshape(given.shape)
