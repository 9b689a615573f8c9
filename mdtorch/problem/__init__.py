"""A control problem as its user writes it, with the checks on their functions."""

from mdtorch.problem.definition import Problem

__all__ = ["Problem"]
