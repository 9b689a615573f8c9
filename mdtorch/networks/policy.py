"""A Z network that is the whole policy, and so may call none of the problem's functions."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from mdtorch.actions import Choice, Finite
from mdtorch.domains import LevelSet
from mdtorch.equation import LONGEST_STEP, Equation
from mdtorch.errors import InputError
from mdtorch.optimisers import Soap
from mdtorch.problem import Problem
from mdtorch.support import parallel

DEPTH = 3
# An iteration takes at least so many steps, on so many points. The rate falls to a thousandth.
DESCENTS = 26
POINTS = 384
LEARNING_RATE = 1e-2
LAST_SHARE = 1e-3
FINEST = 2e-3  # Of the horizon or of a wall's value: the thinnest layer that has features.
LOG_GAIN = 4.0  # The range of the logarithm of the feedback's gain.
AIM_WEIGHT = 1e-3  # Of a miss in the aim, beside one in the action that the aim gives.
KNEE = 3.0  # Beyond this a soft aim grows exponentially with the output.
LARGEST_EXPONENT = 20.0  # This keeps that growth within float32.


def plain_features(problem: Problem, t: Tensor, x: Tensor) -> Tensor:
    """Inputs that need none of the problem's functions: the state, and its depth in any layer."""
    domain = problem.domain
    coordinates = domain.chart.to_unit(x)
    blocks = [coordinates]
    if periodic := list(domain.periodic_axes):
        angles = math.pi * coordinates[:, periodic]
        blocks = [coordinates * (~domain.periodic).to(x), angles.sin(), angles.cos()]

    depths = []
    if not problem.stationary:
        depths.append(1 - t[:, None] / problem.horizon)
    if domain.absorbs and not isinstance(domain, LevelSet):
        depths.append(domain.walls(x))
    if depths:
        depth = torch.cat(depths, 1).abs()
        blocks += [depth - 0.5, FINEST**0.5 / (depth + FINEST).sqrt()]
    return torch.cat(blocks, 1)


class PolicyNetwork(nn.Module):
    """Its layers give an aim y, and Z solves Z + k ∇ψ*(Z) = y.

    Z itself is infinite wherever a constraint binds, which no network can fit. With a large k
    the aim is the action where that is free, and lies beyond the set where it is not, so it is
    smooth. `stiffness` is k in the set's own units.
    """

    def __init__(self, equation: Equation, inputs: int, width: int, stiffness: float) -> None:
        super().__init__()
        actions = equation.problem.actions
        self.mirror_map = actions
        self.gain = stiffness * actions.potential_scale / actions.radii
        self.stiffness = 0 * self.gain
        self.offset = 0 * self.gain
        if not isinstance(actions, Finite):
            # A utility's action runs over decades, and there the aim is Z, which is its logarithm.
            is_unbounded = torch.sub(*actions.bounding_box()).isinf()
            is_logarithmic = is_unbounded & equation.traits.ill_conditioned
            plain_gain = actions.potential_scale / actions.radii
            self.gain = torch.where(is_logarithmic, plain_gain, self.gain)
            self.stiffness = self.gain / actions.radii * ~is_logarithmic
            self.offset = self.stiffness * torch.add(*actions.typical_box()) / 2
        self.resolves = bool(self.stiffness.any())
        self.projects = stiffness == LONGEST_STEP and bool(self.stiffness.all())

        sizes = [inputs, *[width] * DEPTH]
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.last = nn.Linear(width, actions.size + 1)
        self.feedback = nn.Linear(equation.problem.domain.dim, actions.size)
        for weights in (*self.last.parameters(), *self.feedback.parameters()):
            nn.init.zeros_(weights)

    def forward(self, features: Tensor) -> Choice:
        """The choice at each row of features."""
        aim = self._aim(self._output(features.float()).to(features))
        if not self.resolves:
            return self.mirror_map.choose(aim)
        return self.mirror_map.resolve(aim, self.stiffness.to(aim).expand_as(aim))

    @torch.enable_grad()
    def learn(self, features: Tensor, target: Choice, optimiser: Soap, progress: float) -> float:
        """Its distance from `target`, towards which it then takes some steps."""
        target = target.to(features)
        wanted = self._output_for(target)
        learning_rate = LEARNING_RATE * ((1 - progress) ** 2 + LAST_SHARE)
        losses = []
        descents = max(DESCENTS, len(features) // POINTS)
        for rows in torch.randint(len(features), (descents, POINTS)):
            loss = self._loss(self._output(features[rows]), wanted[rows], target.primal[rows])
            optimiser.descend(loss, learning_rate)
            losses.append(loss.detach())
        return float(parallel.gather(losses[0][None]).mean().sqrt())

    def _output_for(self, target: Choice) -> Tensor:
        """The aim that gives this choice, in units of the gain."""
        gain = self.gain.to(target.primal)
        beyond = target.dual / gain
        if self.projects:  # Then it no longer matters how far beyond the set the aim lies.
            beyond = beyond / (beyond.abs().amax(1, keepdim=True) / 2).clamp(min=1)
        within = (self.stiffness.to(gain) * target.primal - self.offset.to(gain)) / gain
        return (beyond + within).nan_to_num(0, 0, 0)

    def _aim(self, output: Tensor) -> Tensor:
        if not self.projects:
            output = KNEE * (output / KNEE).clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT).sinh()
        return torch.addcmul(self.offset.to(output), output, self.gain.to(output))

    def _loss(self, output: Tensor, wanted: Tensor, action: Tensor) -> Tensor:
        """The mean square miss. One that the output layer projects away counts for little."""
        actions = self.mirror_map
        if not self.projects:
            return (output - KNEE * (wanted / KNEE).asinh()).square().mean()
        in_the_aim = (output.asinh() - wanted.asinh()).square().mean()
        try:
            reached = actions.project(self._aim(output) / self.stiffness.to(output))
        except InputError:  # Not every set has a projection.
            return in_the_aim
        in_the_action = ((reached - action) / actions.radii.to(action)).square().mean()
        return in_the_action + AIM_WEIGHT * in_the_aim

    def _output(self, features: Tensor) -> Tensor:
        """The layers' output, plus a linear feedback whose gain they set.

        Without that feedback they would need a unit for each axis.
        """
        hidden = 2 * features
        for layer in self.hidden:
            hidden = nn.functional.silu(layer(hidden))
        gain, rest = self.last(hidden).split([1, self.mirror_map.size], 1)
        state = features[:, : self.feedback.in_features]
        return torch.addcmul(rest, self.feedback(state), (LOG_GAIN * gain.tanh()).exp())


def stiffness_for(equation: Equation) -> float:
    """The range of the running cost over τ, at which the aim is as smooth as ∇V is."""
    if not (tau := equation.problem.tau):
        return LONGEST_STEP
    return min(max(4 * equation.traits.action_cost / tau, 1.0), LONGEST_STEP)
