"""The paths of a policy, step by step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation import Coefficients, Decision, Equation, Policy
from mdtorch.problem import Problem
from mdtorch.simulation import acting
from mdtorch.simulation.step import Step
from mdtorch.simulation.stepper import euler_step, exit_chance, jump_step
from mdtorch.support import keep_heap


class Exit(NamedTuple):
    chance: Tensor
    time: Tensor
    state: Tensor
    cost: Tensor


class Draws(NamedTuple):
    """The randomness of one step of the `rows`. It is drawn for all `n` paths, running or not."""

    rows: Tensor
    n: int
    copies: int
    spans: Tensor  # of the times that the step joins
    realised: bool
    every_jump: bool

    @property
    def streams(self) -> Tensor:
        """Paths with the same stream get the same noise."""
        return self.rows % (self.n // self.copies)

    def normal(self, noises: int) -> Tensor:
        spans, shape = self.spans, (self.n // self.copies, noises)
        each = torch.stack([torch.randn(shape).to(spans) for _ in spans])[:, self.streams]
        return ((spans / spans.sum(0)).nan_to_num().sqrt()[..., None] * each).sum(0)

    def happens(self, chance: Tensor) -> Tensor:
        return torch.rand(self.n).to(self.spans)[self.rows] < chance


def walk(
    equation: Equation,
    policy: Policy,
    x: Tensor,
    times: Tensor,
    copies: int = 1,
    allowed: Callable[[Tensor], Tensor] | None = None,
    stride: int = 1,
    realised: bool = False,
    every_jump: bool = False,
) -> Iterator[Step]:
    """Follow a policy from states `x` over each path's own `times`, (steps + 1, n or 1).

    An exit between steps takes its share of a path's weight rather than ending it at random,
    unless the paths are `realised`. The noise does not depend on the policy, so one seed gives
    common random numbers. If `x` stacks several `copies` of a batch, they all get the same noise.
    A path is dropped, unpaid, at the first state that is not `allowed`. A `stride` joins so many
    steps, and their noise. `every_jump` is as in `jump_step`.
    """
    keep_heap()
    n = len(x)
    rows, weight, times = torch.arange(n, device=x.device), x.new_ones(n), times.to(x).expand(-1, n)
    taken = acting.decide(equation, times[0], x)
    for index in range(0, len(times) - 1, stride):
        span = times[index : index + stride + 1]
        draws = Draws(rows, n, copies, span.diff(dim=0)[:, rows], realised, every_jump)
        step, after, staying, going_on = _step(
            equation, policy, span[0, rows], weight, taken, draws
        )
        taken = acting.decide(equation, span[-1, rows], after, going_on)
        if equation.strategy:
            step, after = acting.followed_by(equation.problem, step, taken, staying)
        yield step
        running = (going_on & (allowed(after) if allowed else True)).nonzero()[:, 0]
        rows, weight, taken = rows[running], staying[running], taken.rows(running)
        if not len(rows):
            return
    last = step.choice.rows(running), step.under.rows(running)
    yield _closing(equation, rows, times[-1, rows], weight, taken, *last)


def _step(
    equation: Equation, policy: Policy, clock: Tensor, weight: Tensor, taken: Decision, draws: Draws
) -> tuple[Step, Tensor, Tensor, Tensor]:
    """With the states and the weights after it, and whether each path goes on."""
    problem = equation.problem
    t, dt = clock * (not problem.stationary), draws.spans.sum(0) * ~taken.ends
    x, fee = acting.enact(problem, taken, weight)
    under = equation.coefficients(t, x, choice := policy(t, x))
    noise = draws.normal(problem.noises_of(under.sigma))
    move = euler_step(problem, x, under.drift, under.sigma, dt, noise)
    (after, shock, push, contact), price = acting.with_forced_pushes(equation, t, move)

    ending = _exit(equation, t, x, after, under.sigma, dt)
    leaving = ending.chance * ~taken.ends
    if problem.domain.absorbs and draws.realised:
        leaving = draws.happens(leaving).to(x)
    if problem.domain.absorbs and problem.moves_at_will:
        # A path that would rather act than exit is put on the boundary if it touches that.
        touches = draws.happens(leaving)
        able = (leaving > 1e-4) & equation.interventions.is_open(ending.state)
        acts = acting.decide(equation, ending.time, ending.state, able).acts
        after, leaving = ending.state.where((acts & touches)[:, None], after), leaving * ~acts

    action = _drawn_action(problem, choice) if problem.jumps else x
    leap = jump_step(problem, (t, x, action), after, dt, draws.streams, every_jump=draws.every_jump)
    after = taken.after.where(taken.ends[:, None], leap.after)
    escapes = (leap.escapes & (leaving < 1)) | taken.ends
    decay = torch.exp(-under.discount * dt / 2)
    midway, staying = weight * decay, weight * decay.square() * (1 - leaving)
    step = Step(
        rows=draws.rows,
        t=t,
        dt=dt,
        weight=weight,
        duration=midway * (1 - leaving / 2) * dt,
        origin=taken.origin,
        x=x,
        fee=fee,
        halts=taken.ends,
        choice=choice,
        under=under,
        shock=shock,
        push=push,
        contact=contact,
        push_cost=weight * price,
        stopping=midway * leaving,
        stop_time=ending.time,
        stop_state=after.where(escapes[:, None], ending.state),
        stop_cost=ending.cost,
        lump=midway * (1 - leaving) * leap.lump,
        escapes=escapes,
        intensity=leap.intensity,
    )
    return step, after, staying, (leaving < 1 if draws.realised else staying > 1e-7) & ~escapes


def _exit(
    equation: Equation, t: Tensor, x: Tensor, after: Tensor, sigma: Tensor, dt: Tensor
) -> Exit:
    """Through an absorbing boundary, in the step from `x` to `after`."""
    domain, time = equation.problem.domain, t if equation.problem.stationary else t + dt / 2
    if not domain.absorbs:
        return Exit(torch.zeros_like(t), time, after, torch.zeros_like(t))
    state = domain.nearest_boundary(after)
    chance = exit_chance(domain, x, after, state, sigma, dt)
    return Exit(chance, time, state, equation.boundary_value(time, state, terminal=False))


def _closing(
    equation: Equation,
    rows: Tensor,
    clock: Tensor,
    weight: Tensor,
    taken: Decision,
    choice: Choice,
    under: Coefficients,
) -> Step:
    """A last step of no length. At T the survivors stop; without a horizon they would go on."""
    problem = equation.problem
    (x, fee), t = acting.enact(problem, taken, weight), clock * (not problem.stationary)
    none, still = torch.zeros_like(t), torch.zeros_like(x)
    return Step(
        rows=rows,
        t=t,
        dt=none,
        weight=weight,
        duration=none,
        origin=taken.origin,
        x=x,
        fee=fee,
        halts=taken.ends,
        choice=choice,
        under=under._replace(drift=still, cost=none),
        shock=still,
        push=still,
        contact=x,
        push_cost=none,
        stopping=none if problem.stationary else weight * ~taken.ends,
        stop_time=t,
        stop_state=x,
        stop_cost=equation.boundary_value(t, x, terminal=True),
        lump=none,
        escapes=none > 0,
        intensity=none,
        closing=True,
    )


def _drawn_action(problem: Problem, choice: Choice) -> Tensor:
    if isinstance(problem.actions, Finite) and problem.tau:
        return problem.actions.points.to(choice.primal)[choice.primal.multinomial(1)[:, 0]]
    return problem.actions.action(choice.primal)
