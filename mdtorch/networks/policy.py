"""A Z network that is the whole policy, and so may call none of the problem's functions."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from mdtorch.actions import Choice, Finite
from mdtorch.domains import LevelSet
from mdtorch.equation import LONGEST_STEP, Equation
from mdtorch.errors import InputError
from mdtorch.optimisers.soap import Soap
from mdtorch.problem import Problem
from mdtorch.support import parallel

DEPTH, DESCENTS, ROWS, RATE = 3, 26, 384, 1e-2
FINEST = 2e-3  # of the horizon or of a wall's value: the thinnest layer that has features
LOG_GAIN = 4.0  # the range of the feedback's gain
LEAK = 1e-3  # the weight of an aim's miss, beside that of the action that it gives
KNEE = 3.0  # beyond which a soft aim grows exponentially with the output


def plain_features(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """Inputs that need none of the problem's functions."""
    domain = problem.domain
    unit, depths = domain.chart.to_unit(x), []
    if not problem.stationary:
        depths.append(1 - t[:, None] / problem.horizon)
    if domain.absorbs and not isinstance(domain, LevelSet):
        depths.append(domain.walls(x))
    blocks = [unit]
    if periodic := list(domain.periodic_axes):
        angles = math.pi * unit[:, periodic]
        blocks = [unit * (~domain.periodic).to(x), angles.sin(), angles.cos()]
    if depths:
        depth = torch.cat(depths, 1).abs()
        blocks += [depth - 0.5, FINEST**0.5 / (depth + FINEST).sqrt()]
    return torch.cat(blocks, 1)


class PolicyNetwork(nn.Module):
    """Its layers give an aim y, and Z solves Z + k ∇ψ*(Z) = y.

    Z itself is infinite wherever a constraint binds, which no network can fit. With a large k
    the aim is the action where that is free, and lies beyond the set where it is not, so it is
    smooth. `firmness` is k in the set's own units.
    """

    def __init__(self, equation: Equation, inputs: int, width: int, firmness: float) -> None:
        super().__init__()
        self.mirror_map = actions = equation.problem.actions
        dim = equation.problem.domain.dim
        self.gain = firmness * actions.potential_scale / actions.radii
        self.stiffness = self.offset = 0 * self.gain
        if not isinstance(actions, Finite):
            # A utility's action runs over decades, and there Z is its logarithm.
            loose = torch.sub(*actions.bounding_box()).isinf() & equation.traits.ill_conditioned
            self.gain = torch.where(loose, actions.potential_scale / actions.radii, self.gain)
            self.stiffness = self.gain / actions.radii * ~loose
            self.offset = self.stiffness * torch.add(*actions.typical_box()) / 2
        self.implicit = bool(self.stiffness.any())
        self.firm = firmness == LONGEST_STEP and bool(self.stiffness.all())

        sizes = [inputs, *[width] * DEPTH]
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.last, self.feedback = nn.Linear(width, actions.size + 1), nn.Linear(dim, actions.size)
        for weights in (*self.last.parameters(), *self.feedback.parameters()):
            nn.init.zeros_(weights)

    def forward(self, features: Tensor) -> Choice:
        y = self._aim(self._output(features.float()).to(features))
        if not self.implicit:
            return self.mirror_map.choose(y)
        return self.mirror_map.resolve(y, self.stiffness.to(y).expand_as(y))

    @torch.enable_grad()
    def learn(self, features: Tensor, target: Choice, fitter: Soap, progress: float) -> float:
        """Some steps towards `target`. Returns the distance before them."""
        dual, primal = (part.to(features) for part in target)
        gain, stiffness = self.gain.to(features), self.stiffness.to(features)
        beyond = dual / gain
        if self.firm:  # how far beyond the set no longer matters
            beyond = beyond / (beyond.abs().amax(1, keepdim=True) / 2).clamp(min=1)
        wanted = (beyond + (stiffness * primal - self.offset.to(gain)) / gain).nan_to_num(0, 0, 0)
        losses = []
        for rows in torch.randint(len(features), (DESCENTS, ROWS)):
            losses.append(self._loss(self._output(features[rows]), wanted[rows], primal[rows]))
            fitter.descend(losses[-1], RATE * ((1 - progress) ** 2 + 1e-3))
        return float(parallel.gather(losses[0].detach()[None]).mean().sqrt())

    def _aim(self, output: Tensor) -> Tensor:
        unit = output if self.firm else KNEE * (output / KNEE).clamp(-20.0, 20.0).sinh()
        return torch.addcmul(self.offset.to(unit), unit, self.gain.to(unit))

    def _loss(self, output: Tensor, wanted: Tensor, action: Tensor) -> Tensor:
        """A firm layer is all but a projection, and a miss that it takes away counts for little."""
        actions = self.mirror_map
        if not self.firm:
            return (output - KNEE * (wanted / KNEE).asinh()).square().mean()
        before = (output.asinh() - wanted.asinh()).square().mean()
        try:
            reached = actions.project(self._aim(output) / self.stiffness.to(output))
        except InputError:  # not every set can
            return before
        return ((reached - action) / actions.radii.to(action)).square().mean() + LEAK * before

    def _output(self, features: Tensor) -> Tensor:
        """With a linear feedback of varying gain, which layers would need a unit an axis for."""
        hidden = 2 * features
        for layer in self.hidden:
            hidden = nn.functional.silu(layer(hidden))
        gain, rest = self.last(hidden).split([1, self.mirror_map.size], 1)
        state = features[:, : self.feedback.in_features]
        return torch.addcmul(rest, self.feedback(state), (LOG_GAIN * gain.tanh()).exp())


def firmness_for(equation: Equation) -> float:
    """The range of the running cost over τ, at which the aim is as smooth as ∇V is."""
    if not (tau := equation.problem.tau):
        return LONGEST_STEP
    return min(max(4 * equation.traits.action_cost / tau, 1.0), LONGEST_STEP)
