"""A start from optimised paths, which are to many dimensions what a coarse grid is to few."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.equation import Equation, Policy
from mdtorch.preparation import iterative_lqr, routes, truncation
from mdtorch.preparation.affine_guess import affine_guess
from mdtorch.preparation.comparison import UNDEFINED
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.iterative_lqr import Paths
from mdtorch.preparation.rivals import find_rivals
from mdtorch.problem import Problem
from mdtorch.problem.constraint import on_faces
from mdtorch.support import dot, seeded, uniform

LEAST_DIM = 4  # In fewer, a grid gives the start and the rival.
MOST_EFFORT = 10  # Of a projection. With a Newton solve for each, paths would take many minutes.
LEAST_STEPS, MOST_STEPS = 40, 160  # Before they are halved.
# A round's work grows about as the square of the coordinates of (x, a), so fewer paths have more.
WORK = 2**15
FEWEST_PATHS, MOST_PATHS = 64, 512
WIDENING = 0.25  # Of the start, so that its edge is not the edge of what V has seen.
TUBE = 0.06  # In radii: how far from a path its quadratic model of V is used.
WEAK_NOISE = 0.05  # The share by which it changes a path's cost. That of the mean is far less.
LONG_STEPS = 0.1  # The same for halving the steps, which leaves about a third of that as error.
RUNAWAY = 1e3  # A path's cost, in medians.


class OptimalPaths(NamedTuple):
    """Optimised paths with V, ∇V and a rough ∇²V along them, as tables of steps by paths."""

    t: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor
    are_right: bool  # whether their steps are short, and the noise that they leave out is weak

    def sample(self, equation: Equation, n: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """t, x, V and ∇V at `n` points beside the paths.

        Points on the paths alone would not show the feedback that keeps the state on them.
        """
        domain = equation.problem.domain
        steps, paths = self.t.shape
        step = torch.randint(steps - 1, (n,))
        path = torch.randint(paths, (n,))
        share = uniform(n).float()

        def between_steps(table: Tensor) -> Tensor:
            shares = share.view(n, *[1] * (table.ndim - 2))
            return table[step, path].lerp(table[step + 1, path], shares)

        t, x, value, gradient = map(between_steps, self[:4])
        x = domain.fold(x)
        offset = TUBE * uniform(n, 1).to(x) * torch.randn_like(x) * domain.chart.units(x)
        offset = offset * (domain.contains(x + offset)[:, None] & domain.continuous)
        turn = (self.hessian[step, path] @ offset[..., None])[..., 0]
        return t, x + offset, value + dot(gradient + turn / 2, offset), gradient + turn


def suits_paths(equation: Equation) -> bool:
    """Whether it is too large for a grid, and its paths meet no wall, option or date."""
    problem = equation.problem
    domain = problem.domain
    if problem.start is None or (~domain.static).sum() < LEAST_DIM:
        return False
    has_walls = domain.absorbs or domain.reflects or _may_cross_a_constraint(problem)
    is_interrupted = has_walls or equation.options or problem.calendar
    return equation.is_linear and not (is_interrupted or problem.average)


def can_optimise(equation: Equation) -> bool:
    """Whether it `suits_paths` and `steers_its_drift`. Optimised paths cannot play a game."""
    return not equation.problem.is_a_game and steers_its_drift(equation) and suits_paths(equation)


def steers_its_drift(equation: Equation) -> bool:
    """Whether it has a horizon, and cheap actions that move the drift but not the noise."""
    problem = equation.problem
    is_steered = problem.controls.present and problem.steers_smoothly
    is_cheap = problem.actions.effort <= MOST_EFFORT
    return is_steered and is_cheap and not (problem.controls_noise or problem.stationary)


@torch.no_grad()
@seeded(0)
def optimal_paths(
    equation: Equation, given: Guess | None = None
) -> tuple[Equation, OptimalPaths] | None:
    """The equation truncated to optimised paths from the start, and those; or None if most fail."""
    problem = equation.problem
    coordinates = problem.domain.dim + problem.actions.size
    x = _widened_starts(equation, min(max(WORK // coordinates**2, FEWEST_PATHS), MOST_PATHS))
    policies = _first_policies(equation) + ([given.policy] if given else [])
    coarse = routes.best_of_tries(equation, times_for(equation, x), x, policies)
    coarse = coarse.among(_is_sound(coarse))
    if coarse.x.shape[1] < len(x) / 2:
        return None

    equation = _truncated_to(equation, coarse)  # Only now is the size of free actions known.
    paths = routes.refined(equation, coarse)
    feedback = iterative_lqr.feedback_along(equation, paths)
    tables = paths.t, paths.x, paths.cost, feedback.gradient, feedback.hessian
    is_kept = _is_sound(paths) & feedback.hessian.float().sum((0, 2, 3)).isfinite()
    if is_kept.sum() < len(x) / 2:
        return None
    paths = paths.among(is_kept)
    has_short_steps = _change(coarse.cost[0, is_kept], paths) < LONG_STEPS
    are_right = has_short_steps and not problem.jumps and is_noise_weak(equation, paths)
    t, x, value, gradient, hessian = (table[:, is_kept].float() for table in tables)
    return equation, OptimalPaths(t, x, value, gradient, hessian, are_right)


def times_for(equation: Equation, x: Tensor) -> Tensor:
    """Even times for paths from `x`, whose steps are about as short as the drift's fastest mode."""
    problem = equation.problem
    t = 0 * x[:, 0]
    choice = problem.reference(t, x).expand(len(x))
    radii = problem.frame()[1]
    _, jacobians = iterative_lqr.with_jacobian(lambda x: equation.drift(t, x, choice), x, radii)
    rate = float(torch.linalg.eigvals(jacobians).abs().amax(1).median())
    steps = round(min(max(rate * problem.horizon, LEAST_STEPS), MOST_STEPS))
    return torch.linspace(0, problem.horizon, steps + 1).double()[:, None].repeat(1, len(x))


