"""What stops, impulses and pushes add to a path's step."""

import torch
from torch import Tensor

from mdtorch.equation import Decision, Equation
from mdtorch.equation.strategy import ON_A_PATH
from mdtorch.problem import Problem
from mdtorch.simulation.step import Step
from mdtorch.simulation.stepper import Move
from mdtorch.support import on_rows


def decide(equation: Equation, clock: Tensor, x: Tensor, among: Tensor | None = None) -> Decision:
    """That of the equation's strategy, `among` some of the paths."""
    waiting, strategy = Decision.waiting(x), equation.strategy
    if strategy is None:
        return waiting
    t, among = clock * (not equation.problem.stationary), ~waiting.ends if among is None else among
    found = on_rows(among, lambda t, x: [*strategy.decide(t, x, ON_A_PATH)], [t, x], [*waiting])
    return Decision(*found)


def enact(problem: Problem, taken: Decision, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The state after a decision, unless that lies beyond an exit; and its weighted cost."""
    outside = (taken.ends & ~taken.stops)[:, None]
    return torch.where(outside, taken.origin, taken.after), weight * taken.cost / problem.unit


def with_forced_pushes(equation: Equation, t: Tensor, move: Move) -> tuple[Move, Tensor]:
    """The move in which pushes do the work of a reflection, and what they cost."""
    problem, strategy, cost = equation.problem, equation.strategy, torch.zeros_like(t)
    if not len(problem.pushed_faces.axes):
        return move, cost
    push = move.push.clone()
    for axis in problem.pushed_faces.axes.unique().tolist():
        if len(rows := move.push[:, axis].nonzero()[:, 0]):
            at, depth = (t[rows], move.contact[rows]), move.push[rows, axis, None]
            normal = depth.sign() * torch.eye(push.shape[1])[axis].to(push)
            gradient = strategy.value._gradient_at(*at).to(push) if strategy else 0 * normal
            way, price = equation.interventions.reflection(*at, normal, gradient)
            push[rows] += depth.abs() * (way - normal)
            cost[rows] += depth.abs()[:, 0] * price
    return move._replace(after=problem.domain.fold(move.after + push - move.push), push=push), cost


def followed_by(
    problem: Problem, step: Step, taken: Decision, weight: Tensor
) -> tuple[Step, Tensor]:
    """The step as the next decision amends it, and the state by which a path counts as lost.

    The step ran partly at the higher running cost that a move then spares.
    """

    def spared(t: Tensor, origin: Tensor, after: Tensor, a: Tensor) -> list[Tensor]:
        return [problem.running_cost(t, origin, a) - problem.running_cost(t, after, a)]

    action = problem.actions.action(step.choice.primal).to(step.t)
    given = [step.t, taken.origin, taken.after, action]
    excess = on_rows(taken.acts & ~taken.ends, spared, given, [0 * step.t])[0].nan_to_num(0, 0, 0)
    after = torch.where(taken.ends[:, None], step.x, taken.after)
    contact = torch.where((taken.acts & ~step.push.any(1))[:, None], after, step.contact)
    return step._replace(lump=step.lump + weight * step.dt / 2 * excess, contact=contact), after
