"""Tools that know nothing of control: calculus, random numbers, memory and argument checks."""

from mdtorch.support.calculus import (
    RowFunction,
    ValueFunction,
    differentiate,
    dot,
    hessian_diagonal,
    value_and_gradient,
    with_curvature,
    with_hessian,
)
from mdtorch.support.randomness import directions, log_uniform, seeded, uniform
