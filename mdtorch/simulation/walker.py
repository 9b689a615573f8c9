"""How a batch of paths takes its steps: act, diffuse, exit and jump."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation import Decision, Equation, LinearEquation, Policy
from mdtorch.problem import Problem
from mdtorch.problem.dynamics import GRID_DIM
from mdtorch.simulation import acting
from mdtorch.simulation.draws import Draws, Randomness
from mdtorch.simulation.step import Step
from mdtorch.simulation.stepper import euler_step, exit_chance, jump_step
from mdtorch.support import RowFunction

LEAST_WEIGHT = 1e-7  # A path that weighs less adds nothing in float32, and is dropped.
STIFF = 0.35  # The share by which the drift may change in half a step, for its midpoint to serve.
LEAST_EXIT_CHANCE = 1e-4  # Below this, it is not worth asking the strategy about an exit.


class Exit(NamedTuple):
    """The chance that a step leaves by an absorbing boundary; when, where, and at what cost."""

    chance: Tensor
    time: Tensor
    state: Tensor
    cost: Tensor


class Survivors(NamedTuple):
    """Some paths at the end of a step."""

    x: Tensor
    weight: Tensor
    go_on: Tensor


class Running(NamedTuple):
    """The paths that have not ended: their numbers, their states and their weights."""

    rows: Tensor
    x: Tensor
    weight: Tensor

    @classmethod
    def at(cls, x: Tensor) -> "Running":
        return cls(torch.arange(len(x), device=x.device), x, x.new_ones(len(x)))

    def where(self, is_kept: Tensor) -> "Running":
        kept = is_kept.nonzero()[:, 0]
        return Running(*(column[kept] for column in self))

    def with_those_of(self, other: "Running") -> "Running":
        return Running(*map(torch.cat, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Walker:
    """It moves the paths of a policy. Its attributes are the arguments of `walk`."""

    equation: Equation
    policy: Policy
    randomness: Randomness
    allowed: RowFunction | None
    stride: int

    @property
    def problem(self) -> Problem:
        return self.equation.problem

    def to_the_end(self, running: Running, times: Tensor) -> Iterator[Step]:
        """The steps between these times, and then the closing one."""
        decision = acting.decide(self.equation, times[0], running.x)
        for span in self._spans(times):
            step, running, decision = self._advance(running, decision, span, decides=True)
            yield step
            if not len(running.rows):
                return
        kept = torch.isin(step.rows, running.rows).nonzero()[:, 0]
        last = step.choice.rows(kept), step.linear.rows(kept)
        closing = _instant(self.problem, running, times[-1, running.rows], decision, *last)
        yield self._closed(closing)

    def diffuse(self, running: Running, times: Tensor) -> Generator[Step, None, Running]:
        """The steps between these times. It returns the paths at the last, before any decision."""
        if not len(running.rows):
            return running
        decision = acting.decide(self.equation, times[0, running.rows], running.x)
        spans = self._spans(times)
        for span in spans:
            decides = span is not spans[-1]
            step, running, decision = self._advance(running, decision, span, decides=decides)
            yield step
            if not len(running.rows):
                break
        return running

    def instant(self, running: Running, t: Tensor, decision: Decision) -> Step:
        """A step of no length, in which a decision is carried out."""
        x, _ = acting.enact(self.problem, decision, running.weight)
        choice = self.policy(t, x)
        linear = self.equation.local_part(t, x, choice)
        return _instant(self.problem, running, t, decision, choice, linear)

    def closing_step(self, running: Running, clock: Tensor, *, decides: bool) -> Step:
        """The last step of paths that have come through `diffuse`."""
        t = clock[running.rows]
        among = torch.full_like(t, decides, dtype=torch.bool)
        decision = acting.decide(self.equation, t, running.x, among)
        return self._closed(self.instant(running, t, decision))

    def is_allowed(self, x: Tensor) -> Tensor | bool:
        return self.allowed(x) if self.allowed else True

    def _spans(self, times: Tensor) -> list[Tensor]:
        """The times that each step joins."""
        firsts = range(0, len(times) - 1, self.stride)
        return [times[first : first + self.stride + 1] for first in firsts]

    def _advance(
        self, running: Running, decision: Decision, span: Tensor, *, decides: bool
    ) -> tuple[Step, Running, Decision]:
        """One step, the paths that go on after it, and what they then decide."""
        equation = self.equation
        rows = running.rows
        draws = Draws(self.randomness, rows, lengths=span.diff(dim=0)[:, rows])
        step, survivors = _step(
            equation, self.policy, span[0, rows], running.weight, decision, draws
        )
        x = survivors.x
        decision = acting.decide(equation, span[-1, rows], x, among=survivors.go_on & decides)
        if equation.strategy and equation.options:
            step, x = acting.followed_by(self.problem, step, decision, survivors.weight)
        kept = (survivors.go_on & self.is_allowed(x)).nonzero()[:, 0]
        going_on = Running(rows[kept], survivors.x[kept], survivors.weight[kept])
        return step, going_on, decision.rows(kept)

    def _closed(self, step: Step) -> Step:
        """An instant as the last step. At T its paths end; without a horizon they would go on."""
        ending = step.weight * ~step.halts * (not self.problem.stationary)
        end_cost = self.equation.boundary_value(step.t, step.x, terminal=True)
        return step._replace(end_weight=ending, end_cost=end_cost, closing=True)


def _step(
    equation: Equation,
    policy: Policy,
    clock: Tensor,
    weight: Tensor,
    decision: Decision,
    draws: Draws,
) -> tuple[Step, Survivors]:
    """One step, in the order of the fields of `Step`: act, diffuse, exit and jump."""
    problem = equation.problem
    t = clock * (not problem.stationary)
    dt = draws.lengths.sum(0) * ~decision.ends
    x, fee = acting.enact(problem, decision, weight)

    choice = policy(t, x)
    linear = equation.local_part(t, x, choice)
    noise = draws.normal(problem.noises_of(linear.sigma))
    drift = linear.drift
    if _takes_midpoints(equation):
        halfway = euler_step(problem, x, drift, linear.sigma, dt / 2, noise / 2**0.5).after
        at_halfway = equation.drift(t + dt / 2 * (not problem.stationary), halfway, choice)
        drift = _unless_stiff(at_halfway, drift, problem.domain.chart.units(x))
    move = euler_step(problem, x, drift, linear.sigma, dt, noise)
    move, reflection_cost = acting.with_guarded_sides(equation, t, move)

    way_out = _exit(equation, t, x, move.after, linear.sigma, dt)
    after, leaving = _leave(equation, way_out, move.after, way_out.chance * ~decision.ends, draws)

    after = acting.onto_kinks(equation, t, x, after, linear.sigma, dt, draws)

    action = _drawn_action(problem, choice, draws)
    leap = jump_step(
        problem, (t, x, action), after, dt, draws.streams, every_jump=draws.walk.every_jump
    )
    after = decision.after.where(decision.ends[:, None], leap.after)
    ends_at_once = (leap.escapes & (leaving < 1)) | decision.ends

    half_decay = torch.exp(-linear.discount * dt / 2)
    midway = weight * half_decay
    staying = weight * half_decay.square() * (1 - leaving)
    step = Step(
        rows=draws.rows,
        t=t,
        dt=dt,
        weight=weight,
        duration=midway * (1 - leaving / 2) * dt,
        origin=decision.origin,
        x=x,
        fee=fee,
        halts=decision.ends,
        choice=choice,
        linear=linear,
        shock=move.shock,
        reflection=move.reflection,
        contact=move.contact,
        reflection_cost=weight * reflection_cost,
        end_weight=midway * leaving,
        end_time=way_out.time,
        end_state=after.where(ends_at_once[:, None], way_out.state),
        end_cost=way_out.cost,
        jump_cost=midway * (1 - leaving) * leap.cost,
        ends_at_once=ends_at_once,
        jump_count=leap.expected,
    )
    is_alive = leaving < 1 if draws.walk.realised else staying > LEAST_WEIGHT
    return step, Survivors(after, staying, go_on=is_alive & ~ends_at_once)


def _takes_midpoints(equation: Equation) -> bool:
    """Whether a step has the drift of its midpoint, with the action held.

    Euler's steps spiral out of an oscillation. That matters beyond a grid's dimensions, where V is
    learned along paths. The rules at a wall and for an option are those of Euler's step.
    """
    domain = equation.problem.domain
    has_walls = domain.absorbs or domain.reflects or equation.traits.may_violate
    return domain.dim > GRID_DIM and not (has_walls or equation.options)


def _unless_stiff(at_halfway: Tensor, at_first: Tensor, units: Tensor) -> Tensor:
    """The drift at the midpoint, or the first one where the two are far apart.

    A midpoint step that is too long grows with no overshoot, by which such steps are found.
    """
    change = ((at_halfway - at_first) / units).norm(dim=1, keepdim=True)
    is_smooth = change < STIFF * (at_first / units).norm(dim=1, keepdim=True)
    return torch.where(is_smooth, at_halfway, at_first)


def _exit(
    equation: Equation, t: Tensor, x: Tensor, after: Tensor, sigma: Tensor, dt: Tensor
) -> Exit:
    """The exit in the step from `x` to `after`, which is taken to come halfway through it."""
    domain = equation.problem.domain
    time = t if equation.problem.stationary else t + dt / 2
    if not domain.absorbs:
        return Exit(torch.zeros_like(t), time, after, torch.zeros_like(t))
    state = domain.nearest_boundary(after)
    chance = exit_chance(domain, x, after, state, sigma, dt)
    return Exit(chance, time, state, equation.boundary_value(time, state, terminal=False))


def _leave(
    equation: Equation, way_out: Exit, after: Tensor, chance: Tensor, draws: Draws
) -> tuple[Tensor, Tensor]:
    """The state after the step, and the share of each path that leaves by the exit.

    A path that would rather act than exit does not leave. If it touches the boundary, it is put
    there, and acts in its next step.
    """
    if not equation.problem.domain.absorbs:
        return after, chance
    leaving = draws.happens(chance).to(after) if draws.walk.realised else chance
    if not equation.options.move_the_state:
        return after, leaving
    touches = draws.happens(leaving)
    may_act = (leaving > LEAST_EXIT_CHANCE) & equation.options.any_is_open(way_out.state)
    acts = acting.decide(equation, way_out.time, way_out.state, among=may_act).acts
    return way_out.state.where((acts & touches)[:, None], after), leaving * ~acts


def _instant(
    problem: Problem,
    running: Running,
    clock: Tensor,
    decision: Decision,
    choice: Choice,
    linear: LinearEquation,
) -> Step:
    """A step of no length, in which nothing but a decision happens."""
    rows, _, weight = running
    t = clock * (not problem.stationary)
    x, fee = acting.enact(problem, decision, weight)
    none = torch.zeros_like(t)
    still = torch.zeros_like(x)
    return Step(
        rows=rows,
        t=t,
        dt=none,
        weight=weight,
        duration=none,
        origin=decision.origin,
        x=x,
        fee=fee,
        halts=decision.ends,
        choice=choice,
        linear=LinearEquation(still, linear.sigma, linear.discount, source=none),
        shock=still,
        reflection=still,
        contact=x,
        reflection_cost=none,
        end_weight=none,
        end_time=t,
        end_state=x,
        end_cost=none,
        jump_cost=none,
        ends_at_once=none > 0,
        jump_count=none,
    )


def _drawn_action(problem: Problem, choice: Choice, draws: Draws) -> Tensor:
    """The physical action that a step's jumps see. A mixture cannot be averaged there."""
    actions = problem.actions
    if not (problem.jumps and problem.tau and isinstance(actions, Finite)):
        return actions.action(choice.primal)
    thresholds = choice.primal.cumsum(1)[:, :-1]
    drawn = (thresholds <= draws.uniform()[:, None]).sum(1)
    return actions.points.to(choice.primal)[drawn]
