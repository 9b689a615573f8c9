"""The policy that is greedy for V + e, which is the policy's true cost.

A policy is optimal if it is that one. Drifts, and gradients that are called *scaled*, are in the
chart's local units.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mdtorch.actions import ActionSet, Choice, Finite
from mdtorch.equation import Hamiltonian, minimise
from mdtorch.equation.hjb import LONGEST_MOVE
from mdtorch.equation.mirror_step import EXACT_STEP
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.points import typical_at_least
from mdtorch.evaluation.uncertainty import Estimate
from mdtorch.preparation.regularity import special_actions
from mdtorch.support import directions, dot

NUDGE = 0.05  # A relative change in ∇V that is small, yet often moves a discontinuous policy.
LONG_NUDGE = 8  # So many times that finds the switches that are near.
FAINT = 0.02  # Of the most that an axis is steered. One that is steered less counts for less.
FLAT = 10  # Where ∇V is below one part in so many of its median, the action's error counts less.
IDLE = 1e-3  # In radii over the problem's duration: a drift that never moves the state.
STIR = 1e-3  # Of a random action's drift, which gives an idle policy some direction.

# Half the length of a difference of e, in radii: usually, on a ridge, and at the very least.
REACH = 0.003
RIDGE_REACH = 0.06
LEAST_REACH = 1e-5
WALL_CLEARANCE = 8  # It also stays within one part in so many of the way to a wall.

# The starts of the wide search of H, and the discontinuities that it tries.
OTHER_ACTIONS = 256
SPECIAL_ACTIONS = 8


class Correction(NamedTuple):
    """Two independent samples (2, k, n, d) of k parts of ∇e, and the reach of their differences.

    One part lies along what the action steers. The other is in a random direction at right angles
    to that, and stands for all the other d − 1.
    """

    halves: Tensor
    reach: Tensor

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each part, and its square length without its noise, which may come out negative."""
        counts = 1, self.halves.shape[-1] - 1
        for first, second, count in zip(*self.halves, counts, strict=False):
            yield (first + second) * (count / 2), count * dot(first, second)


class Shortfall(NamedTuple):
    """How far a policy is from the improved one, on average over some points.

    Attributes:
        action: the distance between their drifts, over what the improved one steers.
        rate: the cost that the improved one would save in a unit of time.
    """

    action: Estimate
    rate: Estimate


