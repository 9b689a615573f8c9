"""Locally optimal paths of the problem without its noise, from many starts at once.

This is iterative LQR (Li and Todorov, 2004). Its backward pass also gives ∇V along each path, and
Gauss and Newton's estimate of ∇²V. It needs a horizon, and sees no exit, jump or stop. All that it
asks of the action set is the nearest point.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Choice
from mdtorch.equation import Equation, LinearEquation
from mdtorch.support import RowFunction, value_and_gradient

STEP_LENGTHS = 1.0, 0.5, 0.2, 0.04  # The line search tries them all at once.
# Levenberg's damping is the share of a path's cost that it costs to move all its actions by their
# radius. It falls after a full step, and rises after a failure.
FIRST_DAMPING = 0.3
DAMPING_FALL = 0.2
DAMPING_RISE = 6.0
SMALL_DAMPING = 0.02  # Under more, a small gain does not show that a path has settled.
LAST_DAMPING = 1e-3  # About paths that are already optimal.
MOST_DAMPING = 1e4
SETTLED = 2e-4  # The share of its cost that a round has to save for a path to get another.
DIFFERENCE = 2e-4  # In radii. It has to show in a user's function that computes in float32.
PROJECTIONS = 3  # Newton's steps on a quadratic over the action set.

# The action at step k, given the times and the states.
Controller = Callable[[int, Tensor, Tensor], Tensor]


class Paths(NamedTuple):
    """Tables of steps by paths. The actions have one row fewer than the rest."""

    t: Tensor
    x: Tensor
    a: Tensor
    cost: Tensor  # from each point to the end, and infinite on a path that blew up

    @classmethod
    def together(cls, groups: list["Paths"]) -> "Paths":
        return cls(*(torch.cat(tables, 1) for tables in zip(*groups, strict=True)))

    def best_among(self, tries: int) -> "Paths":
        """For each start the cheapest path, where these are so many tries from the same starts."""
        costs = self.cost[0].view(tries, -1)
        n = costs.shape[1]
        return self.among(costs.argmin(0) * n + torch.arange(n))

    def among(self, paths: Tensor | slice) -> "Paths":
        return Paths(*(table[:, paths] for table in self))

    def improved_by(self, others: "Paths", paths: Tensor) -> "Paths":
        """These paths, with the `others` in place of the numbered ones where they cost less."""
        is_better = others.cost[0] < self.cost[0, paths]
        pairs = zip(self, others.among(is_better), strict=True)
        return Paths(*(table.index_copy(1, paths[is_better], new) for table, new in pairs))


class Feedback(NamedTuple):
    """Along some paths: the change of action `move` + `gain` · δx, and the V that it promises."""

    move: Tensor
    gain: Tensor
    gradient: Tensor
    hessian: Tensor


def follow(
    equation: Equation,
    controller: Controller,
    times: Tensor,
    x: Tensor,
    *,
    with_noise: bool = False,
) -> Paths:
    """The paths of a controller from the states `x`, over times (steps + 1, n)."""
    states = [x]
    actions = []
    outcomes = []
    for k, (t, dt) in enumerate(zip(times, times.diff(dim=0), strict=False)):
        actions.append(controller(k, t, states[-1]))
        outcomes.append(_step(equation, t, dt, states[-1], actions[-1]))
        shock = _shock(equation, t, dt, states[-1], actions[-1]) if with_noise else 0
        states.append(outcomes[-1][:, :-2] + shock)
    costs = [_final_cost(equation, states[-1])]
    for outcome in reversed(outcomes):
        costs.append(outcome[:, -2] + outcome[:, -1] * costs[-1])
    cost = torch.stack(costs[::-1]).nan_to_num(torch.inf, torch.inf, torch.inf)
    return Paths(times, torch.stack(states), torch.stack(actions), cost)


def optimise(
    equation: Equation, paths: Paths, rounds: int, first_damping: float = FIRST_DAMPING
) -> Paths:
    """Paths from the same starts that cost less, after at most so many rounds."""
    damping = torch.full_like(paths.cost[0], first_damping)
    is_open = paths.cost[0].isfinite()
    for _ in range(rounds):
        if not len(numbers := is_open.nonzero()[:, 0]):
            break
        before = paths.among(numbers)
        feedback = _backward_pass(equation, before, damping[numbers])
        after, is_full_step = _line_search(equation, before, feedback)
        paths = paths.improved_by(after, numbers)

        saving = (before.cost[0] - after.cost[0]) / before.cost[0].abs()
        has_settled = (saving.abs() < SETTLED) & (damping[numbers] < SMALL_DAMPING)
        is_content = is_full_step | (saving.abs() < SETTLED)
        factor = torch.where(saving > 0, 1.0, DAMPING_RISE)
        damping[numbers] *= torch.where(is_content & (saving > -SETTLED), DAMPING_FALL, factor)
        is_open[numbers] = ~has_settled & (damping[numbers] < MOST_DAMPING)
    return paths


def feedback_along(equation: Equation, paths: Paths) -> Feedback:
    """That of paths which are already optimal."""
    return _backward_pass(equation, paths, torch.full_like(paths.cost[0], LAST_DAMPING))


def _backward_pass(equation: Equation, paths: Paths, damping: Tensor) -> Feedback:
    """The best feedback for the linear dynamics and the convex quadratic costs about some paths."""
    problem = equation.problem
    steps, _, _ = paths.a.shape
    dim = problem.domain.dim
    jacobians, decays, curvatures = _local_models(equation, paths)
    levenberg = (damping * paths.cost[0].abs() / steps)[:, None] / problem.actions.radii.square()
    gradient, hessian = _convex_expansion(
        lambda x: _final_cost(equation, x), paths.x[-1], problem.frame()[1]
    )
    identity = torch.eye(dim).to(gradient).expand(len(gradient), -1, -1)
    moves: list[Tensor] = []
    gains: list[Tensor] = []
    gradients = [gradient]
    hessians = [hessian]
    for k in reversed(range(steps)):
        # Q is the cost of the step plus V after it, as a function of the state and the action.
        flow = jacobians[k, :, :dim]
        slope = jacobians[k, :, dim] + decays[k, :, None] * (gradient[:, None] @ flow)[:, 0]
        slope = slope + jacobians[k, :, dim + 1] * paths.cost[k + 1, :, None]  # The discount's.
        bend = curvatures[k] + decays[k, :, None, None] * (flow.mT @ hessian @ flow)

        damped = bend[:, dim:, dim:] + levenberg.diag_embed()
        move, response = _best_move(problem.actions, paths.a[k], slope[:, dim:], damped)
        gain = response @ bend[:, dim:, :dim]

        closed_loop = torch.cat([identity, gain], 1)
        slope = slope + (bend[:, :, dim:] @ move[..., None])[..., 0]
        gradient = (slope[:, None] @ closed_loop)[:, 0]
        hessian = closed_loop.mT @ bend @ closed_loop
        hessian = (hessian + hessian.mT) / 2
        moves.append(move)
        gains.append(gain)
        gradients.append(gradient)
        hessians.append(hessian)
    return Feedback(*(torch.stack(table[::-1]) for table in (moves, gains, gradients, hessians)))


def _line_search(equation: Equation, paths: Paths, feedback: Feedback) -> tuple[Paths, Tensor]:
    """The paths under the best length of the move, and whether that is the full one."""
    lengths = paths.x.new_tensor(STEP_LENGTHS)[:, None, None]
    n = paths.x.shape[1]

    def controller(k: int, t: Tensor, x: Tensor) -> Tensor:
        strays = x.view(len(lengths), n, -1) - paths.x[k]
        correction = (feedback.gain[k] @ strays.permute(1, 2, 0)).permute(2, 0, 1)
        a = paths.a[k] + lengths * feedback.move[k] + correction
        return equation.problem.actions.confine(a.flatten(0, 1).nan_to_num(0, 0, 0))

    times = paths.t.repeat(1, len(lengths))
    tried = follow(equation, controller, times, paths.x[0].repeat(len(lengths), 1))
    best = tried.best_among(len(lengths))
    return best, best.cost[0] == tried.cost[0, :n]


def _best_move(actions: ActionSet, a: Tensor, slope: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
    """The move from `a` that minimises a quadratic over the set, and its derivative in the slope.

    It is Π(w) − a, where Π is the nearest point of the set and w is a root of Robinson's normal
    map, slope + bend · (Π(w) − a) + c · (w − Π(w)). Newton's method finds that for any set.
    """
    radii = actions.radii
    c = (bend.diagonal(0, 1, 2) * radii.square()).mean(1, keepdim=True) / radii.square()
    w = a - slope / c
    identity = torch.eye(len(radii)).to(a)
    for _ in range(1 if len(radii) == 1 else PROJECTIONS):
        nearest, freedom = with_jacobian(actions.confine, w.nan_to_num(0, 0, 0), radii)
        normal_map = slope + (bend @ (nearest - a)[..., None])[..., 0] + c * (w - nearest)
        inverse = torch.linalg.inv_ex(bend @ freedom + c[..., None] * (identity - freedom))[0]
        w = w - (inverse @ normal_map[..., None])[..., 0]
    return actions.confine(w.nan_to_num(0, 0, 0)) - a, -freedom @ inverse


def _local_models(equation: Equation, paths: Paths) -> tuple[Tensor, Tensor, Tensor]:
    """For each step, in (x, a): the `_step`'s Jacobian, its discount, and its cost's curvature."""
    problem = equation.problem
    dim = problem.domain.dim
    radii = torch.cat([problem.frame()[1], problem.actions.radii])
    t = paths.t[:-1].flatten()
    dt = paths.t.diff(dim=0).flatten()
    points = torch.cat([paths.x[:-1], paths.a], 2).flatten(0, 1)

    def step(z: Tensor) -> Tensor:
        return _step(equation, t, dt, z[:, :dim], z[:, dim:])

    def running_cost(z: Tensor) -> Tensor:
        return dt * _coefficients(equation, t, z[:, :dim], z[:, dim:]).source

    outcome, jacobian = with_jacobian(step, points, radii)
    _, curvature = _convex_expansion(running_cost, points, radii)
    shape = paths.a.shape[:2]
    return jacobian.unflatten(0, shape), outcome[:, -1].view(shape), curvature.unflatten(0, shape)


def with_jacobian(function: RowFunction, z: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """A function's values (n, k), and its Jacobian (n, k, inputs) by one-sided differences.

    Each is towards the middle of the points, since some may lie at the end of their range.
    """
    values = function(z)
    nudges = DIFFERENCE * radii * (1 - 2 * (z > z.nanmean(0)))
    moved = [function(z + nudges * axis) for axis in torch.eye(len(radii))]
    changes = torch.stack(moved, 2) - values[..., None]
    return values, (changes / nudges[:, None]).nan_to_num(0, 0, 0)


def _convex_expansion(cost: RowFunction, z: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """A cost's gradient, and its Hessian without the directions in which it is concave."""
    gradient, hessian = with_jacobian(lambda z: value_and_gradient(cost, z)[1], z, radii)
    scale = torch.outer(radii, radii)
    hessian = (hessian + hessian.mT) * (scale / 2)
    # Cholesky's test spares most points the far slower eigendecomposition.
    rounding = 10 * DIFFERENCE * hessian.abs().amax((1, 2), keepdim=True) + 1e-100
    is_concave = torch.linalg.cholesky_ex(hessian + rounding * torch.eye(len(radii))).info > 0
    sizes, axes = torch.linalg.eigh(hessian[is_concave])
    hessian[is_concave] = (axes * sizes.clamp(min=0)[:, None]) @ axes.mT
    return gradient.nan_to_num(0, 0, 0), hessian / scale


