"""The paths of a policy, step by step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation import Coefficients, Equation
from mdtorch.equation.complementarity import Policy
from mdtorch.problem import Problem
from mdtorch.simulation import acting
from mdtorch.simulation.stepper import euler_step, exit_chance, jump_step
from mdtorch.support import keep_heap

DURATIONS = 6  # typical times, for which a path runs if there is no horizon


class Step(NamedTuple):
    """One step of the paths numbered in `rows`, which are those that still run.

    `weight` is the chance of having survived so far, times the discount factor. `stopping` is the
    part of it that ends in this step, at `stop_state` and `stop_time`, for `stop_cost`. A
    reflecting boundary gives a path a `push`, at `contact`. A step begins with any intervention,
    which leads from `origin` to `x` for the weighted `fee`, or `halts` the path, so that its step
    has no length.
    """

    rows: Tensor
    t: Tensor
    x: Tensor
    dt: Tensor
    choice: Choice
    under: Coefficients
    shock: Tensor
    push: Tensor
    contact: Tensor
    weight: Tensor
    duration: Tensor  # the weighted time spent in the step, by which to multiply a rate
    stopping: Tensor
    stop_time: Tensor
    stop_state: Tensor
    stop_cost: Tensor
    push_cost: Tensor  # weighted, at a side that pushes guard
    lump: Tensor  # what its jumps cost, weighted
    escapes: Tensor  # whether one of them ends the path, at `stop_state`
    intensity: Tensor
    origin: Tensor
    fee: Tensor
    halts: Tensor
    closing: bool = False  # a zero dt does not tell, for short steps can round to that too

    @property
    def cost(self) -> Tensor:
        return self.duration * self.under.cost + self.stopping * self.stop_cost + self.lumps

    @property
    def lumps(self) -> Tensor:
        return self.lump + self.fee + self.push_cost

    @property
    def unfinished(self) -> Tensor:
        """The weight of paths that are still running when the times run out."""
        return (self.weight - self.stopping) * (self.closing & ~self.halts)


def walk(
    equation: Equation,
    policy: Policy,
    x: Tensor,
    times: Tensor,
    copies: int = 1,
    allowed: Callable[[Tensor], Tensor] | None = None,
    stride: int = 1,
    realised: bool = False,
) -> Iterator[Step]:
    """Follow a policy from states `x` over each path's own `times`, (steps + 1, n or 1).

    An exit between steps takes its share of a path's weight rather than ending it at random,
    unless the paths are `realised`. The noise does not depend on the policy, so one seed gives
    common random numbers. If `x` stacks several `copies` of a batch, they all get the same noise.
    A path is dropped, unpaid, at the first state that is not `allowed`. A `stride` joins so many
    steps, and their noise.
    """
    keep_heap()
    problem, n, domain = equation.problem, len(x), equation.problem.domain
    rows, weight, times = torch.arange(n, device=x.device), x.new_ones(n), times.to(x).expand(-1, n)
    taken = acting.decide(equation, times[0], x)
    for index in range(0, len(times) - 1, stride):
        spans = times[index : index + stride + 1].diff(dim=0)[:, rows]
        clock, dt = times[index, rows], spans.sum(0)
        t = 0 * clock if problem.stationary else clock
        x, fee = acting.enact(problem, taken, weight)
        under = equation.coefficients(t, x, choice := policy(t, x))
        draws = [torch.randn(n // copies, problem.noises_of(under.sigma)).to(x) for _ in spans]
        shares = (spans / dt).nan_to_num().sqrt()[..., None]
        noise = (shares * torch.stack(draws)[:, rows % (n // copies)]).sum(0)
        dt = dt * ~taken.ends
        after, shock, push, contact = euler_step(problem, x, under.drift, under.sigma, dt, noise)
        price = torch.zeros_like(t)
        if len(problem.pushed_faces.axes):
            moved, price = acting.forced_push(equation, t, contact, push)
            after, push = domain.fold(after + moved - push), moved

        stop_time = t if problem.stationary else t + dt / 2
        stop_state, leaving, stop_cost = after, torch.zeros_like(t), torch.zeros_like(t)
        if domain.absorbs:
            stop_state = domain.nearest_boundary(after)
            leaving = exit_chance(domain, x, after, stop_state, under.sigma, dt) * ~taken.ends
            leaving = (torch.rand(n).to(x)[rows] < leaving).to(x) if realised else leaving
            stop_cost = equation.boundary_value(stop_time, stop_state, terminal=False)
        if domain.absorbs and problem.moves_at_will:
            touches = torch.rand(n).to(x)[rows] < leaving
            # A path that would rather act than exit is put on the boundary if it touches that.
            acts = acting.decide(equation, stop_time, stop_state, leaving > 1e-4).acts
            after, leaving = stop_state.where((acts & touches)[:, None], after), leaving * ~acts
        decay = torch.exp(-under.discount * dt / 2)
        staying = weight * decay.square() * (1 - leaving)
        weights = weight, weight * decay * (1 - leaving / 2) * dt, weight * decay * leaving
        action = _drawn_action(problem, choice) if problem.jumps else x
        after, lump, escapes, intensity = jump_step(
            problem, (t, x, action), after, dt, rows % (n // copies)
        )
        escapes &= leaving < 1
        after, escapes = taken.after.where(taken.ends[:, None], after), escapes | taken.ends
        stop = stop_time, after.where(escapes[:, None], stop_state), stop_cost
        lump, acted = weight * decay * (1 - leaving) * lump, (taken.origin, fee, taken.ends)

        going_on = (leaving < 1 if realised else staying > 1e-7) & ~escapes
        later = times[min(index + stride, len(times) - 1), rows]
        taken = acting.decide(equation, later, after, going_on)
        if equation.strategy:
            lump = lump + staying * dt / 2 * acting.spared_cost(equation, t, choice, taken)
            # A path that acts is lost only if that leaves it outside.
            back = torch.where(taken.ends[:, None], x, taken.after)
            after = torch.where(taken.acts[:, None], back, after)
            contact = torch.where((taken.acts & ~push.any(1))[:, None], back, contact)
        move, leaps = (shock, push, contact), (weight * price, lump, escapes, intensity)
        yield Step._make(
            [rows, t, x, dt, choice, under, *move, *weights, *stop, *leaps, *acted, False]
        )
        running = (going_on & (allowed(after) if allowed else True)).nonzero()[:, 0]
        rows, weight, taken = rows[running], staying[running], taken.rows(running)
        if not len(rows):
            return
    # A last step of no length. At T the survivors stop; without a horizon they would go on.
    (x, fee), t = acting.enact(problem, taken, weight), times[-1, rows] * (not problem.stationary)
    still, acted = torch.zeros_like(x), (taken.origin, fee, taken.ends)
    none, under = torch.zeros_like(t), under.rows(running)._replace(drift=still, cost=0 * t)
    weights = weight, none, none if problem.stationary else weight * ~taken.ends
    ending = (
        *weights,
        t,
        x,
        equation.boundary_value(t, x, terminal=True),
        none,
        none,
        none > 0,
        none,
    )
    yield Step(
        rows, t, x, none, choice.rows(running), under, still, still, x, *ending, *acted, True
    )


def _drawn_action(problem: Problem, choice: Choice) -> Tensor:
    if isinstance(problem.actions, Finite) and problem.tau:
        return problem.actions.points.to(choice.primal)[choice.primal.multinomial(1)[:, 0]]
    return problem.actions.action(choice.primal)


def time_grid(
    equation: Equation, start: Tensor, steps: int, graded: bool = True, offset: Tensor | float = 0
) -> Tensor:
    """Times (steps + 1, n). Graded ones crowd near T, and near a start that may lie in a layer.

    An `offset` (n,) moves each path's inner times by that fraction of a step.
    """
    share = torch.linspace(0, 1, steps + 1, dtype=torch.float64)[:, None]
    share = share + offset / steps * ((share > 0) & (share < 1))
    if equation.problem.stationary:
        fades = graded and not equation.problem.average  # or late steps matter as much as early
        return 0 * start + path_length(equation) * (share**2.5 if fades else share)
    if graded:
        share = share**3 * (10 - 15 * share + 6 * share**2)
    return start + (equation.problem.horizon - start).clamp(min=0) * share


def with_pulses(equation: Equation, times: Tensor) -> Tensor:
    """With steps that begin and end at each short pulse in the data, which they would miss."""
    nodes = times.new_tensor(equation.traits.pulse_times)[:, None]
    return torch.cat([times, nodes.maximum(times[0])]).sort(0).values if len(nodes) else times


def path_length(equation: Equation) -> float:
    """The time for which a path runs from t = 0."""
    problem = equation.problem
    return DURATIONS * equation.typical_time if problem.stationary else problem.horizon
