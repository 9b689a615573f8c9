"""Tools that know nothing of control: calculus, random numbers, memory and argument checks."""

from mdtorch.support.calculus import (
    RowFunction,
    ValueFunction,
    differentiate,
    dot,
    hessian_diagonal,
    value_and_gradient,
    with_autograd,
    with_curvature,
    with_hessian,
)
from mdtorch.support.checked_function import CheckedFunction
from mdtorch.support.loops import CHUNK, in_chunks, on_rows, slices
from mdtorch.support.memory import keep_heap, require_memory
from mdtorch.support.randomness import directions, log_uniform, seeded, uniform
from mdtorch.support.settings import assign, require_counts, settings_from
