"""State constraints: which actions keep a path inside.

On a constraining face the drift may not point out, and the noise may not cross. Off the face the
same rule is relaxed in proportion to the depth: a path may cover it at most `pace` times in a unit
of time. That limit is far beyond any good policy's needs, and it keeps a poor V from spending a
stock at an infinite rate.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.actions.base import Choice
from mdtorch.errors import InputError
from mdtorch.support import loops
from mdtorch.support.calculus import RowFunction, dot, value_and_gradient
from mdtorch.support.randomness import seeded

if TYPE_CHECKING:
    from mdtorch.problem.definition import Problem

HEADROOM = 1e3  # of the highest pace over the problem's own
# Newton's steps land on the limit. Those after them go further, to end inside despite rounding.
OVERSHOOTS = (1.0, 1.0, 1.0, 2.0, 4.0, 16.0, 64.0, 1024.0)


def admit(
    problem: "Problem", t: Tensor, x: Tensor, choice: Choice, approach_rate: Tensor | float
) -> Choice:
    actions, limits = problem.actions, Limits(problem, t, x, approach_rate)
    if isinstance(actions, Finite):
        return _without_forbidden(actions, limits, choice)
    a = choice.primal.to(x)
    out = limits.excess(a) > 0
    if not loops.tracing() and not out.any():
        return choice
    first = limits.outflow(a) > 0
    for count, overshoot in enumerate(OVERSHOOTS):
        if problem.controls_noise:
            a = _newton(problem, limits.crossing, a, 1.0, torch.zeros_like(out))
        # From a huge action, rounding can carry a step too far. The next ones come back.
        a = _newton(problem, limits.outflow, a, overshoot, first & (overshoot == 1))
        if count and not loops.tracing() and not (limits.outflow(a) > 0).any():
            break
    a = actions.narrow(a, choice.primal)
    return Choice(actions.near(a).dual.to(choice.dual), a).where(out, choice)


class Limits:
    """By how much actions break the rule at some points, in lengths of the window."""

    def __init__(
        self, problem: "Problem", t: Tensor, x: Tensor, approach_rate: Tensor | float
    ) -> None:
        self.problem, self.t, self.x, self.faces = problem, t, x, problem.domain.constraints
        self.approach_rate = (
            approach_rate[:, None] if isinstance(approach_rate, Tensor) else approach_rate
        )
        self.depths = self.faces.depths(x).clamp(min=0)
        self.lengths = problem.domain.radii[self.faces.axes].to(x)

    def outflow(self, a: Tensor) -> Tensor:
        inward = self.faces.along(self.problem.drift(self.t, self.x, a))
        return ((-inward - self.approach_rate * self.depths) / self.lengths).amax(1)

    def crossing(self, a: Tensor) -> Tensor:
        sigma = self.problem.diffusion(self.t, self.x, a)[:, self.faces.axes]
        softened = self.depths + self.problem.domain.chart.softening.to(a)
        allowed = (self.approach_rate * self.depths * softened).sqrt()
        return ((torch.linalg.vector_norm(sigma, dim=2) - allowed) / self.lengths).amax(1)

    def excess(self, a: Tensor) -> Tensor:
        outflow = self.outflow(a)
        return outflow.maximum(self.crossing(a)) if self.problem.controls_noise else outflow


def _newton(
    problem: "Problem", excess: RowFunction, a: Tensor, overshoot: float, either_way: Tensor
) -> Tensor:
    size, gradient = value_and_gradient(excess, a)
    radii = problem.actions.radii.to(a).maximum(a.abs())  # a coordinate that ran away gives first
    gradient = torch.where(gradient.isfinite(), gradient, 0) * radii
    steepest = gradient.abs().amax(1, keepdim=True) + 1e-30
    gradient = gradient / steepest
    step = (
        radii * gradient * (overshoot * size / (dot(gradient, gradient) + 1e-9))[:, None] / steepest
    )
    moving = ((size > 0) | either_way) & step.isfinite().all(1)
    return torch.where(moving[:, None], problem.actions.confine(a - step), a)


def _without_forbidden(actions: Finite, limits: Limits, choice: Choice) -> Choice:
    """Where every point is forbidden, the least so remain."""
    points, rows = actions.points.to(limits.x), limits.x.shape[0]
    excess = torch.stack([limits.excess(point.expand(rows, -1)) for point in points], 1)
    forbidden = excess > excess.amin(1, keepdim=True).clamp(min=0)
    return actions.choose(torch.where(forbidden, -1e30, choice.dual))


def may_violate(problem: "Problem") -> bool:
    """Whether some action could break the rule. None can where a stock's moves scale with it."""
    t, x, a = problem.examples()
    with seeded(0):
        x = problem.domain.constraints.beside(x)[0]
    return not problem.actions.bounded or bool((Limits(problem, t, x, 0.0).excess(a) > 0).any())


def on_faces(problem: "Problem") -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The examples, moved to the faces in turn: their face, time, state and nearest safe action."""
    t, x, a = problem.examples()
    which = torch.arange(len(x)) % len(problem.domain.constraints.axes)
    x, actions = problem.domain.constraints.onto(x, which), problem.actions
    return which, t, x, actions.action(problem.admit(t, x, actions.near(a)).primal)


def require_viable(problem: "Problem") -> None:
    """Refuse a face that no action can keep a path from passing."""
    if not problem.domain.constrains:
        return
    faces, (which, t, x, a) = problem.domain.constraints, on_faces(problem)
    inner, rows = problem.examples(), (torch.arange(len(x)), which)
    noise, usual_noise = (
        problem.diffusion(*points).norm(dim=2)[:, faces.axes].expand(len(x), -1)
        for points in ((t, x, a), inner)
    )
    outflow, usual_flow = -faces.along(problem.drift(t, x, a)), faces.along(problem.drift(*inner))
    for fault, size, usual, remedy in (
        ("noise crosses", noise, usual_noise, "Let the noise vanish there"),
        ("the drift points out of", outflow, usual_flow, "Allow stronger actions"),
    ):
        if (broken := size[rows] > 1e-4 * usual.abs().mean(0)[which]).any():
            face, state = which[broken][0], x[broken][0].numpy().round(4)
            raise InputError(
                f"boundary: under every action {fault} the constraining side at "
                f"x[{faces.axes[face]}] = {faces.places[face]:g}, for instance at {state}. "
                f"{remedy}, or make that side 'reflect' or 'exit'"
            )


def reachable(problem: "Problem") -> Tensor:
    """For each face, whether a path can get there or away, and afford to stay.

    Otherwise V may be infinite or infinitely steep on it, and no good policy goes there.
    """
    faces, (which, t, x, a) = problem.domain.constraints, on_faces(problem)
    cost, gradient = value_and_gradient(lambda a: problem.running_cost(t, x, a), a)
    costs = torch.cat([cost[:, None], problem.terminal_cost(x)[:, None], gradient], 1)
    moves = faces.along(problem.drift(t, x, problem.examples()[2])).abs() > 0
    return torch.stack(
        [
            moves[which == face, face].any() & (costs[which == face].abs() < 1e30).all()
            for face in range(len(faces.axes))
        ]
    )


def highest_approach_rate(problem: "Problem") -> float:
    faces, (t, x, a) = problem.domain.constraints, problem.examples()
    speeds = faces.along(problem.drift(t, x, a)).abs() / faces.depths(x)
    spreads = problem.diffusion(t, x, a)[:, faces.axes].square().sum(2) / faces.depths(x).square()
    own = float((speeds + spreads).nanmedian(0).values.max())
    return HEADROOM * (max(own, 1 / problem.horizon, problem.discount) or 1.0)
