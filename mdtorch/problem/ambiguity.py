"""Refuses a problem that could only be solved as something other than what its user meant.

A solver asks this, and `Problem` does not, since a stored run has to open whatever its problem is.
"""

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.actions.pair import Pair
from mdtorch.domains.chart import Faces
from mdtorch.errors import InputError
from mdtorch.problem import fingerprint
from mdtorch.problem.definition import Problem
from mdtorch.problem.jumps import Chain, CheckedJump
from mdtorch.support import seeded

DIAGONAL_ROUNDING = 2e-3  # of a row's sum, for rates that were typed with three digits
STATES, ACTIONS, SIZE_NODES = 64, 16, 24  # at which a jump is tried
REPLIES = 6  # of an adversary to each of those actions
RARE = 1e-4  # the chance of crossing that counts as none
AVOIDED = 0.02  # of the highest rate of crossing: what the best action may leave


@torch.no_grad()
def require_unambiguous(problem: Problem) -> None:
    if problem.stationary:
        _require_no_time(problem)
    for name, chain in problem.chains.items():
        _require_generator(name, chain)
    for jump in [*problem.jumps, *problem.events.jumps]:
        jump.require_integrable(problem)


def _require_no_time(problem: Problem) -> None:
    probes = fingerprint.probes_for(problem)
    later = probes._replace(t=torch.logspace(-3, 6, len(probes.t), dtype=torch.float64))
    try:
        timed = fingerprint.changed(*(fingerprint.answers(problem, at) for at in (later, probes)))
    except (IndexError, RuntimeError):  # it reads a table that ends
        timed = ["a function"]
    if timed:
        raise InputError(
            f"horizon: there is none, so t stays at 0, and yet {timed[0]} changes with t. Give a "
            "finite horizon, or make the time a coordinate of the state, with a drift of 1. For "
            "exp(-ρt), give the discount ρ"
        )


def _require_generator(name: str, chain: Chain) -> None:
    leaving = chain.rates.sum(1)
    balanced = (chain.diagonal + leaving).abs() <= DIAGONAL_ROUNDING * leaving
    if chain.diagonal.any() and not balanced.all():
        row = int((~balanced).nonzero()[0])
        raise InputError(
            f"{name}.rates: expected a diagonal of zeros, or one that is minus each row's sum; got "
            f"{chain.diagonal[row]:g} where the rest add up to {leaving[row]:g}. Row i holds the "
            "rates from the i-th value, so transpose a generator whose columns add up to 0. For "
            "the probabilities P of a period dt, give (P - I) / dt"
        )


@torch.no_grad()
@seeded(0)
def require_no_free_claims(problem: Problem) -> None:
    """Refuse a jump that no action can stop, if a constraint in the truncated domain would.

    One that pays its user is no claim: like a sale from an empty store, it just does not happen.
    """
    jumps = [*problem.jumps, *problem.events.jumps]
    for faces in (problem.domain.constraints, problem.pushed_faces):
        for jump in jumps if len(faces.axes) else ():
            t, x = _beside(problem, faces)
            t = problem.events.times_of(jump.name, t)
            crossing, chance = _claims_across(problem, jump, faces, t, x)
            unavoidable = crossing.amin(0) > AVOIDED * crossing.amax(0)
            if (free := unavoidable & (chance.amin(0) > RARE)).any():
                raise InputError(
                    f"{jump.name}: from x = {x[free][0].numpy().round(4)} it may cross a "
                    "constraining side whatever the action is, and would then be free. Say what "
                    "happens there: make that side 'exit', or clamp `to` and charge the shortfall "
                    "in the lump, or let the rate be 0"
                )


def _beside(problem: Problem, faces: Faces) -> tuple[Tensor, Tensor]:
    """Times and states, half of them on the edge of the truncated domain next to a face."""
    t, x = (part[:STATES].clone() for part in problem.examples()[:2])
    chart = problem.domain.chart
    x[::2] = faces.beside(x[::2])[0].clamp(chart.low, chart.high)
    return t, x


def _claims_across(
    problem: Problem, jump: CheckedJump, faces: Faces, t: Tensor, x: Tensor
) -> tuple[Tensor, ...]:
    """The rate and the chance (actions, states) of crossing a face with a lump that is no gain."""
    z, weights = x.new_zeros(1), x.new_ones(1)
    if jump.size:
        z, weights = (one[0] for one in jump.size.rule(1, SIZE_NODES, sampled=False))

    def under(action: Tensor) -> Tensor:
        at = t, x, action.expand(len(x), -1)
        each = *(part.repeat_interleave(len(z), 0) for part in at), torch.cat([z] * len(x))
        crosses = (faces.depths(jump.to(*each)) < 0).any(1) & (jump.cost(*each) >= 0)
        chance = crosses.view(len(x), -1).double() @ weights
        return torch.stack([chance * jump.rate(*at), chance])

    if not isinstance(pair := problem.actions, Pair):
        return torch.stack(list(map(under, _extreme_actions(pair)))).unbind(1)
    # What only an adversary could prevent is not prevented.
    own, opposed = map(_extreme_actions, pair.players)
    tables = [[under(torch.cat([a, w])) for w in opposed[-REPLIES:]] for a in own]
    return torch.stack([torch.stack(row).amax(0) for row in tables]).unbind(1)


def _extreme_actions(actions: ActionSet) -> Tensor:
    """Some actions, with the corners of their box, where a jump is likeliest to be stopped."""
    if isinstance(actions, Finite):
        return actions.points[torch.randperm(actions.size)[: 16 * ACTIONS]]
    (low, high), (least, most) = actions.typical_box(), actions.bounding_box()
    far = 100 * (high - low)
    low, high = least.maximum(low - far), most.minimum(high + far)
    corners = torch.where(torch.rand(ACTIONS, actions.dim) < 0.5, low, high)
    ends = torch.cat([corners, torch.stack([low, high, 0 * low])])
    return torch.cat([actions.sample(ACTIONS), actions.confine(ends)])
