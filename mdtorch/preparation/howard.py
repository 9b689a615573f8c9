"""Howard's policy iteration on a coarse scheme, with a search that needs no scale or derivative."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.equation import FIXED, Equation, LinearEquation, Options, Transitions
from mdtorch.errors import DivergedError
from mdtorch.problem import Problem
from mdtorch.simulation import Policy
from mdtorch.support import caps, uniform

LEVELS = 12
LADDER = (0.03, 0.15, 0.6, 2.5)  # the moves that are tried, in an action's own size
MOST_COORDINATES, MOST_POINTS = 12, 32  # that a round tries, of an action or of finite ones
RAMP = 8  # rounds in which the rate of interventions doubles
MOST_GROWTH = 10.0  # of a V of one sign in a round, as a multiple of itself
NEWS = 0.05  # a relative change at a node
FASTEST = 1e8  # crossings of the domain in the effective horizon, where H has no minimum
Heights = tuple[Tensor, Tensor, Tensor]


class Scheme(ABC):
    """The equation at a few nodes `x`, where a vector of numbers stands for V."""

    equation: Equation
    x: Tensor
    options: Options
    cells: Tensor  # (n, 2, d): how far a push goes below and above each node
    promptness = 1.0  # the final rate at which it acts where that pays, over the equation's κ
    patience = 0  # rounds at each time for news to spread, which against the drift takes one a node

    @abstractmethod
    def terminal(self) -> Tensor: ...

    @abstractmethod
    def evaluate(self, t: Tensor, linear: LinearEquation, gain: float, later: Tensor) -> Tensor:
        """V from (gain + ρ − L) V = gain · later + f."""

    @abstractmethod
    def heights(self, t: Tensor, v: Tensor, linear: LinearEquation) -> Heights:
        """H (n, k) at k actions a node, and rates (n, k, c) to keep below some limits (n, c)."""

    @abstractmethod
    def at_nodes(self, v: Tensor) -> Tensor:
        """The values that the numbers stand for."""

    @abstractmethod
    def between_nodes(self, v: Tensor, x: Tensor) -> Tensor: ...

    def tame(self, a: Tensor) -> Tensor:
        return a

    def obstacles(self, t: Tensor, v: Tensor) -> tuple[Transitions, Tensor]:
        """The ways to act at the nodes, and their gaps (k, n)."""

        def value(_: Tensor, x: Tensor) -> Tensor:
            return self.between_nodes(v, x)

        ways = self.options.on_a_grid(t, self.x, value, self.cells)
        return ways, ways.gaps(value, t, self.x, self.at_nodes(v))


class Levels(NamedTuple):
    """V and the actions at each of the times that `level` numbers."""

    values: Tensor
    policies: Tensor
    settled: bool  # whether the rounds at the last of them did


def march(scheme: Scheme, first: Policy | None) -> Levels:
    """By implicit Euler steps."""
    problem, x = scheme.equation.problem, scheme.x
    may_act = bool(scheme.options)
    ramp = RAMP * (may_act and problem.stationary)
    steps, first_rounds = (1, 60) if problem.stationary else (LEVELS, 30)
    values, policies = [v := scheme.terminal()], []
    for number, time in enumerate(times(problem)[1:], 1):
        t, gain = 0 * x[:, 0] + time, steps**2 / (2 * number - 1) / problem.horizon
        if number == 1:
            a = _first_actions(problem, first, t, x)
        most = max(first_rounds if number == 1 else 3, scheme.patience)
        for count in caps.rounds("the initial guess", most):
            # At its full rate, a region in which it acts would shrink by one node a round.
            before, v = v, _evaluate(scheme, t, v, a, gain, values[-1], 0.5 ** max(ramp - count, 0))
            a, moving = _search(scheme, t, v, a)
            a = scheme.tame(a)
            earliest = max(ramp + may_act, bool(scheme.patience))
            if settled := count >= earliest and _has_settled(scheme, before, v, moving):
                break
        values.append(_evaluate(scheme, t, v, a, gain, values[-1]))
        policies.append(a)
    return Levels(torch.stack(values), torch.stack(policies[:1] + policies), settled)


def times(problem: Problem) -> list[float]:
    """Those of the levels."""
    if problem.stationary:
        return [0.0, 0.0]
    return [problem.horizon * (1 - (number / LEVELS) ** 2) for number in range(LEVELS + 1)]


def level(problem: Problem, t: Tensor) -> Tensor:
    """The number of the time level, with fractions. They crowd towards T, which is level 0."""
    left = (1 - t.double() / problem.horizon).clamp(0, 1)
    return left if problem.stationary else LEVELS * left.sqrt()


def require_finite(*parts: Tensor) -> None:
    if not all(part.isfinite().all() for part in parts):
        raise DivergedError(
            "the initial guess is not finite. Check that the problem's functions are finite "
            "wherever its paths may go, and that some policy keeps those from blowing up"
        )


def _first_actions(problem: Problem, first: Policy | None, t: Tensor, x: Tensor) -> Tensor:
    """Those of a policy where their cost is finite, and elsewhere the reference policy's."""
    reference = problem.reference_action(t, x)
    if first is None:
        return reference
    a = problem.actions.action(first(t, x).primal).expand(len(x), -1)
    return torch.where(problem.running_cost(t, x, a).isfinite()[:, None], a, reference)


