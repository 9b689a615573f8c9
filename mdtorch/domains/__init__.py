"""Regions of states, and what their boundaries do to a path."""

from mdtorch.domains.base import Domain
from mdtorch.domains.box import Box, Parameter, Space
from mdtorch.domains.curved import Ball
from mdtorch.domains.discrete import Discrete
from mdtorch.domains.level_set import LevelSet
from mdtorch.domains.product import Product

__all__ = ["Ball", "Box", "Discrete", "Domain", "LevelSet", "Parameter", "Product", "Space"]
