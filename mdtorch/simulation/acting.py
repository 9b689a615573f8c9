"""What stops, impulses and pushes add to a path's step."""

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import Decision, Equation
from mdtorch.equation.strategy import ROUGH
from mdtorch.problem import Problem
from mdtorch.support import on_rows


def decide(equation: Equation, clock: Tensor, x: Tensor, among: Tensor | None = None) -> Decision:
    """That of the equation's strategy, `among` some of the paths."""
    waiting, strategy = Decision.waiting(x), equation.strategy
    if strategy is None:
        return waiting
    t, among = clock * (not equation.problem.stationary), ~waiting.ends if among is None else among
    found = on_rows(among, lambda t, x: [*strategy.decide(t, x, ROUGH)], [t, x], [*waiting])
    return Decision(*found)


def enact(problem: Problem, taken: Decision, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The state after a decision, unless that lies beyond an exit; and its weighted cost."""
    outside = (taken.ends & ~taken.stops)[:, None]
    return torch.where(outside, taken.origin, taken.after), weight * taken.cost / problem.unit


def forced_push(
    equation: Equation, t: Tensor, contact: Tensor, push: Tensor
) -> tuple[Tensor, Tensor]:
    """The move and the cost of the pushes that do the work of a reflection."""
    move, cost, strategy = push.clone(), torch.zeros_like(t), equation.strategy
    for axis in equation.problem.pushed_faces.axes.unique().tolist():
        if len(rows := push[:, axis].nonzero()[:, 0]):
            at, depth = (t[rows], contact[rows]), push[rows, axis, None]
            normal = depth.sign() * torch.eye(push.shape[1])[axis].to(push)
            gradient = strategy.value.gradient_at(*at).to(push) if strategy else 0 * normal
            way, price = equation.interventions.reflection(*at, normal, gradient)
            move[rows] += depth.abs() * (way - normal)
            cost[rows] += depth.abs()[:, 0] * price
    return move, cost


def spared_cost(equation: Equation, t: Tensor, choice: Choice, taken: Decision) -> Tensor:
    """How much a move lowers the running cost. The step before it ran partly at the higher one."""
    problem = equation.problem

    def change(t: Tensor, origin: Tensor, after: Tensor, a: Tensor) -> list[Tensor]:
        return [problem.running_cost(t, origin, a) - problem.running_cost(t, after, a)]

    given = [t, taken.origin, taken.after, problem.actions.action(choice.primal).to(t)]
    return on_rows(taken.acts & ~taken.ends, change, given, [0 * t])[0].nan_to_num(0, 0, 0)