class Improvement:
    """The means to compare a solution's policy with the one that is greedy for V + e.

    Attributes:
        steers: whether the action moves the drift. Otherwise ∇V has no say in it, and nor has ∇e.
        sign: −1 for an adversary, who minimises −V. Its drifts have that sign too.
    """

    sign = 1.0

    def __init__(self, defect: Defect) -> None:
        self.defect = defect
        self.solution = defect.solution
        self.problem = defect.problem
        self.equation = defect.equation
        self.units = self.problem.domain.chart.units
        t, x, a = self.problem.examples()
        drifts = (self._drift_under(t, x, one) for one in (a, a.roll(1, 0)))
        self.steers = not torch.equal(*drifts)

    def hamiltonian(
        self, t: Tensor, x: Tensor, gradient: Tensor, starts: Choice | None = None
    ) -> Hamiltonian:
        """H for any ∇V, but with V's own value and Hessian."""
        v = self.equation.derivatives(self.solution, t, x, gradient)
        return self.equation.hamiltonian(t, x, v, starts)

    def greedy(self, t: Tensor, x: Tensor) -> Choice:
        """The choice that is greedy for V itself."""
        return self._greedy_for(t, x, self.solution._gradient_at(t, x))

    def excess(self, t: Tensor, x: Tensor, gradient: Tensor, own: Choice, over: Choice) -> Tensor:
        """H at one choice less H at another, for this ∇V."""
        hamiltonian = self.hamiltonian(t, x, gradient)
        return hamiltonian(own) - hamiltonian(over)

    def shortfall(self, t: Tensor, x: Tensor, repeats: int = 4) -> Shortfall:
        """How far the policy is from the improved one here, by so many pairs of paths a point.

        In the action's error each axis counts by how much it is steered, so that a small part's
        error is not drowned.
        """
        own, gradient = self.solution.choice_and_gradient_at(t, x)
        best, _ = self.search_widely(t, x, gradient)
        rate = self.excess(t, x, gradient, own, over=best)
        if not self.steers:
            return Shortfall(Estimate(), Estimate.of_samples(rate))
        best_drift = self.drift(t, x, best)
        steered = best_drift - self._idle_drift(t, x)
        usual = steered.abs().mean(0)
        by_axis = (usual.max() + 1e-300) / (usual.maximum(FAINT * usual.max()) + 1e-300)

        # The miss is the policy's lag behind ∇V, plus the turn that each part of ∇e gives.
        scaled = gradient * self.units(x)
        miss = ((self.drift(t, x, own) - best_drift) * by_axis).norm(dim=1)
        nudge = self.nudge(scaled)
        for part, square in self.correction(t, x, scaled, repeats).parts():
            length = square.abs().sqrt()
            turn = self.turn(t, x, scaled, part, length.maximum(nudge))
            miss += square.sign() * length * (turn * by_axis).norm(dim=1)
            rate += square * dot(turn, normalize(part, dim=1, eps=1e-30)) / 2

        steepness = scaled.norm(dim=1)
        miss *= (FLAT * steepness / (steepness.median() + 1e-30)).clamp(max=1)
        duration = self.equation.typical_time if self.problem.stationary else self.problem.horizon
        miss /= (steered * by_axis).norm(dim=1).mean() + IDLE / duration
        return Shortfall(Estimate.of_samples(miss), Estimate.of_samples(rate))

    def search_widely(self, t: Tensor, x: Tensor, gradient: Tensor) -> tuple[Choice, Tensor]:
        """The best of many random starts and the special actions, and what it saves over greed."""
        greedy = self._greedy_for(t, x, gradient)
        hamiltonian = partial(self.hamiltonian, t, x, gradient)
        return widest_minimum(
            self.problem.actions, hamiltonian, greedy, partial(self._bounded, t, x)
        )

    def correction(self, t: Tensor, x: Tensor, scaled: Tensor, repeats: int) -> Correction:
        """Samples of ∇e, from so many pairs of paths along each of two axes."""
        axes = self._axes(t, x, scaled)
        reach = self._reach(t, x, axes)
        slopes = self.defect.gradients(t, x, axes, reach, repeats)
        halves = slopes.view(2, -1, *slopes.shape[1:], 1).mean(1) * axes
        return Correction(self._neighbours(t, x, reach) @ halves, reach)

    def turn(self, t: Tensor, x: Tensor, scaled: Tensor, along: Tensor, length: Tensor) -> Tensor:
        """How fast the greedy drift falls as ∇V is tilted `along` a direction, by `length`."""
        tilt = along * (length / along.norm(dim=1).maximum(1e-12 * length))[:, None]
        fall = self.greedy_drift(t, x, scaled) - self.greedy_drift(t, x, scaled + tilt)
        return fall / length[:, None]

    def sensitivity(self, t: Tensor, x: Tensor, scaled: Tensor, nudge: Tensor) -> Tensor:
        """How fast the greedy drift turns with ∇V, over a short and a long random tilt."""
        lengths = nudge * nudge.new_tensor([1, LONG_NUDGE, -1, -LONG_NUDGE])[:, None]
        tilted = (scaled + lengths[..., None] * directions(*scaled.shape)).flatten(0, 1)
        drifts = self.greedy_drift(t.repeat(4).float(), x.repeat(4, 1).float(), tilted.float())
        ahead, behind = drifts.view(2, 2, *x.shape)
        return ((ahead - behind).norm(dim=2) / lengths[:2]).sum(0)

    def drift(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        return self.sign * self.equation.drift(t, x, choice) / self.units(x)

    def greedy_drift(self, t: Tensor, x: Tensor, scaled: Tensor) -> Tensor:
        """The drift that is greedy for this scaled ∇V."""
        return self.drift(t, x, self._greedy_for(t, x, scaled / self.units(x)))

    @staticmethod
    def nudge(scaled: Tensor) -> Tensor:
        """The length of a small change in this ∇V."""
        return NUDGE * typical_at_least(scaled.norm(dim=1)) + 1e-20

    def _idle_drift(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift under the action that is nearest to zero."""
        low, high = self.problem.actions.bounding_box()
        idle = torch.zeros_like(low).clamp(low, high).repeat(len(x), 1).to(x)
        return self._drift_under(t, x, idle).nan_to_num()

    def _drift_under(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The same as `drift`, if the policy deviates to a physical action."""
        return self.sign * self.problem.drift(t, x, self._deviation(t, x, a)) / self.units(x)

    def _deviation(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The action that is then played. In a game the other player keeps to its own."""
        return a

    def _greedy_for(self, t: Tensor, x: Tensor, gradient: Tensor) -> Choice:
        minimum = minimise(self.hamiltonian(t, x, gradient), len(x), length=EXACT_STEP)
        return self._bounded(t, x, minimum)

    def _bounded(self, t: Tensor, x: Tensor, choice: Choice) -> Choice:
        """The choice, cut short if H has no minimum, so that it shows a finite gain."""
        is_near = choice.primal.abs() < LONGEST_MOVE * self.problem.actions.radii
        if not self.equation.may_run_away or is_near.all():
            return choice
        return self.equation.bound(choice, self.solution.choice_at(t, x))

    def _axes(self, t: Tensor, x: Tensor, scaled: Tensor) -> Tensor:
        """Unit vectors (k, n, d): along what the action steers, and at random across that."""
        any_drift = self._drift_under(t, x, self.problem.actions.sample(len(x)).to(x))
        stirred = self.greedy_drift(t, x, scaled).lerp(any_drift, STIR)
        steered = (stirred - self._idle_drift(t, x)).nan_to_num(0, 0, 0)
        moves = (~self.problem.domain.static).to(x)
        vectors = [steered, torch.randn_like(steered) * moves][: int(moves.sum())]
        return torch.linalg.qr(torch.stack(vectors, 2)).Q.permute(2, 0, 1)

    def _reach(self, t: Tensor, x: Tensor, axes: Tensor) -> Tensor:
        """Half the length of a difference of e.

        It is short in a boundary layer. It is long on a ridge that the policy flees on both sides,
        for paths part company there, and a short difference between them is mostly noise. Where
        ridges are common, paths from other points meet them too.
        """
        domain = self.problem.domain
        ends = x + 2 * RIDGE_REACH * self.units(x) * torch.cat([axes, -axes])
        points = t.repeat(len(ends)), domain.clip(ends.flatten(0, 1))
        ahead, behind = self.sign * self.drift(*points, self.greedy(*points)).view(2, *axes.shape)
        parting = dot(ahead - behind, axes) / (ahead.norm(dim=2) + behind.norm(dim=2) + 1e-30)
        ridge = parting.amax(0).clamp(min=0)
        reach = (RIDGE_REACH * ridge.maximum(ridge.mean())).clamp(min=REACH)
        return reach.minimum(domain.walls(x).amin(1) / WALL_CLEARANCE).clamp(min=LEAST_REACH)

    def _neighbours(self, t: Tensor, x: Tensor, reach: Tensor) -> Tensor:
        """The matrix that averages over points which a difference cannot tell apart.

        Those are common along a switch.
        """
        coordinates = self.problem.domain.chart.to_unit(x).double()
        reach = reach[:, None]
        is_near = torch.cdist(coordinates, coordinates) <= reach
        is_near &= (t - t[:, None]).abs() <= reach * (self.problem.horizon - t)[:, None]
        return is_near.to(x) / is_near.sum(1, keepdim=True)


def widest_minimum(
    actions: ActionSet,
    hamiltonian_from: Callable[[Choice], Hamiltonian],
    greedy: Choice,
    bounded: Callable[[Choice], Choice],
) -> tuple[Choice, Tensor]:
    """H's minimum from many random starts and the special actions, and what it saves over greed.

    `hamiltonian_from` gives H with those starts, and `bounded` cuts short a choice that ran away.
    """
    if isinstance(actions, Finite):
        return greedy, torch.zeros_like(greedy.primal[:, 0])
    hamiltonian = hamiltonian_from(actions.lift(actions.sample(OTHER_ACTIONS)))
    special = special_actions(actions)
    some = special[torch.randperm(len(special))[:SPECIAL_ACTIONS]]
    hamiltonian = replace(hamiltonian, special_actions=some.tolist())
    other = bounded(minimise(hamiltonian, len(greedy.primal), greedy, EXACT_STEP))
    saving = hamiltonian(greedy) - hamiltonian(other)
    return other.where(saving > 0, greedy), saving.clamp(min=0)
