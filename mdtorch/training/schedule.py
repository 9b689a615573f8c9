"""How far a run has got, by the count of its iterations and by its measured progress."""

from dataclasses import dataclass, replace
from statistics import median

from mdtorch.training.context import Metrics

PAUSES = 1.0, 0.1  # The losses, over the accuracy, at which to see whether that is enough.
STEADY = 5  # The iterations for which a loss has to stay below a tolerance, since it is noisy.
# A loss has stalled if its median over a window is above this share of that over the last one.
WINDOW = 8
STALL = 0.8
EARLIEST = 1 / 3  # The share of a run after which the damping has no more to give.
SMALL = 1e-4  # A larger loss is worth the whole run, even if it falls slowly.
TINY = 2e-5  # From here the annealing alone takes V to within about 1e-5.
ANNEALING = 12  # The iterations of ever shorter steps that end a run which is cut short.
ANNEALING_SHARE = 0.4  # They stand for this last share of a whole run.


@dataclass(frozen=True)
class Schedule:
    """It is a function of the history alone, so a run that resumes keeps it.

    Attributes:
        span: the numbers of its iterations.
        tolerance: the loss at which to stop.
        warm_up: the iterations in which a small loss is only that of the initial policy.
        ends_at_a_stall: whether to skip to the annealing once the loss has stalled.
    """

    span: range
    tolerance: float = 0.0
    warm_up: int = 0
    ends_at_a_stall: bool = False

    def progress(self, history: list[Metrics]) -> float:
        """A number from 0 to 1, for the iteration that follows this history."""
        stalled_at = self._stalled_at(history) if self.ends_at_a_stall else None
        if stalled_at is None:
            return (len(history) - self.span.start) / len(self.span)
        return 1 - ANNEALING_SHARE * (stalled_at + ANNEALING - len(history)) / ANNEALING

    def is_over(self, history: list[Metrics]) -> bool:
        """Whether no iteration is to follow this history."""
        recent = [row["critic_loss"] for row in history[self.warm_up :][-STEADY:]]
        is_accurate = len(recent) == STEADY and max(recent) < self.tolerance
        return is_accurate or self.progress(history) >= 1

    def shortcuts(
        self, history: list[Metrics], accuracy: float | None, warm_up: int
    ) -> list["Schedule"]:
        """The earlier ends that still lie ahead, at each of which a verdict may be content."""
        at_a_stall = replace(self, warm_up=warm_up, ends_at_a_stall=True)
        losses = [share * accuracy for share in PAUSES] if accuracy else []
        ends = [*(replace(at_a_stall, tolerance=loss) for loss in losses), at_a_stall]
        return [end for end in ends if not end._was_over_before(history)]

    def _was_over_before(self, history: list[Metrics]) -> bool:
        return any(self.is_over(history[:count]) for count in range(len(history)))

    def _stalled_at(self, history: list[Metrics]) -> int | None:
        """The first iteration with little more to gain, in time for that to save work.

        The loss is then either tiny, or small and no longer falling.
        """
        losses = [row["critic_loss"] for row in history]
        first = max(self.span.start + 2 * WINDOW, self.warm_up + WINDOW)
        earliest_stall = self.span.start + round(EARLIEST * len(self.span))
        for end in range(first, min(len(losses) + 1, self.span.stop - 2 * ANNEALING)):
            before = median(losses[end - 2 * WINDOW : end - WINDOW])
            now = median(losses[end - WINDOW : end])
            if now < TINY or (end >= earliest_stall and STALL * before < now < SMALL):
                return end
        return None
