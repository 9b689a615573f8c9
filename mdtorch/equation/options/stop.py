"""Optimal stopping, by the controller or by an adversary."""

from functools import partial

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation.linear import Transitions
from mdtorch.equation.options.base import NEVER, Instant, Waiting, advantage
from mdtorch.equation.value import ClosedForm, ValueModel
from mdtorch.support import ValueFunction, on_rows

# At the edge of the stopping region the true residual steps up from 0, and a smooth V rounds that
# step off. The edge is taken to lie where the residual has risen by this share of the step.
RISEN = 0.3
# That share already guards against stopping early, so errors in the gap count at this share of κ.
GAP_SHARE = 0.2


class Stop(Instant):
    """End the path for the stopping cost S. The gap is S − V."""

    ends_the_path = True

    def __len__(self) -> int:
        return 1

    def cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.stop_cost(t, x)

    def transitions(self, t: Tensor, x: Tensor, value: ValueFunction) -> Transitions:
        always = torch.ones_like(t)[None]
        return Transitions(always, targets=x[None], costs=self.cost(t, x)[None], ends=always > 0)

    def advantages(self, waiting: Waiting, v: ValueModel, rate: float) -> Tensor:
        gap = self.cost(waiting.t, waiting.x) - waiting.value
        gap = torch.where(waiting.is_ending, gap, GAP_SHARE * gap)
        plain = self.sign * advantage(waiting.residual, gap, rate)
        columns = [waiting.t, waiting.x, waiting.is_ending, plain, *waiting.choice]
        (found,) = on_rows(plain >= 0, partial(self._sharpened, waiting, v), columns, [plain])
        return found[:, None]

    def _sharpened(
        self,
        waiting: Waiting,
        v: ValueModel,
        t: Tensor,
        x: Tensor,
        is_ending: Tensor,
        plain: Tensor,
        *choice: Tensor,
    ) -> list[Tensor]:
        """The advantage at some rows, less what a smooth V adds to it beside the edge.

        The residual of S itself is what it costs to delay a stop, and is the height of the step.
        Where a delay costs nothing one waits, whatever V's errors say, unless the path is about to
        end for more than S.
        """
        after_a_jump = ClosedForm(
            lambda t, x: self.best_of(v._value_at(t, x).to(x), self.cost(t, x))
        )
        delay = waiting.residual_of(ClosedForm(self.cost), t, x, Choice(*choice), after_a_jump)
        delay = self.sign * delay

        # What is due at an ending already allows for a stop, so the advantage there is a tie.
        stopping_on_a_tie = plain + 1e-30
        sharpened = torch.where(is_ending, stopping_on_a_tie, plain - RISEN * delay)
        saving = self.problem.due_without_a_stop(t, x) - self.cost(t, x)
        cannot_delay = is_ending & (self.sign * saving > 0)
        return [torch.where((delay > 0) | cannot_delay, sharpened, NEVER)]


class AdversaryStop(Stop):
    """The adversary ends the path, and its stopping cost is due. So V is never below that."""

    sign = -1.0

    def cost(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.adversary_stop_cost(t, x)
