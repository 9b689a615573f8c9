"""Where the grid ends along an axis that the domain leaves open, and the data that it has there."""

from typing import NamedTuple

from mdtorch.preparation.guess import Guess


class ArtificialBoundary(NamedTuple):
    """It stands at `margin` times the truncated domain, and ∇V across it is the `guess`'s."""

    margin: float = 1.0
    guess: Guess | None = None
