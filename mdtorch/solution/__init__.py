"""What every solver returns, and its file format."""

from mdtorch.solution.base import Solution

__all__ = ["Solution"]
