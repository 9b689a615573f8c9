"""What every solver may know, whether or not it has a model of the dynamics."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mdtorch.actions.base import ActionSet, Choice
from mdtorch.domains.base import Domain
from mdtorch.errors import InputError
from mdtorch.support import checks
from mdtorch.support.checked_function import CheckedFunction
from mdtorch.support.randomness import seeded, uniform

EXAMPLES = 509  # unlike any dimension, so that a transposed result cannot pass for right


class Truncation(NamedTuple):
    """The boxes of states and of actions that matter, and the sizes that only paths can tell."""

    low: Tensor
    high: Tensor
    action_low: Tensor
    action_high: Tensor
    mixing_time: Tensor | None = None  # how long paths take to forget their start
    normalisation: Tensor | None = None  # the costs' unit, and what is first taken off f and off g


class Task:
    """Where the state lives, what may be done, for how long, and how policies are penalised."""

    maximises = False  # whether its user speaks of rewards, which are minus the costs
    average = False  # whether the cost is that of a unit of time in the long run
    truncation: Truncation | None = None
    unit = 1.0  # what a cost of 1 is to the user

    def __init__(
        self,
        domain: Domain,
        actions: ActionSet,
        horizon: float,
        tau: float = 0.0,
        reference_policy: Any = None,
        discount: float = 0.0,
    ) -> None:
        for name, given, kind in (("domain", domain, Domain), ("actions", actions, ActionSet)):
            if not isinstance(given, kind):
                raise InputError(
                    f"{name}: expected a set from {kind.__module__.removesuffix('.base')}; "
                    f"got {type(given).__module__}.{type(given).__name__}"
                )
        self.domain, self.actions = domain, actions
        self.stationary = isinstance(horizon, float) and horizon == math.inf
        self.horizon = math.inf if self.stationary else checks.number("horizon", horizon, above=0)
        self.tau = checks.number("tau", tau, at_least=0)
        self.discount = checks.number("discount", discount, at_least=0)
        self.reference_policy = self._check_reference(reference_policy)
        self.recipe: dict[str, Any] | None = None  # how to build it again, where that is known

    @property
    def bounded(self) -> bool:
        return self.domain.bounded and self.actions.bounded

    @property
    def stakes(self) -> str:
        return "reward" if self.maximises else "cost"

    def around(self, corners: Sequence[Any] | None) -> Self:
        """The same task, sampled and scaled within this `Window` wherever it has no bounds."""
        if corners is None:
            return self
        task, truncation = copy.copy(self), Truncation(*corners)
        task.truncation, task.domain = (
            truncation,
            self.domain.around(truncation.low, truncation.high),
        )
        task.actions = self.actions.around(truncation.action_low, truncation.action_high)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(task)[name]
        return task

    def frame(self) -> tuple[Tensor, Tensor]:
        """The centre and the half-widths of the states that matter."""
        if self.truncation is None:
            return self.domain.centre, self.domain.radii
        return (self.truncation.low + self.truncation.high) / 2, (
            self.truncation.high - self.truncation.low
        ) / 2

    def signed(self, costs: Any) -> Any:
        """From costs to the user's terms."""
        return costs * (-self.unit if self.maximises else self.unit)

    def as_given(self) -> Self:
        """With the costs that its user wrote."""
        return self.around(self.truncation and self.truncation._replace(normalisation=None))

    def baseline(self, t: Any) -> Any:
        """What the constants taken off the costs add to the user's V, or to the average."""
        if not self.truncation or self.truncation.normalisation is None:
            return 0.0
        running, terminal = (
            self.signed(part / self.unit) for part in self.truncation.normalisation[1:].tolist()
        )
        if self.stationary:
            return running / (self.discount or 1.0)
        left = self.horizon - t
        fading = math.e ** (-self.discount * left)
        return terminal * fading + running * (
            (1 - fading) / self.discount if self.discount else left
        )

    def as_costs(self, values: Any) -> Any:
        return values / self.signed(1.0)

    def sample_times(self, n: int) -> Tensor:
        """Uniform times. Without a horizon nothing depends on time, and it stays at 0."""
        return uniform(n) * (0.0 if self.stationary else self.horizon)

    def examples(self) -> tuple[Tensor, Tensor, Tensor]:
        """Fixed times, states and actions on which to try the user's functions."""
        with seeded(0):
            n = EXAMPLES + 2 * (EXAMPLES in (self.domain.dim, self.actions.dim))
            return self.sample_times(n), self.domain.sample(n), self.actions.sample(n)

    def reference(self, t: Tensor, x: Tensor) -> Choice:
        """The reference policy u⁰, with one row if it is the same everywhere."""
        if isinstance(self.reference_policy, Choice):
            return Choice(*(part.to(x) for part in self.reference_policy))
        primal = self.reference_policy(t, x)
        return Choice(self.actions.dual(primal), primal)

    def admit(self, t: Tensor, x: Tensor, choice: Choice) -> Choice:
        """The nearest choice that the domain allows in these states."""
        return choice

    def penalty(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        """τ D_ψ(u, u⁰)."""
        if self.tau == 0:
            return torch.zeros_like(t)
        return self.tau * self.actions.bregman(choice, self.reference(t, x)).to(t)

    def _check_reference(self, policy: Any) -> Choice | CheckedFunction:
        actions = self.actions
        if policy is None:
            return actions.choose(torch.zeros(1, actions.size, dtype=torch.float64))
        function = None
        if callable(policy):
            points = self.examples()[:2]
            function = CheckedFunction("reference_policy(t, x)", policy, points, [actions.size])
            primal = function(*points)
        else:
            primal = checks.array("reference_policy", policy, actions.size)[None]
        dual = actions.dual(primal)
        inside = actions.contains(primal) & dual.isfinite().all(-1)
        if not inside.all():
            raise InputError(
                "reference_policy: expected a point strictly inside the action set (for Finite, "
                f"positive probabilities that sum to 1); got {primal[~inside][0].tolist()}"
            )
        return function or Choice(dual, primal)