def _has_settled(scheme: Scheme, before: Tensor, v: Tensor, moving: float) -> bool:
    """After a round in which this share of the actions was still `moving`."""
    if scheme.patience:
        sizes = (v - v.median()).abs() + (v - v.median()).abs().quantile(0.1)
        return bool(((v - before).abs() <= NEWS * sizes).all())
    if not scheme.equation.problem.stationary:
        return moving < 0.05
    return moving < 0.01 and bool((v - before).norm() <= 0.01 * v.std() * len(v) ** 0.5)


def _evaluate(
    scheme: Scheme, t: Tensor, v: Tensor, a: Tensor, gain: float, later: Tensor, haste: float = 1
) -> Tensor:
    """By the penalty method: each way to act is a jump at a high rate, wherever it pays."""
    transitions = scheme.equation.transitions_at_action(t, scheme.x, a, FIXED)
    if scheme.options:
        ways, gaps = scheme.obstacles(t, v)
        rate = haste * scheme.promptness * scheme.options.rate
        forced = scheme.options.forced(t, scheme.x, ways, gaps)
        ways = replace(ways, costs=ways.costs.nan_to_num(0, 0, 0))
        taken = ways.scaled(rate * (gaps < 0) + 1e3 * rate * forced)
        transitions = Transitions.join([transitions, taken])
    linear = replace(_linearised(scheme, t, v, a), transitions=transitions)
    return scheme.evaluate(t, linear, gain, later)


def _linearised(scheme: Scheme, t: Tensor, v: Tensor, a: Tensor) -> LinearEquation:
    """Newton's step for a recursive cost, with a pseudo-time step that keeps V to its sign."""
    equation, value = scheme.equation, scheme.at_nodes(v)
    linear = equation.local_part_at_action(t, scheme.x, a, value)
    if equation.is_linear:
        return linear
    value = equation.problem.admissible(value)
    change = (linear.source - linear.discount * value) / value
    # A fall has to stop short of 0. A rise may be steep, since V can have many decades to climb.
    least = torch.where(change > 0, change / MOST_GROWTH, -change)
    least = least * ~equation.problem.aggregator.admits(-value * equation.problem.unit)
    least = least.nan_to_num(0, 0, 0).clamp(min=equation.traits.discount / 2)
    rate = (least - linear.discount).clamp(min=0)
    return linear.with_pseudo_time(value, rate)


def _search(scheme: Scheme, t: Tensor, v: Tensor, a: Tensor) -> tuple[Tensor, float]:
    """Better actions, one coordinate at a time, and the share of them that moved far.

    No move is more than a few times the action's size, so a poor V cannot send it to infinity.
    """
    actions, n = scheme.equation.problem.actions, len(a)
    if isinstance(actions, Finite):
        others = actions.sample(min(actions.size, MOST_POINTS)).expand(n, -1, -1)
        best = _best(scheme, t, v, torch.cat([a[:, None], others], 1)) if actions.size > 1 else a
        return best, float(((best - a).abs() > 0.1 * a.abs()).any(1).double().mean())
    far = torch.zeros(n, dtype=torch.bool)
    for k in torch.randperm(actions.dim)[:MOST_COORDINATES].tolist():
        own = actions.room(a)[:, k, None].abs().minimum(a[:, k, None].abs())
        # Moves of any length find an action's scale, and the other minima of H.
        decades = torch.cat([3 + 6 * uniform(n, 1), 3 * uniform(n, 1), 0 * own], 1)
        moves = torch.cat([own * own.new_tensor(LADDER), 2 * actions.radii[k] * 0.1**decades], 1)
        tried = a[:, None].repeat(1, 1 + 2 * moves.shape[1], 1)
        tried[:, 1:, k] += torch.cat([moves, -moves], 1)
        best = _best(scheme, t, v, actions.confine(tried.flatten(0, 1)).view_as(tried))
        far |= (best - a)[:, k].abs() > 0.1 * own[:, 0] + 1e-12 * actions.radii[k]
        a = best
    return a, float(far.double().mean())


def _best(scheme: Scheme, t: Tensor, v: Tensor, tried: Tensor) -> Tensor:
    """The least H among the actions that keep the limits, beyond what none of them can avoid."""
    equation, (n, count, _) = scheme.equation, tried.shape
    at = t.repeat_interleave(count), scheme.x.repeat_interleave(count, 0)
    a, here = tried.flatten(0, 1), scheme.at_nodes(v).repeat_interleave(count)
    found = equation.local_part_at_action(*at, a, here)
    if equation.problem.controls_jumps:
        jumps = equation.transitions_at_action(*at, a, FIXED)
        change = jumps.applied_to(lambda _, x: scheme.between_nodes(v, x), *at, here)
        found += LinearEquation(source=change)
    parts = found.drift, found.sigma, found.discount, found.source
    by_node = (part.unflatten(0, (n, -1)) if len(part) > 1 else part[None] for part in parts)
    linear = LinearEquation(*by_node)  # type: ignore[arg-type]
    height, rates, limits = scheme.heights(t, v, linear)
    lengths = equation.problem.domain.chart.lengths(scheme.x)[:, None]
    speed = (linear.drift.abs() / lengths + linear.sigma.square().sum(3) / lengths**2).sum(2)
    excess = (rates - rates.amin(1, True).clamp(min=0) - limits[:, None]).clamp(min=0).sum(2)
    excess += (speed - FASTEST / equation.effective_horizon).clamp(min=0)
    excess = torch.where(height.isfinite(), excess, torch.inf).nan_to_num(torch.inf)
    height[:, 0] -= 1e-12 * height[:, 0].abs()  # a tie keeps the old action
    height = torch.where(excess <= excess.amin(1, True), height.nan_to_num(torch.inf), torch.inf)
    return tried[torch.arange(n), height.argmin(1)]
