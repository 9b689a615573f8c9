"""The improvement of a coarse scheme's policy, by a search that needs no scale or derivative."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.support import uniform

LADDER = (0.03, 0.15, 0.6, 2.5)  # The moves that are tried, in an action's own size.
# The most that a round tries, of an action's coordinates and of finite actions.
MOST_COORDINATES = 12
MOST_POINTS = 32
FAR = 0.1  # A move, in the action's own size.

Best = Callable[[Tensor], Tensor]  # From trial actions (n, k, p) to the best of them, (n, p).


def search(actions: ActionSet, a: Tensor, best_of: Best) -> tuple[Tensor, float]:
    """Better actions, one coordinate at a time, and the share of them that moved far.

    No move is more than a few times the action's size, so a poor V cannot send it to infinity.
    """
    n = len(a)
    if isinstance(actions, Finite):
        others = actions.sample(min(actions.size, MOST_POINTS)).expand(n, -1, -1)
        best = best_of(torch.cat([a[:, None], others], 1)) if actions.size > 1 else a
        return best, float(((best - a).abs() > FAR * a.abs()).any(1).double().mean())

    moved_far = torch.zeros(n, dtype=torch.bool)
    for k in torch.randperm(actions.dim)[:MOST_COORDINATES].tolist():
        own = actions.room(a)[:, k, None].abs().minimum(a[:, k, None].abs())
        # Moves of any length find an action's scale, and the other minima of H.
        decades = torch.cat([3 + 6 * uniform(n, 1), 3 * uniform(n, 1), 0 * own], 1)
        moves = torch.cat([own * own.new_tensor(LADDER), 2 * actions.radii[k] * 0.1**decades], 1)
        tried = a[:, None].repeat(1, 1 + 2 * moves.shape[1], 1)
        tried[:, 1:, k] += torch.cat([moves, -moves], 1)
        best = best_of(actions.confine(tried.flatten(0, 1)).view_as(tried))
        moved_far |= (best - a)[:, k].abs() > FAR * own[:, 0] + 1e-12 * actions.radii[k]
        a = best
    return a, float(moved_far.double().mean())
