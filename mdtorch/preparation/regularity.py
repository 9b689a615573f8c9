"""Where a problem is not smooth, not convex or degenerate, as found by trying its functions."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mdtorch.actions import ActionSet, Finite
from mdtorch.domains import Domain
from mdtorch.problem import Problem
from mdtorch.problem.events import no_action
from mdtorch.problem.jumps import CheckedJump
from mdtorch.support import (
    RowFunction,
    ValueFunction,
    directions,
    seeded,
    uniform,
    value_and_gradient,
)

LINES = 512
FEW_ACTIONS = 2  # coordinates, of which a multistart covers every corner
JUMP = 3  # the `fall` that tells a jump from a kink
TIPS, DESCENTS = 8, 48  # searches for the tip of a cone, and the steps of each
PROBES = 1024
MOST_SURE_JUMPS = 8  # that are tried. Where there are more, they are mostly of one form.
HALVINGS, FIRST_REACH = 7, 0.25  # of the fourth differences that close in on a kink


class Singularities(NamedTuple):
    """Which of a problem's functions have a kink or a jump in time or state."""

    data: bool  # the terminal or the exit cost, or a sure jump
    walls: list[bool]
    coefficients: bool  # the running cost, the discount, the drift or the noise; jumps alone count
    jumps: bool  # in the data or the coefficients


