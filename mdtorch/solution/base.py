"""What every solver returns: a value function, a feedback policy and a verdict."""

import dataclasses
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.domains import Domain
from mdtorch.domains.chart import Chart
from mdtorch.equation import ClosedForm, Decision, Equation, Expansion, ValueModel, acting_on
from mdtorch.errors import AccuracyWarning, InputError
from mdtorch.grid import forward
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.traits import equation_of
from mdtorch.problem import Problem, Task, fingerprint
from mdtorch.simulation import final_states
from mdtorch.solution import greeks, storage
from mdtorch.solution.extrapolation import extrapolated
from mdtorch.solution.queries import answer, require_answerable
from mdtorch.support import ValueFunction, on_rows, seeded

OFFSET_POINTS = 1024
ROUNDING = 1e-5  # In radii.


@dataclass(frozen=True)
class Verdict:
    """What `mdtorch.evaluation.check` found.

    Attributes:
        ok: whether the value and the policy are within the accuracy that was asked for.
        value: the estimated relative error of the value.
        regret: the policy's estimated cost above the optimum, relative to the value at the start.
        reason: all that in a sentence and, if it is not ok, the likely cause and a remedy.
        cause: that cause in a word or two, for programs. It is empty if the verdict is ok.
        bounds: for a stopping problem with dates, a low and a high bound on the optimal value's
            mean over the start. One is the policy's own value, and the other is the dual's.
        unused: in a game, what the adversary leaves unused, relative to the same value. The regret
            is then that against a best reply, and includes this.
    """

    ok: bool
    value: float
    regret: float
    reason: str
    cause: str = ""
    bounds: tuple[float, float] | None = None
    unused: float = 0.0

    def __str__(self) -> str:
        return self.reason


class AtOnce(NamedTuple):
    """The answers of the queries that have these names."""

    stops: Tensor
    moves_to: Tensor
    adversary_stops: Tensor


