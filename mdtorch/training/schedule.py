"""How far a run has got, by the count of its iterations and by its measured progress."""

from dataclasses import dataclass, replace
from statistics import median

from mdtorch.solvers.interface import Context, Metrics

PAUSES = 1.0, 0.1  # the losses at which to see whether that is enough, over the accuracy
EARLIEST = 0.4  # the share of a run after which the damping has no more to give
WINDOW, STALL = 8, 0.8  # iterations, and what is left of a loss that no longer falls
SMALL = 1e-4  # a larger loss is worth the whole run, even if it falls slowly
ANNEALING = 12  # the iterations of ever shorter steps that end a run which is cut short


@dataclass(frozen=True)
class Schedule:
    """It is a function of the history alone, so a run that resumes keeps it."""

    span: range
    tolerance: float = 0.0  # the loss at which to stop
    opening: int = 0  # the iterations in which a small loss is only that of the initial policy
    adaptive: bool = False  # whether to skip to the end once the loss has stalled

    def progress(self, history: list[Metrics]) -> float:
        """From 0 to 1, for the iteration that follows this history."""
        if (stall := self._stall(history)) is None:
            return (len(history) - self.span.start) / len(self.span)
        return 1 - EARLIEST * (stall + ANNEALING - len(history)) / ANNEALING

    def is_over(self, history: list[Metrics]) -> bool:
        recent = [row["critic_loss"] for row in history[self.opening :][-5:]]
        return self.progress(history) >= 1 or (len(recent) == 5 and max(recent) < self.tolerance)

    def shortcuts(self, context: Context, opening: int) -> list["Schedule"]:
        """Earlier ends, at each of which a verdict may find that no more is needed."""
        stalling, accuracy = replace(self, opening=opening, adaptive=True), context.accuracy
        losses = [share * accuracy for share in PAUSES] if accuracy else []
        ends = [*(replace(stalling, tolerance=loss) for loss in losses), stalling]
        return [end for end in ends if not end._has_passed(context.history)]

    def _has_passed(self, history: list[Metrics]) -> bool:
        """Whether it was over before the last of these iterations."""
        return any(self.is_over(history[:count]) for count in range(len(history)))

    def _stall(self, history: list[Metrics]) -> int | None:
        losses = [row["critic_loss"] for row in history] if self.adaptive else []
        first = self.span.start + max(round(EARLIEST * len(self.span)), 2 * WINDOW)
        for end in range(first, min(len(losses) + 1, self.span.stop - 2 * ANNEALING)):
            before, now = (median(losses[k - WINDOW : k]) for k in (end - WINDOW, end))
            if STALL * before < now < SMALL:
                return end
        return None
