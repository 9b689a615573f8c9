"""The minimum of H under a state constraint, by a search for its Lagrange multiplier."""

from collections.abc import Callable

import torch
from torch import Tensor

# The multiplier is sought in its logarithm, within so many of the typical one's. Each round tries
# so many values at once, and keeps the interval in which the constraint begins to hold.
REACH = 30.0
VALUES = 16
ROUNDS = 3

# From the multiplier's logarithms (n, k) to the actions (n, k, p) and their violations (n, k).
Response = Callable[[Tensor], tuple[Tensor, Tensor]]


def on_the_limit(respond: Response, a: Tensor, violation: Tensor) -> Tensor:
    """The action at the least multiplier that keeps the constraint.

    `a` is the action without a multiplier, and has this `violation`. The result lies between the
    two ends of the last interval, so it is on the limit even where the action switches there.
    """
    first = torch.full_like(violation, -REACH)[:, None]
    width = 2 * REACH
    breaking = torch.cat([a, violation[:, None]], 1)[:, None]
    shares = torch.arange(1, VALUES + 1).to(a) / VALUES
    for _ in range(ROUNDS):
        actions, violations = respond(first + width * shares)
        tried = torch.cat([breaking, torch.cat([actions, violations[..., None]], 2)], 1)
        count = (violations[:, :-1] > 0).to(a).sum(1, keepdim=True)
        index = count.long()[..., None].expand(-1, -1, tried.shape[2])
        breaking = tried.gather(1, index)
        keeping = tried.gather(1, index + 1)
        width = width / VALUES
        first = first + width * count

    above = breaking[:, 0, -1:]
    below = keeping[:, 0, -1:]
    share = torch.where(below < 0, below / (below - above), 0)
    return keeping[:, 0, :-1] + share * (breaking - keeping)[:, 0, :-1]