class Solution(ValueModel):
    """Query it with times `t`, a number or (...,), and states `x`, (..., d).

    Tensors give tensors and anything else gives NumPy arrays. A periodic coordinate wraps, and a
    state a little outside the domain is moved to the nearest point of its boundary. A state far
    outside is refused. So is V beyond the horizon, a constraint or a parameter's range.

    The methods that end in `_at` are the solvers' side: batches of tensors, with no checks, and
    always costs.
    """

    kind: ClassVar[str]
    precision: ClassVar[torch.dtype] = torch.float32  # enough for its own accuracy
    escape_radius = math.inf  # in radii of the truncated domain
    work = 1.0  # of a query, over that of a grid or a small network
    differentiable: ClassVar[bool] = True
    has_sound_derivatives = True  # whether its second ones are good enough for a residual
    own_network: dict[str, Any] | None = None  # the name and any config of its user's module
    region: ClassVar[str] = "grid"  # the name of its `reach`
    other_advice: ClassVar[str] = "Try another solver, or accept a looser accuracy."

    def __init__(self, problem: Task) -> None:
        self.problem = problem
        self.history: list[dict[str, float]] = []
        self.diagnostics: dict[str, Any] = {}
        self.hold: float | None = None  # how long each action is held, if it was learned that way
        self.verdict: Verdict | None = None
        self.rivals: list[Guess] | None = None  # those that its solver found, to spare the verdict

    def __repr__(self) -> str:
        task, actions = self.problem, self.problem.actions
        horizon = "no horizon" if task.stationary else f"horizon {task.horizon:g}"
        choices = f"{actions.size} actions" if isinstance(actions, Finite) else None
        choices = choices or f"{len(task.action_names)}-d action"
        facts = [f"{task.domain.dim}-d state", choices if task.action_names else "no action"]
        facts += ["an adversary"] * task.is_a_game + [horizon]
        if self.history:
            facts.append(f"{len(self.history)} iterations")
        if task.average:
            facts.append(f"average {task.stakes} {self.average:.6g}")
        verdict = self.verdict or "Not checked: md.evaluation.check(solution) gives a verdict."
        kind = getattr(self, "kind", type(self).__name__)
        return f"Solution by {kind}: {', '.join(facts)}.\n{verdict}"

    @property
    def advice(self) -> str:
        """What its user can do about a V that is too far off."""
        return "V does not satisfy its equation closely enough; solve for longer."

    @property
    def advice_on_lag(self) -> str | None:
        """The same for a policy that is not the best for its own V, if that differs."""
        return None

    def value(self, t: Any, x: Any) -> Any:
        """The expected cost from (t, x) on, or the reward of a problem that has rewards.

        On a date it is the value just before it. Under a long-run average it is the relative
        value, whose mean over the start is 0.
        """
        return self._query(self.value_in_users_terms, t, x, of_policy=False)

    def gradient(self, t: Any, x: Any) -> Any:
        """∇V of shape (..., d), in the sign and the units of `value`."""
        return self._query(partial(self._derivative, 1), t, x, of_policy=False)

    def hessian(self, t: Any, x: Any) -> Any:
        """∇²V of shape (..., d, d), in the sign and the units of `value`."""
        return self._query(partial(self._derivative, 2), t, x, of_policy=False)

    @property
    def average(self) -> float:
        """The cost or reward of a unit of time in the long run, if `average=True`."""
        if not self.problem.average:
            raise AttributeError("average: only a problem with average=True has one. Use value")
        return self.problem.signed(self.ergodic_cost()) + self.problem.baseline(0.0)

    def action(self, t: Any, x: Any) -> Any:
        """The action, always inside the set. For `Finite` actions, the most probable point."""
        self._require_actions()
        return self._query(lambda t, x: self.actions_at(t, x)[0], t, x)

    def adversary_action(self, t: Any, x: Any) -> Any:
        """The adversary's best reply to that action, always inside its set."""
        if not self.problem.adversary_acts:
            raise InputError("adversary_action: this problem has no adversary that has actions")
        return self._query(lambda t, x: self.actions_at(t, x)[1], t, x)

    def probabilities(self, t: Any, x: Any) -> Any:
        """The probability of each of the `Finite` actions."""
        self._require_actions()
        if not isinstance(self.problem.actions, Finite):
            raise InputError(
                "probabilities: only Finite actions have them, and none in a game. Use action(t, x)"
            )

        def chances(t: Tensor, x: Tensor) -> Tensor:
            t, x = self.clip_for_policy(t, x)
            return self._admit(t, x, self.choice_at(t, x)).primal.to(x)

        return self._query(chances, t, x)

    def stops(self, t: Any, x: Any) -> Any:
        """Whether one stops at once, as booleans. Without a cost or reward for it, never."""
        return self._query(lambda t, x: self.decision_at(t, x).stops, t, x)

    def adversary_stops(self, t: Any, x: Any) -> Any:
        """Whether the adversary stops at once, as booleans. Without a cost for it, never."""
        return self._query(lambda t, x: self.decision_at(t, x).adversary_stops, t, x)

    def moves_to(self, t: Any, x: Any) -> Any:
        """The state after any impulses and pushes, and exactly x where there are none."""
        return self._query(lambda t, x: self.decision_at(t, x).moves_to, t, x)

    def continuation_value(self, x: Tensor) -> Tensor:
        """V (n,) at t = 0 with gradients, for the final cost of a problem that comes before.

        It takes a tensor (n, d), and has no checks. Beyond the truncated domain V goes on as a
        parabola, and outside the domain it is that of the nearest state.
        """

        def value(x: Tensor) -> Tensor:
            return self.value_in_users_terms(torch.zeros_like(x[:, 0]), x, asks_the_policy=False)

        self._require_derivatives()
        domain = self.problem.domain
        is_open = domain.artificial_sides(domain.chart).any(0)
        return extrapolated(value, domain.chart, is_open, x.cpu()).to(x)

    def save(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the solution into `directory`, for `mdtorch.load`."""
        storage.write(storage.file_in(directory, overwrite=overwrite), self.record())

    def record(self) -> dict[str, Any]:
        """Everything that `mdtorch.load` needs, as plain containers and tensors."""
        return {
            "kind": self.kind,
            "state": self.state(),
            "recipe": self.problem.factory,
            "own_network": self.own_network,
            "fingerprint": self.fingerprint,
            "window": self.problem.truncation and list(self.problem.truncation),
            "history": self.history,
            "diagnostics": self.diagnostics,
            "hold": self.hold,
            "verdict": self.verdict and dataclasses.asdict(self.verdict),
        }

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """That of its problem, as `pinned` found it."""
        return fingerprint.fingerprint(self.problem)

    def pinned(self) -> Self:
        """Itself, having noted a problem that may yet change, before its user can change it."""
        if self.problem.may_change:
            self.fingerprint = fingerprint.fingerprint(self.problem)
        return self

    def require_unchanged(self) -> None:
        """Refuse to answer if its problem's functions are no longer those that were solved."""
        if not self.problem.may_change:
            return
        if different := fingerprint.differences(self.problem, self.fingerprint):
            raise InputError(
                f"the problem's {different[0]} has changed since it was solved, through something "
                "that could not be copied, such as a module's or a class's variable. Restore that, "
                "or solve again. To keep both, pass such values as arguments to a function that "
                "builds the problem"
            )

    def require_continuable(self) -> None:
        """Refuse to be another problem's final cost, if its V could not serve as one."""
        self.require_unchanged()
        self._require_derivatives()

    @property
    def may_change(self) -> bool:
        """Whether its answers rest on something that could not be copied."""
        return self.problem.may_change

    @cached_property
    def equation(self) -> Equation:
        """A solver that has one sets it. Otherwise the traits are measured when first needed."""
        if not isinstance(self.problem, Problem):
            raise InputError("this needs a Problem's drift and costs, and a simulator has neither")
        return acting_on(equation_of(self.problem), self, self.choice_and_gradient_at)

    @abstractmethod
    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        """V as a normalised cost, whose sign is the opposite of a reward's."""

    @abstractmethod
    def choice_at(self, t: Tensor, x: Tensor) -> Choice: ...

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The solver's part of `record`."""

    def value_in_users_terms(self, t: Tensor, x: Tensor, asks_the_policy: bool = True) -> Tensor:
        """V in the user's sign and unit. If it `asks_the_policy`, it is exact where that stops."""
        task, (t, x) = self.problem, self.clip(t, x)
        value = self.height_at(t, x)
        if task.stoppable:  # which is known exactly
            stop = self.equation.problem.stop_cost(t, x)
            value = value.minimum(stop)
            if asks_the_policy:
                value = torch.where(self.decision_at(t, x).stops, stop, value)
        if task.adversary_may_stop:  # Rounding V down to its cost would make a safe set too large.
            value = value.maximum(self.equation.problem.adversary_stop_cost(t, x))
        if task.calendar:
            (value,) = on_rows(task.calendar.is_on_a_date(t), self._before_a_date, [t, x], [value])
        return task.signed(value) + task.baseline(t) * (not task.average)

    def decision_at(self, t: Tensor, x: Tensor) -> AtOnce:
        """What is done at once. A stop that follows an impulse is no stop at x."""
        strategy = self.equation.strategy if self.problem.has_decisions else None
        t, inside = self.clip(t, x)
        found = strategy.decide_at_any_time(t, inside) if strategy else Decision.waiting(x)
        stops = found.stops & ~found.moves
        by_adversary = stops & strategy.is_the_adversarys(t, found) if strategy else stops
        after = torch.where(found.moves[:, None], found.after, x)
        return AtOnce(stops & ~by_adversary, after, by_adversary)

    def actions_at(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        """The user's action and the adversary's, at any states."""
        both = self.action_at(*self.clip_for_policy(t, x))
        if not self.problem.adversary_acts:
            return both, both[:, :0]
        return both.split(self.problem.controls.dims, 1)

    def height_at(self, t: Tensor, x: Tensor) -> Tensor:
        """V, less the constant that an endless problem leaves open in `_value_at`."""
        endless = isinstance(self.problem, Problem) and self.problem.endless
        return self._value_at(t, x) - (self._level if endless else 0.0)

    @cached_property
    @torch.no_grad()
    @seeded(0)
    def _level(self) -> float:
        """V's mean over the start under an average, and otherwise where paths come to rest."""
        x = self.equation.problem.sample_start(OFFSET_POINTS)
        x = x if self.problem.average else final_states(self.equation, self.choice_at)
        return float(self._value_at(0 * x[:, 0], x).mean())

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        return super().expansion_at(t, x, drift, self.equation.problem.matrix(sigma))

    def choice_and_gradient_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        """A policy that is built on ∇V overrides this, to find it once."""
        return self.choice_at(t, x), self._gradient_at(t, x)

    def reach(self) -> Chart | None:
        """The box in which it was solved, which ends even where the domain does not."""
        return None

    def is_solved_at(self, x: Tensor) -> Tensor:
        """Whether states are in the truncated domain, but for rounding."""
        domain = self.problem.domain
        inside = domain.clip(x)
        is_in_the_domain = ((x - inside).abs() <= ROUNDING * domain.radii).all(1)
        return is_in_the_domain & ~domain.beside_artificial(domain.chart, inside, 1 + ROUNDING)

    def forward_equation(
        self,
        times: Sequence[float],
        start: Callable[[int], Tensor],
        resolution: forward.Resolution = forward.USUAL,
    ) -> list[tuple[Tensor, Tensor]] | None:
        """States and their probabilities at each time, if a grid holds them.

        The times rise, and an infinite one comes alone.
        """
        return None

    def artificial_boundary(self) -> Chart | None:
        """The box on whose artificial sides V had to be given a condition, if any."""
        return None

    def covers(self, x: Tensor) -> Tensor:
        """Whether states are near enough to the truncated domain for the answers to be judged."""
        domain = self.problem.domain
        return domain.chart.within(domain.clip(x), self.escape_radius)

    def action_at(self, t: Tensor, x: Tensor) -> Tensor:
        actions, (dual, primal) = self.problem.actions, self.choice_at(t, x)
        # Tables and learners know no constraint, and rounding could undo one.
        primal = self._admit(t, x, Choice(dual, actions.narrow(primal, x))).primal
        return self.problem.controls.action(t, x, actions.action(primal))

    def clip(self, t: Tensor, x: Tensor, domain: Domain | None = None) -> tuple[Tensor, Tensor]:
        task = self.problem
        return t.clamp(0, 0 if task.stationary else task.horizon), (domain or task.domain).clip(x)

    def clip_for_policy(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.clip(t, x)

    def _before_a_date(self, t: Tensor, x: Tensor) -> list[Tensor]:
        """V with what happens on each date put in. `_value_at` holds only the stages between."""
        equation = self.equation
        if equation.strategy:
            return [equation.strategy.value_before_a_date(t, x)]
        return [equation.options.dates.value_before(t, x, self._value_at)]

    def _require_actions(self) -> None:
        if not self.problem.action_names:
            raise InputError("action: this problem has no actions, and so no policy. Use value")

    def _require_derivatives(self) -> None:
        if not self.differentiable:
            raise InputError(f"V from {self.kind} is flat in each cell. Use td, galerkin or fdm")

    def _admit(self, t: Tensor, x: Tensor, choice: Choice) -> Choice:
        modelled = isinstance(self.problem, Problem) and self.problem.domain.constrains
        return self.equation.admit(t, x, choice) if modelled else choice

    def _derivative(self, order: int, t: Tensor, x: Tensor) -> Tensor:
        self._require_derivatives()
        task, (t, x) = self.problem, self.clip(t, x)
        found = greeks.derivative(self, t, x, order)
        if task.may_be_stopped:
            found = self._with_stops(t, x, found)
        if task.calendar:
            found = greeks.before_any_date(self.equation, self, t, x, found)
        kept = task.domain.continuous
        return task.signed(found * (kept if order == 1 else kept.outer(kept)))

    def _with_stops(self, t: Tensor, x: Tensor, found: Tensor) -> Tensor:
        """The derivatives `found`, with a stopping cost's wherever `value` gives that cost."""
        order = found.ndim - 1
        if order > 1 and self.problem.stoppable:
            found = greeks.with_sharp_edge(self.equation, self, t, x, self.choice_at(t, x), found)
        for stop in self.equation.options.stops:
            is_due = stop.sign * (stop.cost(t, x) - self.height_at(t, x)) < 0
            if stop.sign > 0:
                is_due |= self.decision_at(t, x).stops
            payoff = greeks.derivative(ClosedForm(stop.cost), t, x, order)
            found = torch.where(is_due.view(-1, *[1] * order), payoff, found)
        return found

    def _query(self, field: ValueFunction, t: Any, x: Any, of_policy: bool = True) -> Any:
        def check(t: Tensor, x: Tensor) -> None:
            self.require_unchanged()
            require_answerable(self.problem, t, x, of_policy=of_policy)
            self._warn_beyond_reach(x)

        return answer(self.problem, field, t, x, check)

    @cached_property
    def _open_reach(self) -> Chart | None:
        """The `reach`, if the domain goes on beyond it."""
        return None if self.problem.domain.bounded else self.reach()

    def _warn_beyond_reach(self, x: Tensor) -> None:
        reach = self._open_reach
        if reach and (reach.to_unit(self.problem.domain.clip(x)).abs() > 1 + ROUNDING).any():
            ends = zip(self.problem.state_names, reach.low, reach.high, strict=True)
            box = ", ".join([f"{low:.4g} ≤ {name} ≤ {high:.4g}" for name, low, high in ends][:6])
            warnings.warn(
                f"x: this solution's {self.region} runs over {box}, and an answer "
                "beyond it may be far off. Solve again from a start that covers these states",
                AccuracyWarning,
                stacklevel=7,
            )


def require_solution(solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        hint = ". Pass its .solution" * hasattr(solution, "solution")
        raise InputError(f"solution: expected a Solution; got {type(solution).__name__}{hint}")
    solution.require_unchanged()
    return solution
