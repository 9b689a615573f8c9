"""A problem as it is when its solve begins, whatever becomes of its user's variables later."""

import copy
from typing import TypeVar

from mdtorch.problem import Problem, Task
from mdtorch.solution.base import Solution
from mdtorch.support.copying import deep_copy

Given = TypeVar("Given", bound=Task)


def snapshot(task: Given) -> Given:
    """A copy of a problem, with its functions' closures and global variables.

    Where they use something that cannot be copied, such as a module or a class of the user's, the
    copy `may_change`, and its solution checks it before each answer. A simulator is left as it is.
    """
    if not isinstance(task, Problem):
        return task
    copied, is_independent = deep_copy(task, immutable=(Solution,))
    copied = copy.copy(copied)  # it may be the original
    copied.may_change = not is_independent
    return copied
