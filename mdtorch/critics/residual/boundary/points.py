"""What the boundary conditions share."""

import torch
from torch import Tensor

from mdtorch.support import parallel

SHARE = 0.1  # A condition gets so many points for each of a batch's.
FEWEST = 16
SLOPE_LENGTH = 0.1  # In radii: the length over which a slope is set against a miss in V.


def some_rows(*columns: Tensor) -> list[Tensor]:
    """A random few rows of a batch, which are the same in every process."""
    whole = [parallel.gather(column) for column in columns]
    n = len(whole[0])
    chosen = torch.randint(n, (max(FEWEST, int(SHARE * n)),))
    return [column[chosen] for column in whole]
