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
from mdtorch.simulation import path_length
from mdtorch.support import dot, seeded, uniform

LEAST_DIM = 4  # In fewer, a grid gives the start and the rival.
LEAST_STEPS, MOST_STEPS = 40, 160  # Before they are halved.
# A round's work grows about as the square of the coordinates of (x, a), so fewer paths have more.
WORK = 2**15
FEWEST_PATHS, MOST_PATHS = 64, 512
WIDENING = 0.25  # Of the start, so that its edge is not the edge of what V has seen.
TUBE = 0.06  # In radii: how far from a path its quadratic model of V is used.
WEAK_NOISE = 0.02  # The share of V that it adds.


class OptimalPaths(NamedTuple):
    """Optimised paths with V, ∇V and ∇²V along them, as tables of steps by paths."""

    t: Tensor
    x: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor
    are_right: bool  # whether the noise and the jumps that they leave out hardly change V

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
    """Whether it is too large for a grid, and its paths meet no wall and have no option."""
    problem = equation.problem
    domain = problem.domain
    if problem.start is None or (~domain.static).sum() < LEAST_DIM:
        return False
    has_walls = domain.absorbs or domain.reflects or _may_cross_a_constraint(problem)
    return equation.is_linear and not (has_walls or equation.options or problem.average)


def can_optimise(equation: Equation) -> bool:
    """Whether it `suits_paths`, and its action steers the drift and leaves the noise alone."""
    problem = equation.problem
    is_steered = problem.controls.present and problem.steers_smoothly
    return is_steered and not problem.controls_noise and suits_paths(equation)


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
    paths = routes.refined(equation, coarse)
    is_finite = paths.cost[0].isfinite()
    if is_finite.double().mean() < 0.5:
        return None
    paths = paths.among(is_finite)
    return _truncated_to(equation, paths), _with_derivatives(equation, paths)


def times_for(equation: Equation, x: Tensor) -> Tensor:
    """Even times for paths from `x`, whose steps are about as short as the drift's fastest mode."""
    problem = equation.problem
    t = 0 * x[:, 0]
    choice = problem.reference(t, x).expand(len(x))
    radii = problem.frame()[1]
    _, jacobians = iterative_lqr.with_jacobian(lambda x: equation.drift(t, x, choice), x, radii)
    rate = float(torch.linalg.eigvals(jacobians).abs().amax(1).median())
    length = path_length(equation)
    steps = round(min(max(rate * length, LEAST_STEPS), MOST_STEPS))
    return torch.linspace(0, length, steps + 1).double()[:, None].repeat(1, len(x))


def is_noise_weak(equation: Equation, paths: Paths) -> bool:
    """Whether what it adds to a typical path's cost, ½ ∫ tr(σσᵀ∇²V) dt, is negligible."""
    problem = equation.problem
    t, x, a = (table[: len(paths.a)].flatten(0, 1) for table in paths[:3])
    sigma = problem.diffusion(t * (not problem.stationary), problem.domain.fold(x), a)
    if not sigma.any():
        return True
    hessians = iterative_lqr.feedback_along(equation, paths).hessian[:-1].flatten(0, 1)
    traces = (hessians @ sigma * sigma).sum((1, 2)).view(paths.a.shape[:2])
    added = (traces * paths.t.diff(dim=0)).sum(0) / 2
    return bool(added.nanmedian() < WEAK_NOISE * paths.cost[0].abs().median())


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
    variances = equation.typical_variances(0 * x[:, 0], x).mean(0)
    margin = 2 * (variances * equation.effective_horizon).sqrt()
    low, high = truncation.range_of(x)
    low = low.minimum(paths.x[0].amin(0))
    high = high.maximum(paths.x[0].amax(0))
    centre = (low + high) / 2
    radii = torch.hypot((high - low) / 2, margin)
    equation = truncation.on_states(equation, centre - radii, centre + radii)
    return truncation.on_actions(equation, *truncation.range_of(paths.a.flatten(0, 1)))


def _with_derivatives(equation: Equation, paths: Paths) -> OptimalPaths:
    """Without a horizon the second half of each path is left out, since it feels the path's end."""
    problem = equation.problem
    feedback = iterative_lqr.feedback_along(equation, paths)
    kept = slice(len(paths.a) // 2 if problem.stationary else None)
    t = paths.t * (not problem.stationary)
    tables = t, paths.x, paths.cost, feedback.gradient, feedback.hessian
    is_finite = (feedback.gradient.sum((0, 2)) + feedback.hessian.sum((0, 2, 3))).isfinite()
    are_right = not problem.jumps and is_noise_weak(equation, paths)
    t, x, value, gradient, hessian = (table[kept][:, is_finite].float() for table in tables)
    return OptimalPaths(t, x, value, gradient, hessian, are_right)