@torch.no_grad()
@seeded(0)
def find_singularities(problem: Problem, *, has_a_silent_axis: bool = False) -> Singularities:
    """Those that random lines meet.

    Without noise a path can come to rest on the tip of a cone, such as a distance has, which no
    random line would meet. So some lines then pass through the terminal cost's extremes.
    """
    domain, span = problem.domain, 0.0 if problem.stationary else problem.horizon
    lines = min(LINES, max(32, 2**15 // domain.dim))
    states = torch.cat([domain.sample_all_depths(lines), problem.sample_start(lines)])
    if has_a_silent_axis:
        states[:TIPS] = _extremes(problem, states[-TIPS:])
    chart = domain.chart
    points = torch.cat([problem.sample_times(2 * lines)[:, None], chart.to_unit(states)], 1)
    lengths = torch.tensor([span / 2, *domain.continuous.tolist()])
    action = problem.actions.sample(1)

    def state(point: Tensor) -> Tensor:
        """Lines go on through a reflecting or periodic side, where a function may well kink."""
        return domain.fold(chart.from_unit(point[:, 1:]))

    def inside(point: Tensor) -> Tensor:
        charted = ((point[:, 1:].abs() <= 1 + 1e-12) | ~(chart.stretched | domain.static)).all(1)
        return charted & domain.contains(state(point)) & (point[:, 0] >= 0) & (point[:, 0] <= span)

    def singular(function: ValueFunction, fall: float = 100) -> bool:
        return is_nonsmooth(lambda p: function(p[:, 0], state(p)), points, lengths, inside, fall)

    def has_corner(mix: Tensor) -> bool:
        return is_nonsmooth(
            lambda point: domain.walls(chart.from_unit(point[:, 1:])) @ mix, points, lengths, inside
        )

    each = torch.eye(domain.walls(states).shape[1]).double()
    any_wall = has_corner(torch.linspace(1, 2, len(each)).double())
    costs = [lambda t, x: problem.terminal_cost(x), problem.exit_cost]
    costs += [_effects(problem, jump) for jump in problem.events.jumps[:MOST_SURE_JUMPS]]
    data, walls = any(map(singular, costs)), [any_wall and has_corner(one) for one in each]
    # V has two more derivatives than these, so only a jump in them does harm.
    usual = problem.data(points[:, 0], states, action.repeat(len(states), 1)).abs().nanmean(0)
    mix = torch.randn_like(usual) / usual.where(usual > 0, 1)

    def coefficients(part: slice, t: Tensor, x: Tensor) -> Tensor:
        return problem.data(t, x, action.repeat(len(x), 1))[:, part] @ mix[part]

    inner = any(singular(partial(coefficients, part), JUMP) for part in (slice(1), slice(1, None)))
    jumps = inner or (data and any(singular(cost, JUMP) for cost in costs))
    return Singularities(data, walls, inner, jumps)


def _extremes(problem: Problem, x: Tensor) -> Tensor:
    """Local minima and maxima of the terminal cost in turn, by steps that shrink if they fail."""
    domain = problem.domain
    signs = (-1.0) ** torch.arange(len(x))
    lengths = torch.full_like(x[:, :1], FIRST_REACH)
    for _ in range(DESCENTS):
        cost, gradient = value_and_gradient(lambda x: signs * problem.terminal_cost(x), x)
        units = domain.chart.lengths(x) * domain.continuous
        downhill = -normalize(gradient.nan_to_num(0, 0, 0) * units, dim=1) * units
        trial = domain.clip((x + lengths * downhill).clamp(domain.chart.low, domain.chart.high))
        is_better = (signs * problem.terminal_cost(trial) < cost)[:, None]
        x = trial.where(is_better, x)
        lengths = lengths.where(is_better, lengths / 2)
    return x


def _effects(problem: Problem, jump: CheckedJump) -> ValueFunction:
    """A function of the state that is as rough as a sure jump's cost and its target."""
    _, x, _ = problem.examples()
    date, z = problem.events.dates[jump.name][:1], jump.draw(1)

    def parts(x: Tensor) -> Tensor:
        at = date.expand(len(x)), x, no_action(x), z.expand(len(x), *z.shape[1:])
        return torch.cat([jump.cost(*at)[:, None], jump.to(*at)], 1)

    usual = parts(x).abs().nanmean(0)
    mix = torch.randn_like(usual) / usual.where(usual > 0, 1)
    return lambda t, x: parts(x) @ mix


@torch.no_grad()
@seeded(0)
def is_smooth_and_convex_in_the_action(problem: Problem, ill_conditioned: bool) -> bool:
    """Whether H is so for every V: b and ρ are affine, and f is convex and smooth."""
    actions = problem.actions
    t, x, a = (part[: max(32, 2**16 // actions.size)] for part in problem.examples())
    if isinstance(actions, Finite):
        return True
    if problem.controls_noise and actions.bounded and actions.size <= FEW_ACTIONS:
        return False  # H is concave wherever V is
    if problem.domain.absorbs and any(jump.steered for jump in problem.jumps):
        return False  # the chance of an exit is not convex
    other, share = actions.sample(len(a)), uniform(len(a), 1)

    def above_chord(values: list[Tensor]) -> Tensor:
        first, between, last = (value.reshape(len(a), -1) for value in values)
        tolerance = 1e-4 * (last - first).abs().amax(0) + 1e-6 * first.abs().amax(0) + 1e-30
        return (between - torch.lerp(first, last, share)) / tolerance

    segment = a, torch.lerp(a, other, share), other
    for affine in (problem.drift, problem.discount_rate):
        if (above_chord([affine(t, x, end) for end in segment]).abs() > 1).any():
            return False
    if (above_chord([problem.running_cost(t, x, end) for end in segment]) > 1).any():
        return False

    if ill_conditioned:  # its rise towards a bound would pass for a kink
        return True

    def cost(a: Tensor) -> Tensor:
        return problem.running_cost(t[:1].repeat(len(a)), x[:1].repeat(len(a), 1), a)

    # A line must be able to leave the plane of a simplex, so the box stands in for the set.
    low, high = actions.bounding_box()
    inside = segment[1], actions.radii, lambda a: ((low < a) & (a < high)).all(1)
    return not is_nonsmooth(cost, *inside)


def special_actions(actions: ActionSet) -> Tensor:
    """Each coordinate at zero and at its bounds, with NaN for the others; and all of them at 0."""
    (low, high), own = actions.bounding_box(), torch.eye(actions.size, dtype=torch.bool)
    zero = torch.zeros_like(low).where((low < 0) & (high > 0), torch.inf)
    rows = [value.where(own, torch.nan)[value.isfinite()] for value in (zero, low, high)]
    return torch.cat([*rows, torch.zeros_like(low)[None].clamp(low, high)[: actions.size - 1]])


@torch.no_grad()
def jumps_in_the_action(problem: Problem) -> Tensor:
    """The special actions at which the cost drops or another coefficient jumps, as with a fee."""
    if isinstance(problem.actions, Finite):
        return torch.zeros(0, problem.actions.size)
    special = special_actions(problem.actions)
    rows = max(1, min(64, 2**16 // max(special.numel(), 1) // problem.noises))
    t, x, a = (torch.cat([part[:rows]] * max(len(special), 1)) for part in problem.examples())
    if not len(special):
        return special
    exact = special.repeat_interleave(rows, 0)
    exact = a.where(exact.isnan(), exact)
    at, beside = problem.data(t, x, exact), problem.data(t, x, exact.lerp(a, 1e-12))
    gap = (beside - at).nan_to_num(0, 0, 0)
    gap[:, 0].clamp_(min=0)  # a utility rises steeply at its bound
    usual = (problem.data(t, x, a) - at).nan_to_num(0, 0, 0).abs().mean(0)
    jumps = (gap.abs() > 1e-3 * usual).any(1) & problem.actions.contains(exact)
    return special[jumps.view(-1, rows).any(1)]


@seeded(0)
def probe_points(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Times, states at all depths, and boundary points."""
    t, x = problem.sample_times(PROBES), problem.domain.sample_all_depths(PROBES)
    return t, x, problem.domain.boundary_from(x)


def normals(domain: Domain, edge: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At boundary points: the number of their wall, its gradient, and the variance along that."""
    wall = domain.walls(edge).abs().argmin(1)
    normal = domain.wall_derivatives(edge, sigma)[0][torch.arange(len(edge)), wall]
    return wall, normal, (normal[:, None] @ sigma)[:, 0].square().sum(-1)


def is_degenerate(variance: Tensor, time: float) -> Tensor:
    """Whether noise moves a wall's value by less than a thousandth in this time."""
    return variance * time < 1e-6


def degenerate_walls(problem: Problem, action: Tensor, time: float) -> list[bool]:
    """For each wall, whether much of it has no noise across it."""
    if not problem.domain.absorbs:
        return [False]
    t, _, edge = probe_points(problem)
    sigma = problem.diffusion(t, edge, action.expand(len(t), -1))
    wall, _, variance = normals(problem.domain, edge, sigma)
    quiet, count = is_degenerate(variance, time), problem.domain.walls(edge[:1]).shape[1]
    return [bool(quiet[wall == k].double().mean() > 0.2) for k in range(count)]


def is_nonsmooth(
    function: RowFunction, points: Tensor, lengths: Tensor, inside: RowFunction, fall: float = 100
) -> bool:
    """Whether `function` has a kink, a jump or a feature below about 1/250 of `lengths`.

    Along a line through each point, it closes in on the largest fourth difference. Over three
    halvings of the step that falls 4096-fold where the function is smooth, 64-fold where its
    curvature jumps, 8-fold at a kink and not at all at a jump. Less than `fall` is non-smooth.
    """
    along, offsets = directions(*points.shape) * lengths, torch.arange(-4, 5)[:, None, None]

    def bumps(centres: Tensor, reach: float) -> tuple[Tensor, Tensor]:
        line = (centres + reach * offsets * along).flatten(0, 1)
        values = torch.full_like(line[:, 0], torch.nan)
        if (usable := inside(line)).any():
            values[usable] = function(line[usable])
        return values.view(9, -1).diff(4, dim=0).abs().nan_to_num(posinf=0), values

    centres, largest = points, []
    for reach in (FIRST_REACH / 2**halving for halving in range(HALVINGS + 1)):
        sizes, shift = bumps(centres, reach)[0].max(0)
        centres = centres + reach * ((shift - 2) * (sizes > 0))[:, None] * along
        largest.append(float(sizes.max()))

    # Many of the points may lie on one kink, as a start at the money does, so rounding is measured
    # a little way along their lines.
    beside = points + FIRST_REACH * (uniform(len(points), 1) - 0.5) * along
    anywhere, values = bumps(beside, reach)
    rounding = 10 * anywhere.quantile(0.9) + 1e-9 * values.nan_to_num(posinf=0).abs().max()
    return largest[-1] > max(largest[-4] / fall, float(rounding))
