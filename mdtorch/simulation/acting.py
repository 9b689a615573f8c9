"""What stops, impulses and pushes add to a path's step."""

import torch
from torch import Tensor

from mdtorch.equation import Decision, Equation
from mdtorch.equation.options.kinks import contact_near
from mdtorch.equation.strategy import ON_A_PATH
from mdtorch.problem import Problem
from mdtorch.simulation.draws import Draws
from mdtorch.simulation.step import Step
from mdtorch.simulation.stepper import Move
from mdtorch.support import dot, on_rows

DEVIATIONS = 4.0  # Of a step, within which to look for a kink.


def decide(equation: Equation, clock: Tensor, x: Tensor, among: Tensor | None = None) -> Decision:
    """The decision of the equation's strategy `among` some of the paths. The others wait."""
    waiting = Decision.waiting(x)
    strategy = equation.strategy
    if strategy is None or not strategy.options:
        return waiting
    t = clock * (not equation.problem.stationary)
    among = ~waiting.ends if among is None else among
    decided = on_rows(among, lambda t, x: [*strategy.decide(t, x, ON_A_PATH)], [t, x], [*waiting])
    return Decision(*decided)


def decide_on_a_date(equation: Equation, t: Tensor, x: Tensor) -> Decision:
    """The same on a date."""
    strategy = equation.strategy
    return strategy.decide_on_a_date(t, x, ON_A_PATH) if strategy else Decision.waiting(x)


def enact(problem: Problem, decision: Decision, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The state after a decision, unless that lies beyond an exit; and its weighted cost."""
    is_outside = (decision.ends & ~decision.stops)[:, None]
    x = torch.where(is_outside, decision.origin, decision.after)
    return x, weight * decision.cost / problem.unit


def onto_kinks(
    equation: Equation, t: Tensor, x: Tensor, after: Tensor, sigma: Tensor, dt: Tensor, draws: Draws
) -> Tensor:
    """The states `after` a step, but on the kink if a path touched one at which it would stop.

    It then stops in its next step. The chance of a touch is that of a Brownian bridge.
    """
    strategy = equation.strategy
    if not strategy:
        return after
    options = strategy.options
    for stop in options.kinked_stops:
        if not strategy.stops_for(stop.sign):
            continue
        reach = DEVIATIONS * dt.sqrt()
        contact = contact_near(stop, strategy.value, t, x, reach, options.kink_width, sigma)
        distance_after = contact.distance - dot(contact.normal, after - x)
        chance = torch.exp(-2 * contact.distance * distance_after / (dt + 1e-30)).clamp(max=1)
        touches = draws.happens(chance) & contact.pays
        after = torch.where(touches[:, None], contact.state, after)
    return after


def with_guarded_sides(equation: Equation, t: Tensor, move: Move) -> tuple[Move, Tensor]:
    """The move in which pushes do the work of a reflection, and what they cost."""
    pushes = equation.options.pushes
    cost = torch.zeros_like(t)
    if not (axes := pushes.guarded_axes):
        return move, cost
    reflection = move.reflection.clone()
    for axis in axes:
        rows = move.reflection[:, axis].nonzero()[:, 0]
        if not len(rows):
            continue
        at = t[rows], move.contact[rows]
        depth = move.reflection[rows, axis, None]
        normal = depth.sign() * torch.eye(reflection.shape[1])[axis].to(reflection)
        gradient = 0 * normal
        if equation.strategy:
            gradient = equation.strategy.value._gradient_at(*at).to(reflection)
        direction, price = pushes.reflection(*at, normal, gradient)
        reflection[rows] += depth.abs() * (direction - normal)
        cost[rows] += depth.abs()[:, 0] * price
    after = equation.problem.domain.fold(move.after + reflection - move.reflection)
    return move._replace(after=after, reflection=reflection), cost


def followed_by(
    problem: Problem, step: Step, decision: Decision, weight: Tensor
) -> tuple[Step, Tensor]:
    """The step as the next decision amends it, and the state in which that leaves the path.

    The trapezoid rule takes the running cost at a step's end from the next step's start. After a
    move that is too low, since the path ran on at the higher cost that the move then spared.
    """

    def spared(t: Tensor, origin: Tensor, after: Tensor, a: Tensor) -> list[Tensor]:
        return [problem.running_cost(t, origin, a) - problem.running_cost(t, after, a)]

    action = problem.actions.action(step.choice.primal).to(step.t)
    columns = [step.t, decision.origin, decision.after, action]
    (excess,) = on_rows(decision.acts & ~decision.ends, spared, columns, [0 * step.t])
    missed = weight * step.dt / 2 * excess.nan_to_num(0, 0, 0)

    after = torch.where(decision.ends[:, None], step.x, decision.after)
    acts_inside = decision.acts & ~step.reflection.any(1)
    contact = torch.where(acts_inside[:, None], after, step.contact)
    return step._replace(cost_before_a_move=missed, contact=contact), after
