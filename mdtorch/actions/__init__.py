"""Bounded convex sets of actions. Each set is also its own mirror map."""

from mdtorch.actions.ball import Ball
from mdtorch.actions.base import ActionSet
from mdtorch.actions.box import Box
from mdtorch.actions.finite import Finite
from mdtorch.actions.simplex import Simplex

__all__ = ["ActionSet", "Ball", "Box", "Finite", "Simplex"]