def _step(equation: Equation, t: Tensor, dt: Tensor, x: Tensor, a: Tensor) -> Tensor:
    """Rows of the next state, the step's cost and its discount factor, by the midpoint rule."""
    halfway = x + dt[:, None] / 2 * _coefficients(equation, t, x, a).drift
    linear = _coefficients(equation, t + dt / 2, halfway, a)
    half_decay = torch.exp(-linear.discount * dt / 2)
    cost = half_decay * linear.source * dt
    return torch.column_stack([x + dt[:, None] * linear.drift, cost, half_decay.square()])


def _shock(equation: Equation, t: Tensor, dt: Tensor, x: Tensor, a: Tensor) -> Tensor:
    """σ dW over a step."""
    problem = equation.problem
    sigma = problem.sigma(t, problem.domain.fold(x), a)
    noise = torch.randn(len(x), problem.noises_of(sigma)).to(x)
    return problem.scatter(sigma, noise) * dt.sqrt()[:, None]


def _coefficients(equation: Equation, t: Tensor, x: Tensor, a: Tensor) -> LinearEquation:
    """b, f and ρ. Angles run on beyond their period, or a difference could straddle its seam."""
    problem = equation.problem
    choice = problem.actions.near(a) if problem.tau else Choice(a, a)
    return equation.local_part(t, problem.domain.fold(x), choice, with_sigma=False)


def _final_cost(equation: Equation, x: Tensor) -> Tensor:
    problem = equation.problem
    return problem.terminal_cost(problem.domain.fold(x))
