"""A Z network that is the whole policy, and so may call none of the problem's functions."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from mdtorch.actions import Finite
from mdtorch.actions.base import Choice
from mdtorch.control.mirror import LONGEST_STEP
from mdtorch.domains import LevelSet
from mdtorch.problem import Problem
from mdtorch.solvers.neural import parallel
from mdtorch.solvers.neural.soap import Soap

DEPTH, DESCENTS, ROWS, RATE = 3, 16, 384, 1e-2
FINEST = 2e-3  # of the horizon or of a wall's value: the thinnest layer that has features
GAIN, LEAK, SPREAD = 4.0, 0.01, 2.0
KNEE = 3.0  # beyond which an aim grows exponentially with the output
LARGEST_DUAL = 1e5  # in inverse radii. One that is larger changes no action that matters


class PolicyNetwork(nn.Module):
    """Its layers give an aim y, and Z solves Z + k ∇ψ*(Z) = y.

    Z itself is infinite wherever a constraint binds, which no network can fit. With a large k
    the aim is the action where that is free, and lies beyond the set where it is not, so it is
    smooth. `firmness` is k in the set's own units; with none, the aim is Z.
    """

    def __init__(self, problem: Problem, width: int, firmness: float) -> None:
        super().__init__()
        self.problem, self.mirror_map = problem, problem.actions
        actions, dim = problem.actions, problem.domain.dim
        low, high = actions.bounding_box()
        finite = isinstance(actions, Finite)
        # A utility's action runs over decades, and there Z is its logarithm.
        loose = torch.tensor(False) if finite else (high - low).isinf() & problem.steep
        self.gain = torch.where(loose, 1, firmness or 1.0) * actions.relief / actions.radii
        self.stiffness = self.gain / actions.radii * ~loose * bool(firmness and not finite)
        self.offset = 0 * self.gain if finite else self.stiffness * sum(actions.window()) / 2
        self.reach = max(2.0, LARGEST_DUAL / (firmness or 1.0)) / ~loose

        sizes = [self.features(*problem.examples()[:2]).shape[1], *[width] * DEPTH]
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.last, self.feedback = nn.Linear(width, actions.size + 1), nn.Linear(dim, actions.size)
        for weights in (*self.last.parameters(), *self.feedback.parameters()):
            nn.init.zeros_(weights)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        problem, domain = self.problem, self.problem.domain
        unit, depths = domain.chart.to_unit(x), []
        if not problem.stationary:
            depths.append(1 - t[:, None] / problem.horizon)
        if domain.has_walls and not isinstance(domain, LevelSet):
            depths.append(domain.walls(x))
        blocks = [unit]
        if periodic := list(domain.periodic_axes):
            angles = math.pi * unit[:, periodic]
            blocks = [unit * (~domain.periodic).to(x), angles.sin(), angles.cos()]
        if depths:
            depth = torch.cat(depths, 1).abs()
            blocks += [depth - 0.5, FINEST**0.5 / (depth + FINEST).sqrt()]
        return torch.cat(blocks, 1)

    def forward(self, features: Tensor) -> Choice:
        aim = self._output(features.float()).to(features)
        y = torch.addcmul(self.offset.to(aim), aim, self.gain.to(aim))
        if not self.stiffness.any():
            return self.mirror_map.choose(y)
        return self.mirror_map.resolve(y, self.stiffness.to(y).expand_as(y))

    @torch.enable_grad()
    def learn(self, features: Tensor, target: Choice, fitter: Soap, progress: float) -> float:
        """Some steps towards the aims that give `target`. Returns the distance before them."""
        gain, stiffness, offset = (part.to(features) for part in (self.gain, self.stiffness, self.offset))
        beyond = target.dual.to(features) / gain
        beyond = beyond / (beyond.abs() / self.reach.to(gain)).amax(1, keepdim=True).clamp(min=1)
        aim = beyond + (stiffness * target.primal.to(features) - offset) / gain
        wanted, losses = aim, []
        for rows in torch.randint(len(features), (DESCENTS, ROWS)):
            output = self._output(features[rows])
            loss = (output.asinh() - wanted[rows].asinh()).square().mean()
            actions = self.mirror_map
            aimed = (offset + gain * output) / stiffness
            miss = (actions.project(aimed) - target.primal[rows]) / actions.radii.to(gain)
            losses.append(miss.square().mean() + LEAK * loss)
            fitter.descend(losses[-1], RATE * ((1 - progress) ** 2 + 1e-3))
        return float(parallel.gather(losses[0].detach()[None]).mean().sqrt())

    def _output(self, features: Tensor) -> Tensor:
        """With a linear feedback of varying gain, which layers would need a unit an axis for."""
        hidden = features * SPREAD
        for layer in self.hidden:
            hidden = nn.functional.silu(layer(hidden))
        gain, rest = self.last(hidden).split([1, self.mirror_map.size], 1)
        state = features[:, : self.feedback.in_features]
        return torch.addcmul(rest, self.feedback(state), (GAIN * gain.tanh()).exp())


def firmness_for(problem: Problem) -> float:
    """The range of the running cost over τ, at which the aim is as smooth as ∇V is."""
    if not problem.tau:
        return LONGEST_STEP
    t, x, a = problem.examples()
    costs = problem.running_cost(t, x, a) - problem.running_cost(t, x, a.roll(1, 0))
    return min(max(4 * float(costs.std()) / problem.tau, 1.0), LONGEST_STEP)
