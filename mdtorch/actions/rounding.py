"""Bounds such as 0.1 round outwards in float32, so each precision needs its own."""

import torch
from torch import Tensor


def inward_limits(low: Tensor, high: Tensor) -> dict[torch.dtype, tuple[Tensor, Tensor]]:
    precisions = torch.float32, torch.float64
    return {dtype: (_round_up(low, dtype), -_round_up(-high, dtype)) for dtype in precisions}


def _round_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = bound.to(dtype)
    above = torch.nextafter(rounded, torch.full_like(rounded, torch.inf))
    return torch.where(rounded < bound, above, rounded)
