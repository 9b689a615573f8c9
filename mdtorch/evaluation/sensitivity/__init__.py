"""How V changes with a problem's parameters, from the solution in hand."""

from mdtorch.evaluation.sensitivity.estimate import Sensitivities, sensitivities

__all__ = ["Sensitivities", "sensitivities"]
