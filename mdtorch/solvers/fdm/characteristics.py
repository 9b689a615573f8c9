"""The semi-Lagrangian scheme, for a problem without noise (Falcone and Ferretti, 2014).

V at a node is the cost of one step along its path, plus a cubic spline of the later V where that
step ends. A monotone stencil would add noise of the order of the spacing, which blurs a safe set.
This adds none, and solves no linear system.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from mdtorch.domains.base import STATIC
from mdtorch.equation import Equation, LinearEquation, ValueModel
from mdtorch.solvers.fdm.mesh import Mesh, Spline

# The cells that all but the fastest states may cross in a step. An action is chosen by the slope
# at its node, and in longer steps either player's mistakes grow.
COURANT = 2.5
FASTEST = 0.99
LEAST_STEPS_PER_CELL = 0.1
CHUNK = 2**13  # Nodes, whose stencils then stay in cache.


def unsuited_to_characteristics(equation: Equation) -> str | None:
    """What the problem has that the scheme does not take, if anything."""
    problem = equation.problem
    t, x, a = problem.examples()
    reasons = {
        "noise": problem.sigma(t, x, a).any(),
        "jumps": problem.jumps,
        "no horizon": problem.stationary,
        "a recursive cost": problem.recursive,
        "impulses or pushes": problem.moves_at_will,
        "a boundary that is not periodic": problem.domain.kinds - {"periodic", STATIC},
        "actions without bounds": not problem.actions.bounded,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def stable_steps_per_cell(equation: Equation) -> float:
    """The time steps that the scheme needs for each cell along a side of the truncated domain."""
    problem = equation.problem
    t, x, a = problem.examples()
    speeds = (problem.drift(t, x, a).abs() / problem.domain.chart.lengths(x)).amax(1)
    crossings = problem.horizon * float(speeds.quantile(FASTEST)) / 2
    return max(crossings / COURANT, LEAST_STEPS_PER_CELL)


def march_along_characteristics(mesh: Mesh) -> Iterator[Tensor]:
    """V at the unknowns on each level, from the first step before T."""
    values = mesh.last_values
    for number in range(1, len(mesh.levels)):
        later, time = mesh.times[number - 1 : number + 1].tolist()
        if number in mesh.levels.before_dates:
            values = mesh.before_a_date(time, values)
        else:
            v = Spline(mesh, values)
            chunks = mesh.grid.nodes.float().split(CHUNK)
            values = torch.cat(
                [_stepped(mesh.equation, v, time, later, x) for x in chunks]
            ).double()
        yield values


def _stepped(equation: Equation, v: ValueModel, time: float, later: float, x: Tensor) -> Tensor:
    """V at one time, from the `later` one's, by a step of Heun's method.

    The mean of its two drifts is that of a policy which chatters along a switching surface.
    """
    domain = equation.problem.domain
    dt = later - time
    t = torch.full_like(x[:, 0], time)
    # On a date the problem's functions are those of the next stage.
    at_the_end = torch.full_like(t, later - equation.problem.calendar.margin)

    first = _greedy_equation(equation, v, t, x)
    second = _greedy_equation(equation, v, at_the_end, domain.fold(x + dt * first.drift))
    end = domain.fold(x + dt * (first.drift + second.drift) / 2)
    decay = torch.exp(-dt * (first.discount + second.discount) / 2)
    values = dt * (first.source + decay * second.source) / 2 + decay * v._value_at(at_the_end, end)
    for stop in equation.options.stops:
        values = stop.best_of(values, stop.cost(t, x))
    return values


def _greedy_equation(equation: Equation, v: ValueModel, t: Tensor, x: Tensor) -> LinearEquation:
    return equation.local_part(t, x, equation.greedy(t, x, v), with_sigma=False)
