"""Regions that the state must not leave."""

from mdtorch.domains.ball import Ball
from mdtorch.domains.base import Domain
from mdtorch.domains.box import Box

__all__ = ["Ball", "Box", "Domain"]
