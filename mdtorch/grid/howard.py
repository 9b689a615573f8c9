"""Howard's policy iteration."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from torch import Tensor

Policy = TypeVar("Policy")


class Round(NamedTuple):
    """V before and after one improvement of the policy. The first has the `number` 0."""

    number: int
    before: Tensor
    after: Tensor


def policy_iteration(
    values: Tensor,
    improve: Callable[[Tensor], Policy],
    evaluate: Callable[[Tensor, Policy], Tensor],
    has_settled: Callable[[Round], bool],
    rounds: Iterable[int],
    may_cycle: Callable[[Round], bool] = lambda last: False,
) -> tuple[Tensor, bool]:
    """The value of the last policy, and whether that settled within the `rounds`.

    Args:
        improve: from a V to the policy that is greedy for it.
        evaluate: from a V and a policy to that policy's value.
        may_cycle: whether V is to go only halfway in this round. That stops a policy from
            cycling, as it can where the grid hardly resolves a layer.
    """
    for number in rounds:
        last = Round(number, values, evaluate(values, improve(values)))
        if has_settled(last):
            return last.after, True
        values = (last.before + last.after) / 2 if may_cycle(last) else last.after
    return values, False
