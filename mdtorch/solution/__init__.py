"""What every solver returns, the verdict on it, and its file format."""

from mdtorch.solution.base import Solution
from mdtorch.solution.verdict import Verdict

__all__ = ["Solution", "Verdict"]
