"""What the two model-free solvers share: each attempt goes on from the last one's checkpoint."""

from abc import abstractmethod
from typing import Any, NamedTuple

from mdtorch.solution import Verdict
from mdtorch.solvers.interface import Attempt, Settings, Solver, efforts_from
from mdtorch.training import Context


class Course(NamedTuple):
    """The efforts that remain, beginning with the one in hand, and the checkpoint to go on from."""

    efforts: list[int]
    checkpoint: dict[str, Any] | None


class ModelFree(Solver[Settings]):
    """A learner, which doubles its experience for as long as it is asked to.

    Attributes:
        planned: the iterations of the usual work.
        is_fixed: whether its user has fixed the budget.
    """

    planned: int
    is_fixed: bool

    @abstractmethod
    def _attempt(self, course: Course, context: Context) -> Attempt:
        """The attempt at the end of the first effort. Its state is the course from there."""

    def _first_attempt(self, context: Context) -> Attempt:
        done = len(context.checkpoint["history"]) if context.checkpoint else 0
        efforts = efforts_from(done, self.planned, is_fixed=self.is_fixed)
        return self._attempt(Course(efforts, context.checkpoint), context)

    def _next_attempt(self, context: Context, last: Attempt, verdict: Verdict) -> Attempt | None:
        _, *efforts = last.state.efforts
        return self._attempt(Course(efforts, last.state.checkpoint), context) if efforts else None
