"""The policy that is greedy for V + e, which is the policy's true cost.

A policy is optimal if it is that one. Drifts and gradients are in the chart's local units.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation import Hamiltonian, minimise
from mdtorch.equation.hjb import REACH as LONGEST_MOVE
from mdtorch.equation.mirror_step import EXACT_STEP
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.points import Estimate, standard_error, typical_at_least
from mdtorch.preparation.regularity import special_actions
from mdtorch.support import directions, dot

NUDGE = 0.05  # a relative change in ∇V that is small, yet often moves a policy that jumps
FAINT = 0.02  # of the most that an axis is steered: one that is steered less counts for less
REACH, RIDGE_REACH = 0.003, 0.06
OTHER_ACTIONS, SPECIAL_ACTIONS = 256, 8


class Correction(NamedTuple):
    """Two independent samples (2, k, n, d) of k parts of ∇e, and the reach of their differences.

    One lies along what the action steers. The other is in a random direction, for all the rest.
    """

    halves: Tensor
    reach: Tensor

    def parts(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each part, and its square without its noise, which may come out negative."""
        counts = 1, self.halves.shape[-1] - 1
        for first, second, count in zip(*self.halves, counts, strict=False):
            yield (first + second) * (count / 2), count * dot(first, second)


class Improvement:
    def __init__(self, defect: Defect) -> None:
        self.defect, self.solution, self.problem = defect, defect.solution, defect.problem
        self.equation = defect.equation
        t, x, a = self.problem.examples()
        # Otherwise ∇V has no say in the action, and so neither has its error.
        self.steers = not torch.equal(
            self.problem.drift(t, x, a), self.problem.drift(t, x, a.roll(1, 0))
        )
        self.units = self.problem.domain.chart.units

    def hamiltonian(self, t: Tensor, x: Tensor, gradient: Tensor, *starts: Choice) -> Hamiltonian:
        """For any ∇V, but with V's own value and Hessian."""
        v = self.equation.derivatives(self.solution, t, x, gradient)
        return self.equation.hamiltonian(t, x, v, *starts)

    def greedy(self, t: Tensor, x: Tensor) -> Choice:
        """The policy that is greedy for V itself."""
        return self._best(t, x, self.solution._gradient_at(t, x))

    def action_error(self, t: Tensor, x: Tensor, repeats: int = 4) -> Estimate:
        """The mean distance from the policy's drift to the improved one, over what that steers.

        Each axis counts by how much it is steered, so that a small part's error is not drowned.
        """
        if not self.steers:
            return Estimate()
        problem, (own, gradient) = self.problem, self.solution.choice_and_gradient_at(t, x)
        best = self.drift(t, x, self.search_widely(t, x, gradient)[0])
        steered = best - self._idle_drift(t, x)
        usual = steered.abs().mean(0)
        scale = (usual.max() + 1e-300) / (usual.maximum(FAINT * usual.max()) + 1e-300)

        gradient = gradient * self.units(x)
        miss, nudge = ((self.drift(t, x, own) - best) * scale).norm(dim=1), self.nudge(gradient)
        for part, square in self.correction(t, x, gradient, repeats).parts():
            length = square.abs().sqrt()
            turn = self.turn(t, x, gradient, part, length.maximum(nudge))
            miss += square.sign() * length * (turn * scale).norm(dim=1)

        steering = (steered * scale).norm(dim=1)
        # Where V is flat any action will do, and a drift that never moves the state is no error.
        steepness = gradient.norm(dim=1)
        miss *= (10 * steepness / (steepness.median() + 1e-30)).clamp(max=1)
        duration = self.equation.typical_time if problem.stationary else problem.horizon
        miss /= steering.mean() + 1e-3 / duration
        return Estimate.positive(float(miss.mean()), standard_error(miss))

    def search_widely(self, t: Tensor, x: Tensor, gradient: Tensor) -> tuple[Choice, Tensor]:
        """The best of many random starts and the special actions, and what it saves over greed."""
        actions, greedy = self.problem.actions, self._best(t, x, gradient)
        if isinstance(actions, Finite):
            return greedy, torch.zeros_like(t)
        hamiltonian = self.hamiltonian(t, x, gradient, actions.lift(actions.sample(OTHER_ACTIONS)))
        special = special_actions(actions)
        some = special[torch.randperm(len(special))[:SPECIAL_ACTIONS]]
        hamiltonian = replace(hamiltonian, special_actions=some.tolist())
        other = self._bounded(t, x, minimise(hamiltonian, len(x), greedy, EXACT_STEP))
        saving = hamiltonian(greedy) - hamiltonian(other)
        return other.where(saving > 0, greedy), saving.clamp(min=0)

    def correction(self, t: Tensor, x: Tensor, gradient: Tensor, repeats: int) -> Correction:
        any_drift = self.problem.drift(t, x, self.problem.actions.sample(len(x)).to(x))
        steered = self.drift_at(t, x, gradient).lerp(any_drift / self.units(x), 1e-3)
        first = (steered - self._idle_drift(t, x)).nan_to_num(0, 0, 0)
        free = (~self.problem.domain.static).to(x)
        axes = torch.stack([first, torch.randn_like(first) * free][: int(free.sum())], 2)
        axes = torch.linalg.qr(axes)[0].permute(2, 0, 1)
        reach = self._reach(t, x, axes)
        parts = self.defect.gradients(t, x, axes, reach, repeats)
        halves = parts.view(2, -1, *parts.shape[1:], 1).mean(1) * axes
        return Correction(self._neighbours(t, x, reach) @ halves, reach)

    def turn(self, t: Tensor, x: Tensor, gradient: Tensor, along: Tensor, length: Tensor) -> Tensor:
        """How fast the greedy drift falls as ∇V is tilted by `length`."""
        tilt = along * (length / along.norm(dim=1).maximum(1e-12 * length))[:, None]
        fall = self.drift_at(t, x, gradient) - self.drift_at(t, x, gradient + tilt)
        return fall / length[:, None]

    def sensitivity(self, t: Tensor, x: Tensor, gradient: Tensor, nudge: Tensor) -> Tensor:
        """How fast the drift turns with ∇V. The long probes find switches that are near."""
        sizes = nudge * nudge.new_tensor([1, 8, -1, -8])[:, None]
        tilted = (gradient + sizes[..., None] * directions(*gradient.shape)).flatten(0, 1)
        drifts = self.drift_at(t.repeat(4).float(), x.repeat(4, 1).float(), tilted.float())
        one, other = drifts.view(2, 2, *x.shape)
        return ((one - other).norm(dim=2) / sizes[:2]).sum(0)

    def drift(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        return self.equation.drift(t, x, choice) / self.units(x)

    def drift_at(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        """The greedy drift if ∇V were `gradient`."""
        return self.drift(t, x, self._best(t, x, gradient / self.units(x)))

    @staticmethod
    def nudge(gradient: Tensor) -> Tensor:
        return NUDGE * typical_at_least(gradient.norm(dim=1)) + 1e-20

    def _idle_drift(self, t: Tensor, x: Tensor) -> Tensor:
        low, high = self.problem.actions.bounding_box()
        idle = torch.zeros_like(low).clamp(low, high).repeat(len(x), 1).to(x)
        return self.problem.drift(t, x, idle).nan_to_num() / self.units(x)

    def _best(self, t: Tensor, x: Tensor, gradient: Tensor) -> Choice:
        found = minimise(self.hamiltonian(t, x, gradient), len(x), length=EXACT_STEP)
        return self._bounded(t, x, found)

    def _bounded(self, t: Tensor, x: Tensor, found: Choice) -> Choice:
        """An H without a minimum shows what a long step would gain, and not an infinite one."""
        reach = LONGEST_MOVE * self.problem.actions.radii
        if not self.equation.may_run_away or (found.primal.abs() < reach).all():
            return found
        return self.equation.bound(found, self.solution.choice_at(t, x))

    def _reach(self, t: Tensor, x: Tensor, axes: Tensor) -> Tensor:
        """Half the length of a difference of e.

        It is short in a boundary layer. It is long on a ridge that the policy flees on both sides,
        for paths part company there, and a short difference between them is mostly noise. Where
        ridges are common, paths from other points meet them too.
        """
        domain = self.problem.domain
        ends = x + 2 * RIDGE_REACH * self.units(x) * torch.cat([axes, -axes])
        points = t.repeat(len(ends)), domain.clip(ends.flatten(0, 1))
        ahead, behind = self.drift(*points, self.greedy(*points)).view(2, *axes.shape)
        parting = dot(ahead - behind, axes) / (ahead.norm(dim=2) + behind.norm(dim=2) + 1e-30)
        ridge = parting.amax(0).clamp(min=0)
        reach = (RIDGE_REACH * ridge.maximum(ridge.mean())).clamp(min=REACH)
        return reach.minimum(domain.walls(x).amin(1) / 8).clamp(min=1e-5)

    def _neighbours(self, t: Tensor, x: Tensor, reach: Tensor) -> Tensor:
        """Averages over points that a difference cannot tell apart, as is common along a switch."""
        unit, reach = self.problem.domain.chart.to_unit(x).double(), reach[:, None]
        near = torch.cdist(unit, unit) <= reach
        near &= (t - t[:, None]).abs() <= reach * (self.problem.horizon - t)[:, None]
        return near.to(x) / near.sum(1, keepdim=True)
