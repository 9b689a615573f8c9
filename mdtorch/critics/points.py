"""Random points over the whole of a problem, of which many lie in its thin layers."""

import torch
from torch import Tensor

from mdtorch.domains import Domain
from mdtorch.equation import Equation
from mdtorch.preparation.scales import Scales
from mdtorch.support import log_uniform, uniform

# The shares of the states: in the boundary layer, uniform, and on a side that has its own law.
IN_THE_LAYER = 0.4
IN_THE_LAYER_OR_UNIFORM = 0.7
ON_A_SIDE = 0.1
ON_A_WALL = 1e-6  # The depth of such a state, as a share of the way in.
NEAREST_CONSTRAINT = 1e-2


def fresh_points(equation: Equation, scales: Scales, n: int) -> tuple[Tensor, Tensor]:
    """`n` times and states. Uniform ones would let V hide its errors in a layer."""
    return _times(equation, scales, n), _states(equation, scales, n)


def _times(equation: Equation, scales: Scales, n: int) -> Tensor:
    """Half are uniform, and half crowd into the terminal layer."""
    if equation.problem.stationary:
        return torch.zeros(n)
    is_late = uniform(n) < 0.5
    left = torch.where(is_late, log_uniform(n, scales.terminal_layer / 3), uniform(n))
    return scales.time * (1 - left)


def _states(equation: Equation, scales: Scales, n: int) -> Tensor:
    """Some crowd into the boundary layer, some are uniform, and the rest are at all depths."""
    domain = equation.problem.domain
    lot = uniform(n, 1)
    inner = domain.sample_all_depths(n)
    depth = log_uniform(n, scales.boundary_layer / 2)[:, None]
    if equation.options.pushes and equation.traits.degenerate_boundary:
        depth = torch.where(lot < ON_A_SIDE, ON_A_WALL, depth)  # Only there is a push closed.
    in_the_layer = torch.lerp(domain.boundary_from(inner), inner, depth)
    elsewhere = torch.where(lot < IN_THE_LAYER_OR_UNIFORM, domain.sample(n), inner)
    x = torch.where(lot < IN_THE_LAYER, in_the_layer, elsewhere)
    x = torch.where(domain.contains(x)[:, None], x, inner)
    return _on_constraints(domain, x) if domain.constrains else x


def _on_constraints(domain: Domain, x: Tensor) -> Tensor:
    """The same states, with some moved on to or near the constraints that are in reach."""
    side = torch.randint(len(domain.constraints.axes), (len(x),))
    lot = uniform(len(x), 1)
    depth = (lot > ON_A_SIDE) * log_uniform(len(x), NEAREST_CONSTRAINT)[:, None]
    is_moved = (domain.chart.gaps[side, None] == 0) & (lot < 2 * ON_A_SIDE)
    return torch.where(is_moved, domain.constraints.onto(x, side).lerp(x, depth), x)
