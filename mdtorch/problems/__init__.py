"""The gallery: ready-made problems, each a function of its parameters."""

from mdtorch.problems.bounded_1d import bounded_1d
from mdtorch.problems.disc import disc, disc_finite
from mdtorch.problems.execution import execution
from mdtorch.problems.growth import growth
from mdtorch.problems.linear_quadratic import linear_quadratic
from mdtorch.problems.liquidation import liquidation
from mdtorch.problems.manufactured import manufactured
from mdtorch.problems.merton import merton
from mdtorch.problems.obstacle import obstacle
from mdtorch.problems.pendulum import pendulum
from mdtorch.problems.published import han_jentzen_e, zhou_eikonal, zhou_lqr
from mdtorch.problems.queues import queues
from mdtorch.problems.regulator import regulator
from mdtorch.problems.vortex import vortex
from mdtorch.problems.wells import wells

__all__ = [
    "bounded_1d",
    "disc",
    "disc_finite",
    "execution",
    "growth",
    "han_jentzen_e",
    "linear_quadratic",
    "liquidation",
    "manufactured",
    "merton",
    "obstacle",
    "pendulum",
    "queues",
    "regulator",
    "vortex",
    "wells",
    "zhou_eikonal",
    "zhou_lqr",
]
