"""How right a solution is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verdict:
    """What `mdtorch.evaluation.check` found.

    Attributes:
        ok: whether the value and the policy are within the accuracy that was asked for.
        value: the estimated relative error of the value.
        regret: the policy's estimated cost above the optimum, relative to the value at the start.
        reason: all that in a sentence and, if it is not ok, the likely cause and a remedy.
    """

    ok: bool
    value: float
    regret: float
    reason: str

    def __str__(self) -> str:
        return self.reason
