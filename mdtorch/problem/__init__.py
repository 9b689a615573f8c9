"""A control problem as its user writes it, with the checks on their functions."""

from mdtorch.problem.adversary import Adversary
from mdtorch.problem.definition import Problem
from mdtorch.problem.interventions import Impulse, Push
from mdtorch.problem.jumps import Jump, Switching
from mdtorch.problem.task import Task

__all__ = ["Problem"]
