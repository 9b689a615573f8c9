"""The random numbers of a walk. Each step draws for all of its paths, running or not."""

from typing import NamedTuple

import torch
from torch import Tensor


class Randomness(NamedTuple):
    """How a walk of `n` paths draws. The other fields are the arguments of `walk`."""

    n: int
    copies: int
    antithetic: bool
    realised: bool
    every_jump: bool

    @property
    def streams(self) -> int:
        """The number of paths whose noises are independent."""
        return self.n // self.copies


class Draws(NamedTuple):
    """The randomness of one step of the `rows`, which joins times of these `lengths`."""

    walk: Randomness
    rows: Tensor
    lengths: Tensor

    @property
    def streams(self) -> Tensor:
        """A number for each path. Those with the same one get the same noise."""
        return self.rows % self.walk.streams

    def normal(self, noises: int) -> Tensor:
        """Standard normal noise, which is the sum of that of the joined steps."""
        shape = self.walk.streams, noises
        each = torch.stack([torch.randn(shape).to(self.lengths) for _ in self.lengths])
        shares = (self.lengths / self.lengths.sum(0)).nan_to_num().sqrt()
        if self.walk.antithetic:
            shares = torch.where(self.rows < self.walk.streams, -shares, shares)
        return (shares[..., None] * each[:, self.streams]).sum(0)

    def uniform(self) -> Tensor:
        """A number in [0, 1) for each path."""
        return torch.rand(self.walk.streams).to(self.lengths)[self.streams]

    def happens(self, chance: Tensor) -> Tensor:
        return self.uniform() < chance
