"""The paths of a policy, step by step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation import Decision, Equation, LinearEquation, Policy
from mdtorch.problem import Problem
from mdtorch.problem.dynamics import GRID_DIM
from mdtorch.simulation import acting
from mdtorch.simulation.step import Step
from mdtorch.simulation.stepper import euler_step, exit_chance, jump_step
from mdtorch.support import keep_heap

LEAST_WEIGHT = 1e-7  # A path that weighs less adds nothing in float32, and is dropped.
STIFF = 0.35  # The share by which the drift may change in half a step, for its midpoint to serve.
LEAST_EXIT_CHANCE = 1e-4  # Below this, it is not worth asking the strategy about an exit.


class Exit(NamedTuple):
    """The chance that a step leaves by an absorbing boundary; when, where, and at what cost."""

    chance: Tensor
    time: Tensor
    state: Tensor
    cost: Tensor


class Draws(NamedTuple):
    """The randomness of one step of the `rows`. It is drawn for all `n` paths, running or not."""

    rows: Tensor
    n: int
    copies: int
    spans: Tensor  # the lengths of the times that the step joins
    realised: bool
    every_jump: bool

    @property
    def streams(self) -> Tensor:
        """A number for each path. Those with the same one get the same noise."""
        return self.rows % (self.n // self.copies)

    def normal(self, noises: int) -> Tensor:
        """Standard normal noise, which is the sum of that of the joined steps."""
        shape = self.n // self.copies, noises
        each = torch.stack([torch.randn(shape).to(self.spans) for _ in self.spans])
        shares = (self.spans / self.spans.sum(0)).nan_to_num()
        return (shares.sqrt()[..., None] * each[:, self.streams]).sum(0)

    def uniform(self) -> Tensor:
        """A number in [0, 1) for each path."""
        return torch.rand(self.n // self.copies).to(self.spans)[self.streams]

    def happens(self, chance: Tensor) -> Tensor:
        return self.uniform() < chance


class Survivors(NamedTuple):
    """Some paths at the end of a step."""

    x: Tensor
    weight: Tensor
    go_on: Tensor


def walk(
    equation: Equation,
    policy: Policy,
    x: Tensor,
    times: Tensor,
    *,
    copies: int = 1,
    allowed: Callable[[Tensor], Tensor] | None = None,
    stride: int = 1,
    realised: bool = False,
    every_jump: bool = False,
) -> Iterator[Step]:
    """The steps of a policy's paths from the states `x`, and then a closing one of no length.

    The noise does not depend on the policy, so one seed gives common random numbers.

    Args:
        times: each path's own, (steps + 1, n or 1).
        copies: `x` stacks so many copies of a batch, which all get the same noise.
        allowed: a path is dropped, unpaid, at the first state for which this is false.
        stride: join so many steps into one, with the sum of their noise.
        realised: an exit between two times ends a path at random. Otherwise it takes its share of
            the path's weight, which has less variance.
        every_jump: as in `jump_step`.
    """
    keep_heap()
    n = len(x)
    rows = torch.arange(n, device=x.device)
    weight = x.new_ones(n)
    times = times.to(x).expand(-1, n)
    decision = acting.decide(equation, times[0], x)
    for index in range(0, len(times) - 1, stride):
        span = times[index : index + stride + 1]
        draws = Draws(rows, n, copies, span.diff(dim=0)[:, rows], realised, every_jump)
        step, survivors = _step(equation, policy, span[0, rows], weight, decision, draws)

        x = survivors.x
        decision = acting.decide(equation, span[-1, rows], x, among=survivors.go_on)
        if equation.strategy:
            step, x = acting.followed_by(equation.problem, step, decision, survivors.weight)
        yield step

        running = (survivors.go_on & (allowed(x) if allowed else True)).nonzero()[:, 0]
        if not len(running):
            return
        rows = rows[running]
        weight = survivors.weight[running]
        decision = decision.rows(running)
    last = step.choice.rows(running), step.linear.rows(running)
    yield _closing_step(equation, rows, times[-1, rows], weight, decision, *last)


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
    dt = draws.spans.sum(0) * ~decision.ends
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

    action = _drawn_action(problem, choice, draws)
    leap = jump_step(problem, (t, x, action), after, dt, draws.streams, every_jump=draws.every_jump)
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
    is_alive = leaving < 1 if draws.realised else staying > LEAST_WEIGHT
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
    leaving = draws.happens(chance).to(after) if draws.realised else chance
    if not equation.options.move_the_state:
        return after, leaving
    touches = draws.happens(leaving)
    may_act = (leaving > LEAST_EXIT_CHANCE) & equation.options.any_is_open(way_out.state)
    acts = acting.decide(equation, way_out.time, way_out.state, among=may_act).acts
    return way_out.state.where((acts & touches)[:, None], after), leaving * ~acts


def _closing_step(
    equation: Equation,
    rows: Tensor,
    clock: Tensor,
    weight: Tensor,
    decision: Decision,
    choice: Choice,
    linear: LinearEquation,
) -> Step:
    """A last step of no length. At T the survivors end; without a horizon they would go on."""
    problem = equation.problem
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
        end_weight=none if problem.stationary else weight * ~decision.ends,
        end_time=t,
        end_state=x,
        end_cost=equation.boundary_value(t, x, terminal=True),
        jump_cost=none,
        ends_at_once=none > 0,
        jump_count=none,
        closing=True,
    )


def _drawn_action(problem: Problem, choice: Choice, draws: Draws) -> Tensor:
    """The physical action that a step's jumps see. A mixture cannot be averaged there."""
    actions = problem.actions
    if not (problem.jumps and problem.tau and isinstance(actions, Finite)):
        return actions.action(choice.primal)
    thresholds = choice.primal.cumsum(1)[:, :-1]
    drawn = (thresholds <= draws.uniform()[:, None]).sum(1)
    return actions.points.to(choice.primal)[drawn]