def is_noise_weak(equation: Equation, paths: Paths) -> bool:
    """Whether these paths cost nearly the same with the noise, when feedback keeps to them."""
    t, x, a = (table[: len(paths.a)].flatten(0, 1) for table in paths[:3])
    if not equation.problem.sigma(t, equation.problem.domain.fold(x), a).any():
        return True
    controller = routes.tracking(equation, paths)
    times = routes.halved(paths.t)
    noisy = iterative_lqr.follow(equation, controller, times, paths.x[0], with_noise=True)
    return _change(noisy.cost[0], paths) < WEAK_NOISE


def _change(costs: Tensor, paths: Paths) -> float:
    """The typical distance of some costs from those of the paths, relative to these."""
    return float((costs - paths.cost[0]).abs().median() / paths.cost[0].abs().median())


def _is_sound(paths: Paths) -> Tensor:
    """Whether each path has kept from running away."""
    sizes = paths.cost[0].abs()
    return sizes.isfinite() & (sizes <= RUNAWAY * sizes.median())


@seeded(0)
def _may_cross_a_constraint(problem: Problem) -> bool:
    """Whether some action drives the state out through a face, which the paths would not see."""
    if not problem.domain.constrains:
        return False
    which, t, x, _ = on_faces(problem)
    inwards = problem.domain.constraints.along(problem.drift(t, x, problem.examples()[2]))
    return bool((inwards.gather(1, which[:, None]) < 0).any())


def _first_policies(equation: Equation) -> list[Policy]:
    """The reference policy, a regulator, and any that steer to a distant well in the costs."""
    policies: list[Policy] = [equation.problem.reference]
    with suppress(*UNDEFINED):
        policies.append(affine_guess(equation).policy)
    return policies + [rival.policy for rival in find_rivals(equation, policies[-1], grid=False)]


def _widened_starts(equation: Equation, n: int) -> Tensor:
    """States from a start that is a little wider than the problem's."""
    problem = equation.problem
    x = problem.sample_start(n).double()
    wider = problem.domain.fold(x + (x - x.mean(0)) * WIDENING * uniform(n, 1))
    return torch.where(problem.domain.contains(wider)[:, None], wider, x)


def _truncated_to(equation: Equation, paths: Paths) -> Equation:
    """The equation in a box that holds the paths, with room for the noise."""
    problem = equation.problem
    x = problem.domain.fold(paths.x.flatten(0, 1))
    margin = truncation.reach_of_noise(equation, paths.t.flatten(), x)
    low, high = truncation.range_of(x)
    low = low.minimum(paths.x[0].amin(0))
    high = high.maximum(paths.x[0].amax(0))
    centre = (low + high) / 2
    radii = torch.hypot((high - low) / 2, margin)
    equation = truncation.on_states(equation, centre - radii, centre + radii)
    return truncation.on_actions(equation, *truncation.range_of(paths.a.flatten(0, 1)))
