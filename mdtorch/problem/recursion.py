"""A running cost that depends on V, as under recursive utility or default risk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.problem.task import Task
from mdtorch.support import CheckedFunction

SIZES = 10.0 ** torch.arange(-18, 18.1, 0.25, dtype=torch.float64)
LADDER = torch.cat([-SIZES.flip(0), SIZES])  # the values of V that are tried
PROBES = 64


class Aggregator:
    """f(t, x, a, V) in costs. It may be defined for one sign of V alone.

    `typical` is the V that stands in where there is none, or one beyond the `limits` within which f
    is defined. `rate` is the discount that f adds there, −∂f/∂V.
    """

    def __init__(self, task: Task, function: Any, terminal: Tensor, discount: Tensor) -> None:
        signature, self.sign = task.signature(f"running_{task.stakes}", "v"), task.signed(1.0)
        given = task.controls.arguments(*task.examples())
        task.controls.require_arguments(signature, function, len(given) + 1)
        examples = (*given, _defined_value(function, given) + 0 * given[0])
        checked = CheckedFunction(signature, function, examples, [])
        task.controls.require_gradients(checked, examples)
        checked.require_gradient(examples, len(given))
        self._function = task.controls.adapted(checked)

        t, x, a = (part[:PROBES] for part in task.examples())
        table = torch.stack([self(t, x, a, v + 0 * t) for v in LADDER], 1)
        defined = LADDER[table.isfinite().all(0)]
        least, most = float(defined.min()), float(defined.max())
        self.limits = (
            least if least > LADDER[0] else -torch.inf,
            most if most < LADDER[-1] else torch.inf,
        )
        # V is near the terminal cost or, with no horizon, where a state that stood still has it.
        typical = self.sign * examples[-1][:PROBES]
        excess = table - discount[:PROBES, None] * LADDER
        falls = (excess[:, :-1] > 0) & (excess[:, 1:] <= 0)
        typical = LADDER[falls.long().argmax(1)].where(falls.any(1), typical)
        if not task.stationary:
            typical = terminal[:PROBES].where(self.admits(terminal[:PROBES]), typical)
        self.typical = float(typical.median())
        rises = self(t, x, a, typical + (nudge := 1e-4 * typical.abs() + 1e-18)) - self(
            t, x, a, typical
        )
        self.rate = max(float((-rises / nudge).nanmedian().nan_to_num()), 0.0)

    def __call__(self, t: Tensor, x: Tensor, a: Tensor, v: Tensor) -> Tensor:
        return self.sign * self._function(t, x, a, self.sign * v)

    def admits(self, v: Tensor) -> Tensor:
        return (self.limits[0] < v) & (v < self.limits[1])


def _defined_value(function: Callable[..., Tensor], given: tuple[Tensor, ...]) -> float:
    """A V, in the user's sign, at which the function is finite. If it raises, any will do."""
    returned = False
    for value in LADDER[LADDER.abs().log().abs().argsort()].tolist():
        for dtype in (torch.float32, torch.float64):
            with suppress(Exception):
                arguments = (one.to(dtype) for one in (*given, value + 0 * given[0]))
                if function(*arguments).isfinite().all():
                    return value
                returned = True
    if returned:
        raise InputError("recursive: no V of either sign makes the running cost finite. Check it")
    return 1.0
