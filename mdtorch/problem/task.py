"""What every solver may know, whether or not it has a model of the dynamics."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Choice, Finite
from mdtorch.actions.pair import ADVERSARY, Pair
from mdtorch.domains.base import Domain
from mdtorch.domains.chart import NO_FACES
from mdtorch.errors import InputError
from mdtorch.problem.calendar import Calendar
from mdtorch.problem.controls import Controls, GameControls, require_set
from mdtorch.support import CheckedFunction, checks, seeded, uniform

EXAMPLES = 509  # unlike any dimension, so that a transposed result cannot pass for right


class Truncation(NamedTuple):
    """The truncated domain and the box of actions that matter, with sizes that only paths show."""

    low: Tensor
    high: Tensor
    action_low: Tensor
    action_high: Tensor
    mixing_time: Tensor | None = None
    normalisation: Tensor | None = None  # the costs' unit, and what is first taken off f and off g
    stretched: Tensor | None = None  # (2, d): the sides, besides constraints, with a logarithm


class Task:
    """Where the state lives, what may be done, for how long, and how policies are penalised."""

    maximises = False  # whether its user speaks of rewards, which are minus the costs
    average = False  # whether the cost is that of a unit of time in the long run
    recursive = False  # whether the running cost depends on V
    jumps: Sequence[Any] = ()
    stoppable = False  # whether one may stop at any time
    adversary_may_stop = False
    impulses: Sequence[Any] = ()
    pushes: Any = ()
    decides_on_dates = False  # whether it has dates on which one may stop or take an impulse
    pushed_faces = NO_FACES  # constraining sides that pushes guard, and that so reflect
    may_change = False  # whether its functions use something that a solve could not copy
    truncation: Truncation | None = None
    unit = 1.0  # what a cost of 1 is to the user
    discount: Any

    def __init__(
        self,
        domain: Domain,
        actions: Any,
        horizon: float,
        tau: float = 0.0,
        reference_policy: Any = None,
        adversary_actions: Any = None,
    ) -> None:
        require_set("domain", domain, Domain)
        # Tensors that were made in inference mode cannot take part in autograd, but copies can.
        self.domain = copy.deepcopy(domain) if domain.radii.is_inference() else domain
        self.stationary = isinstance(horizon, float) and horizon == math.inf
        self.horizon = math.inf if self.stationary else checks.number("horizon", horizon, above=0)
        self.calendar = Calendar(self.horizon)
        with seeded(0):
            points = self.sample_times(EXAMPLES), self.domain.sample(EXAMPLES)
            self.controls = own = Controls(actions, *points)
            if adversary_actions is not None:
                opposed = Controls(adversary_actions, *points, name="adversary.actions")
                self.controls = GameControls(own, opposed)
        fixed = self.controls.fixed
        self.actions: ActionSet = copy.deepcopy(fixed) if fixed.radii.is_inference() else fixed
        self.name_axes(None, None)
        self.tau = checks.number("tau", tau, at_least=0)
        has_penalty = tau or reference_policy is not None
        if not own.present and has_penalty:
            raise InputError("tau, reference_policy: there are no actions. Drop them, or give some")
        if self.adversary_acts and isinstance(own.fixed, Finite) and has_penalty:
            raise InputError(
                "tau, reference_policy: an adversary sees the action, so a game mixes no Finite "
                "actions. Drop them, or choose the probabilities from a Simplex"
            )
        self.reference_policy = self._check_reference(reference_policy)
        self.factory: dict[str, Any] | None = None  # the call that builds it, where that is known

    @property
    def bounded(self) -> bool:
        return self.domain.bounded and self.actions.bounded

    @property
    def endless(self) -> bool:
        """Whether no horizon, discount, exit or stop ends the costs, so V's level is open."""
        return self._goes_on and not self.stoppable

    @property
    def ends_by_stopping_alone(self) -> bool:
        """Whether only a stop ends the costs, so V's level is open wherever waiting is free."""
        return self._goes_on and self.stoppable

    @property
    def _goes_on(self) -> bool:
        return self.stationary and not (self.discount or self.recursive or self.domain.absorbs)

    @property
    def controls_jumps(self) -> bool:
        return any(jump.controlled for jump in self.jumps)

    @property
    def moves_at_will(self) -> bool:
        return bool(self.impulses or self.pushes)

    @property
    def intervenes(self) -> bool:
        """Whether anybody may act at any time: stop, or move the state at once."""
        return self.may_be_stopped or self.moves_at_will

    @property
    def may_be_stopped(self) -> bool:
        """Whether either player may stop at any time."""
        return self.stoppable or self.adversary_may_stop

    @property
    def adversary_acts(self) -> bool:
        return isinstance(self.actions, Pair)

    @property
    def adversary_is_unbounded(self) -> bool:
        """Whether only a penalty holds an adversary's actions back."""
        return isinstance(self.actions, Pair) and not self.actions.players[ADVERSARY].bounded

    @property
    def is_a_game(self) -> bool:
        return self.adversary_acts or self.adversary_may_stop

    @property
    def has_dates(self) -> bool:
        """Whether it has dates, or is a stage between two."""
        return bool(self.calendar)

    @property
    def has_decisions(self) -> bool:
        """Whether anybody may stop or move the state, at any time or on dates."""
        return self.controller_decides or self.adversary_may_stop

    @property
    def controller_decides(self) -> bool:
        """The same for the controller alone."""
        return self.stoppable or self.moves_at_will or self.decides_on_dates

    @property
    def has_choices(self) -> bool:
        return self.controls.present or self.has_decisions

    @property
    def stakes(self) -> str:
        return "reward" if self.maximises else "cost"

    @property
    def terms(self) -> dict[str, str]:
        """What it has that not every solver takes, by the argument that gave it."""
        found = {
            "adversary": self.is_a_game and "a game",
            "stop_times, at": bool(self.calendar) and "dates",
            "average": self.average and "a long-run average",
            "horizon": self.stationary and not self.average and "an infinite horizon",
            "discount": callable(self.discount) and "a varying rate",
            "recursive": self.recursive and "a cost that depends on V",
            "actions": not self.controls.present and "a problem that has none",
            "low, high": bool(self.controls.placements) and "bounds that move",
            "Parameter": bool(self.domain.parameter_axes) and "such an axis",
            "Discrete": bool(self.domain.discrete) and "such an axis",
            "jumps": bool(self.jumps) and "jumps",
            f"stop_{self.stakes}": self.stoppable and "optimal stopping",
            "interventions": self.moves_at_will and "impulses or pushes",
        }
        return {argument: term for argument, term in found.items() if term}

    @property
    def steers_smoothly(self) -> bool:
        """Whether the mirror step differentiates the user's functions in the action."""
        return not isinstance(self.actions, Finite)

    def signature(self, name: str, *rest: str) -> str:
        """How a user's function of the time, the state and any action is called."""
        return f"{name}({', '.join(['t', 'x', *self.controls.letters, *rest])})"

    def name_axes(self, states: Any, actions: Any) -> None:
        self.state_names = checks.names("state_names", states, self.domain.dim, "x")
        own, opposed = self.controls.dims
        self.action_names = checks.names("action_names", actions, own, "a")
        is_taken = bool({"w", "w₁"} & {*self.state_names, *self.action_names})
        self.adversary_names = checks.names(
            "adversary", None, opposed, "adversary " * is_taken + "w"
        )

    def require_terms(self, supported: Collection[str], who: str) -> None:
        for argument, term in self.terms.items():
            if argument not in supported:
                raise InputError(f"{argument}: {who} cannot take {term}. Use galerkin or fdm")

    def around(self, stored: Sequence[Any] | None) -> Self:
        """The same task, sampled and scaled within a `Truncation` wherever it has no bounds."""
        if stored is None:
            return self
        task, box = copy.copy(self), Truncation(*stored)
        task.truncation = box
        task.domain = self.domain.stretched_at(box.stretched).around(box.low, box.high)
        task.actions = self.actions.around(box.action_low, box.action_high)
        return task

    def frame(self) -> tuple[Tensor, Tensor]:
        """The centre and the half-widths of the states that matter."""
        if (box := self.truncation) is None:
            return self.domain.centre, self.domain.radii
        return (box.low + box.high) / 2, (box.high - box.low) / 2

    def signed(self, costs: Any) -> Any:
        """From costs to the user's terms."""
        return costs * (-self.unit if self.maximises else self.unit)

    def as_given(self) -> Self:
        """With the costs that its user wrote."""
        return self.around(self.truncation and self.truncation._replace(normalisation=None))

    def baseline(self, t: Any) -> Any:
        """What the constants taken off the costs add to the user's V, or to the average."""
        return 0.0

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
            return self.reference_policy.to(x)
        primal = self._with_idle_adversary(self.reference_policy(t, x))
        return Choice(self.actions.dual(primal), primal)

    def penalty(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        """τ D_ψ(u, u⁰)."""
        if self.tau == 0:
            return torch.zeros_like(t)
        return self.tau * self.actions.bregman(choice, self.reference(t, x)).to(t)

    def _check_reference(self, policy: Any) -> Choice | CheckedFunction:
        if policy is None:
            return self._centre
        actions = self.actions
        size = actions.size - len(self.adversary_names)
        function = None
        if callable(policy):
            points = self.examples()[:2]
            function = CheckedFunction("reference_policy(t, x)", policy, points, [size])
            primal = function(*points)
        else:
            primal = checks.array("reference_policy", policy, size)[None]
        primal = self._with_idle_adversary(primal)
        dual = actions.dual(primal)
        inside = actions.contains(primal) & dual.isfinite().all(-1)
        if not inside.all():
            raise InputError(
                "reference_policy: expected a point strictly inside the action set (for Finite, "
                f"positive probabilities that sum to 1); got {primal[~inside][0].tolist()}"
            )
        return function or Choice(dual, primal)

    @property
    def _centre(self) -> Choice:
        return self.actions.choose(torch.zeros(1, self.actions.size, dtype=torch.float64))

    def _with_idle_adversary(self, a: Tensor) -> Tensor:
        """The controller's action, followed in a game by the centre of the adversary's set."""
        if not self.adversary_acts:
            return a
        w = self._centre.primal[:, a.shape[1] :]
        return torch.cat([a, w.to(a).expand(a.shape[0], -1)], 1)
