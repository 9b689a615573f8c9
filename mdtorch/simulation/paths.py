"""The paths of a policy, step by step."""

from collections.abc import Iterator

from torch import Tensor

from mdtorch.equation import Equation, Policy
from mdtorch.simulation.dates import through_dates
from mdtorch.simulation.draws import Randomness
from mdtorch.simulation.step import Step
from mdtorch.simulation.walker import Running, Walker
from mdtorch.support import RowFunction, keep_heap


def walk(
    equation: Equation,
    policy: Policy,
    x: Tensor,
    times: Tensor,
    *,
    copies: int = 1,
    antithetic: bool = False,
    allowed: RowFunction | None = None,
    stride: int = 1,
    realised: bool = False,
    every_jump: bool = False,
) -> Iterator[Step]:
    """The steps of a policy's paths from the states `x`, and then a closing one of no length.

    The noise does not depend on the policy, so one seed gives common random numbers.

    Args:
        times: each path's own, (steps + 1, n), which have to hold any dates. If all paths share
            one column of them, the dates are put in.
        copies: `x` stacks so many copies of a batch, which all get the same noise.
        antithetic: the first copy gets the opposite Brownian noise instead.
        allowed: a path is dropped, unpaid, at the first state for which this is false.
        stride: join so many steps into one, with the sum of their noise.
        realised: an exit between two times ends a path at random. Otherwise it takes its share of
            the path's weight, which has less variance.
        every_jump: as in `jump_step`.
    """
    keep_heap()
    calendar = equation.problem.calendar
    if times.shape[1] == 1:
        times = calendar.merged_into(times[:, 0])[:, None]
    times = times.to(x).expand(-1, len(x))
    randomness = Randomness(len(x), copies, antithetic, realised, every_jump)
    walker = Walker(equation, policy, randomness, allowed, stride)
    if calendar:
        return through_dates(walker, x, times)
    return walker.to_the_end(Running.at(x), times)
