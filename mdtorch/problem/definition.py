"""A stochastic control problem, as the user writes it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mdtorch.actions import ActionSet
from mdtorch.domains import Box, Domain
from mdtorch.problem import arguments
from mdtorch.problem.adversary import (
    Adversary,
    checked_adversary,
    require_ordered,
    require_own_constraints,
)
from mdtorch.problem.arbitrage import require_no_arbitrage
from mdtorch.problem.calendar import Calendar
from mdtorch.problem.constraint import pushed_faces
from mdtorch.problem.continuation import continuations
from mdtorch.problem.dynamics import Dynamics
from mdtorch.problem.events import Events, check_events
from mdtorch.problem.interventions import Impulse, Push, check_interventions
from mdtorch.problem.jumps import Jump, Switching, check_jumps
from mdtorch.problem.recursion import Aggregator
from mdtorch.problem.start import around_start, check_start, check_states, draw_start
from mdtorch.support import checks, slices, with_autograd

Coefficient = Callable[..., Tensor] | float | None


class Problem(Dynamics):
    """Minimise E[∫ f + τ D_ψ(u, u⁰) dt + g] for dX = b dt + σ dW, until exit or the horizon.

    Functions take batches: t is (n,), x is (n, d) and a is (n, p). The drift, the noise and
    the costs are 0 if they are left out, and a number serves for a constant. A `Solution` serves
    for a terminal, exit or stopping cost, by its V at t = 0.

    Args:
        domain: the region of states. A path stops when it leaves, and pays the exit cost.
        actions: the convex set of actions. Without one nothing is controlled, and no function
            takes an `a`.
        horizon: the final time T, or `math.inf` to run until exit.
        drift: b(t, x, a) of shape (n, d).
        diffusion: a number, a (d, m) matrix, σ(t, x) of shape (n, d, m), or σ(t, x, a). A vector,
            or a result of shape (n, d), is a diagonal.
        running_cost: f(t, x, a) of shape (n,).
        terminal_cost: g(x) of shape (n,), paid at T and, without `exit_cost`, on exit.
        tau: the weight of the Bregman divergence from the reference policy.
        reference_policy: u⁰, as one point or a function of (t, x). The default is the set's
            centre. For `Finite` actions it is a vector of probabilities.
        discount: the rate ρ at which later costs are discounted: a number, or ρ(t, x, a) of shape
            (n,), which may be negative in places.
        exit_cost: h(t, x) of shape (n,), paid on leaving the domain.
        start: where paths begin at t = 0: a state, an array of states, a function from n to
            n random states, or the result of `md.distribution`. Training then concentrates on
            where these paths go. An unbounded domain needs one.
        running_reward, terminal_reward, exit_reward: in place of the three costs, to maximise.
        average: minimise the cost of a unit of time in the long run. The horizon is `math.inf`.
        recursive: the running cost takes V, of shape (n,), as its last argument.
        jumps: a list of `Jump` and `Switching`.
        stop_cost, stop_reward: S(t, x) of shape (n,), for which one may stop at any time. It is
            also the default terminal cost.
        stop_times: dates. One may then stop on those alone.
        interventions: a list of `Impulse` and `Push`.
        adversary: an `Adversary`, who makes it a zero-sum game.
        state_names, action_names: one for each coordinate, for figures, tables and messages.
    """

    @with_autograd
    def __init__(
        self,
        *,
        domain: Domain,
        actions: ActionSet | None = None,
        horizon: float,
        drift: Coefficient = None,
        diffusion: Any = 0.0,
        running_cost: Coefficient = None,
        terminal_cost: Coefficient = None,
        tau: float = 0.0,
        reference_policy: Any = None,
        discount: Coefficient = 0.0,
        exit_cost: Coefficient = None,
        start: Any = None,
        running_reward: Coefficient = None,
        terminal_reward: Coefficient = None,
        exit_reward: Coefficient = None,
        average: bool = False,
        recursive: bool = False,
        jumps: Sequence[Jump | Switching] = (),
        stop_cost: Coefficient = None,
        stop_reward: Coefficient = None,
        stop_times: Any = None,
        interventions: Sequence[Impulse | Push] = (),
        adversary: Adversary | None = None,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        if isinstance(domain, Domain):
            self.start = check_start(start, domain)
            domain = domain if domain.bounded else around_start(self.start, domain)
        adversary = checked_adversary(adversary)
        task = domain, actions, horizon, tau, reference_policy, adversary.actions
        super().__init__(drift, diffusion, *task)
        self.name_axes(state_names, action_names)
        if callable(discount):
            self.discount = arguments.checked_term(self, "discount", discount, [])
        else:
            self.discount = checks.number("discount", discount, at_least=0)
        self.average = checks.flag("average", average)
        self.recursive = checks.flag("recursive", recursive)
        costs = arguments.Costs(running_cost, terminal_cost, exit_cost, stop_cost)
        rewards = arguments.Costs(running_reward, terminal_reward, exit_reward, stop_reward)
        jumps = arguments.listed("jumps", jumps, Jump, Switching)
        moves = arguments.listed("interventions", interventions, Impulse, Push)
        paid, earned = (
            some.names(kind)
            + arguments.lumps(kind, jumps=jumps, interventions=moves)
            + [f"adversary.stop_{kind}"] * (getattr(adversary, f"stop_{kind}") is not None)
            for kind, some in (("cost", costs), ("reward", rewards))
        )
        self.maximises = arguments.is_maximised(paid, earned)
        given = rewards if self.maximises else costs
        self.stoppable = arguments.stops_at_any_time(self, given, stop_times)
        opposed_stop = getattr(adversary, f"stop_{self.stakes}")
        self.adversary_may_stop = opposed_stop is not None
        self._take_events(check_events(self, stop_times, jumps, moves))
        arguments.check_duration(self)
        self.jumps, self.chains = check_jumps(self, jumps)
        self.impulses, self.pushes = check_interventions(self, moves)
        self._final = final = arguments.final_costs(self, given, opposed_stop)
        self.continuations = continuations(given.terminal, given.exit, given.stop, opposed_stop)
        may_stop = given.stop is not None or self.adversary_may_stop
        self.has_exit_cost = given.exit is not None or (may_stop and self.domain.absorbs)
        running = self._check_running_cost(given.running, final.terminal)
        self._costs = running, final.terminal, final.exit
        self.running_cost, self.terminal_cost, self.exit_cost = self._costs
        self.offsets = [0.0, 0.0]  # what has been taken off f and off g
        require_own_constraints(self)
        self.require_ordered_stops()
        self._reflect_by_pushes()
        require_no_arbitrage(self)

    @property
    def has_a_stop(self) -> bool:
        """Whether the controller may stop, at any time or on dates."""
        return self.stoppable or self.events.may_stop

    def stop_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self._in_own_unit(self._final.stop, t, x)

    def adversary_stop_cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self._in_own_unit(self._final.adversary_stop, t, x)

    def due_without_a_stop(self, t: Tensor, x: Tensor) -> Tensor:
        """The cost at the horizon or on an exit, if nobody stops just before."""
        return self._in_own_unit(self._final.without_a_stop, t, x)

    def require_ordered_stops(self) -> None:
        """Refuse stopping costs that cross, where both players may stop."""
        if self.adversary_may_stop and self.has_a_stop:
            t, x, _ = self.examples()
            t = self.events.times_of("stop_times", t)
            require_ordered(self.stakes, self.stop_cost, self.adversary_stop_cost, t, x)

    def discount_rate(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.discount(t, x, a) if callable(self.discount) else 0 * t + self.discount

    def recursive_cost(self, t: Tensor, x: Tensor, a: Tensor, value: Tensor) -> Tensor:
        """f at a V that is `admissible`. `running_cost` is f at a typical one."""
        if self.unit == 1:
            return self.aggregator(t, x, a, value)
        exact = t.double(), x.double(), a.double(), self.unit * value.double()
        return (self.aggregator(*exact) / self.unit).to(x)

    def admissible(self, value: Tensor, otherwise: Tensor | None = None) -> Tensor:
        """V where a recursive cost is defined, and elsewhere another V or a typical one."""
        typical = torch.full_like(value, self.aggregator.typical / self.unit)
        otherwise = typical if otherwise is None else self.admissible(otherwise)
        return value.where(self.aggregator.admits(self.unit * value.double()), otherwise)

    def data(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """f, ρ, the jumps' rates, b and any varying variances, for probes that treat them alike."""
        terms = self.running_cost, self.discount_rate, *(jump.rate for jump in self.jumps)
        scalars = torch.stack([term(t, x, a) for term in terms], 1)
        columns = [scalars, self.drift(t, x, a)]
        if self.noise_size:  # a few rows at a time, since each may hold d² numbers
            chunks = slices(len(x), max(64, 2**19 // self.noise_size))
            columns.append(
                torch.cat([self.variances(self.sigma(t[k], x[k], a[k])) for k in chunks])
            )
        return torch.cat(columns, 1)

    def around(self, stored: Sequence[Any] | None) -> Self:
        """Its costs are normalised too, if the truncation says so."""
        problem = super().around(stored)
        if stored is not None and problem.truncation:
            given, costs = problem.truncation.normalisation, list(self._costs)
            problem.unit, *problem.offsets = [1.0, 0.0, 0.0] if given is None else given.tolist()
            problem.tau = self.tau * self.unit / problem.unit
            if given is not None:
                running, terminal = problem.offsets
                leaving = problem._constant if self.has_exit_cost else lambda t: terminal
                offsets = lambda t: running, lambda x: terminal, leaving
                costs = list(map(_normalised, costs, offsets, [problem.unit] * 3))
            problem.running_cost, problem.terminal_cost, problem.exit_cost = costs
        return problem

    def starting_from(self, states: Tensor) -> Self:
        """The same problem from another start, and not yet truncated."""
        other = copy.copy(self.as_given())
        other.start, other.truncation, other.factory = states, None, None
        other.domain = around_start(states, self.domain)
        return other

    def with_events(self, events: Events) -> Self:
        """The same problem, but with these alone on its dates."""
        other = copy.copy(self)
        other._take_events(events)
        return other

    def with_finer_jumps(self) -> Self:
        """The same problem under other rules for its jumps' sizes, for an independent check."""
        other = copy.copy(self)
        other.jumps = [jump.finer() for jump in self.jumps]
        other.events = self.events.with_finer_jumps()
        return other

    def baseline(self, t: Any) -> Any:
        return self.signed(self._constant(t) / self.unit)

    def sample_start(self, n: int) -> Tensor:
        """States at t = 0: from `start`, or uniform without one."""
        return draw_start(self.start, self.domain, n)

    def starts_from(self, x: Any, n: int) -> Tensor:
        """A user's state or states `x` in turn, or with None the problem's own start."""
        if x is None:
            return self.sample_start(n)
        states = check_states("x", x, self.domain)
        return states[torch.arange(n) % len(states)]

    def _in_own_unit(self, cost: arguments.Cost, t: Tensor, x: Tensor) -> Tensor:
        return cost(t, x) if self.unit == 1 else (cost(t.double(), x.double()) / self.unit).to(x)

    def _take_events(self, events: Events) -> None:
        self.events = events
        self.calendar = Calendar.of(self.horizon, events.dates.values())
        self.decides_on_dates = events.may_stop or bool(events.impulses)

    def _reflect_by_pushes(self) -> None:
        self.pushed_faces = faces = pushed_faces(self)
        if len(faces.axes):
            assert isinstance(self.domain, Box)
            domain = self.domain.reflecting_at(faces.sides(self.domain.dim))
            self.domain = domain if domain.bounded else around_start(self.start, domain)

    def _check_running_cost(self, given: Any, terminal: arguments.Cost) -> arguments.Cost:
        if not self.recursive:
            return arguments.running_cost(self, given)
        t, x, a = self.examples()
        self.aggregator = found = Aggregator(self, given, terminal(x), self.discount_rate(t, x, a))
        return lambda t, x, a: found(t, x, a, torch.full_like(t, found.typical))

    def _constant(self, t: Any) -> Any:
        """The cost to go of the offsets alone, which also comes off an exit cost."""
        running, terminal = self.offsets
        if not (running or terminal):
            return 0.0
        if self.stationary:
            return running / self.discount if self.discount else running + terminal
        left = self.horizon - t
        fading = math.e ** (-self.discount * left)
        annuity = (1 - fading) / self.discount if self.discount else left
        return terminal * fading + running * annuity


def _normalised(cost: arguments.Cost, offset: Callable, unit: float) -> arguments.Cost:
    """In float64, since the offset, a function of the first argument, may be nearly all of it."""

    def normalised(*points: Tensor) -> Tensor:
        exact = [point.double() for point in points]
        return ((cost(*exact) - offset(exact[0])) / unit).to(points[0])

    return normalised
