"""SOAP (Vyas and others, arXiv:2409.11321): Adam, turned to the principal axes of its gradients."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.support import parallel

MOMENTUM, MEMORY = 0.9, 0.99
LONGEST_AXIS = 512  # a longer one is not turned, or the cost would not be linear in its length
REFRESH = 32  # steps


class Soap(torch.optim.Optimizer):
    def __init__(self, weights: Iterable[nn.Parameter]) -> None:
        super().__init__(weights, {"steps": 0})

    @torch.no_grad()
    def descend(self, loss: Tensor, rate: float) -> None:
        group = self.param_groups[0]
        group["steps"] += 1
        steps, gradients = group["steps"], torch.autograd.grad(loss, group["params"])
        rate *= (1 - MEMORY**steps) ** 0.5 / (1 - MOMENTUM**steps) * min(1, steps / REFRESH)
        for weights, gradient in zip(group["params"], parallel.totals(gradients), strict=True):
            state = self.state[weights] = self.state.get(weights) or _fresh(weights)
            for axis, moment in state["moments"].items():
                rows = gradient.movedim(axis, 0).reshape(len(moment), -1)
                moment.addmm_(rows, rows.T, beta=MEMORY, alpha=1 - MEMORY)
            if steps % REFRESH == 0 or steps in (1, 4, 12):
                _realign(state)
            turned = _turn(gradient, state["axes"])
            state["mean"].lerp_(turned, 1 - MOMENTUM)
            state["square"].lerp_(turned.square(), 1 - MEMORY)
            size = state["square"].sqrt()
            step = state["mean"] / (size + (1e-4 * size.mean() + 1e-20))
            weights.sub_(_turn(step, state["axes"], back=True), alpha=rate)


def _fresh(weights: Tensor) -> dict[str, Any]:
    sizes = {axis: size for axis, size in enumerate(weights.shape) if 1 < size <= LONGEST_AXIS}
    return {
        "mean": torch.zeros_like(weights),
        "square": torch.zeros_like(weights),
        "moments": {axis: weights.new_zeros(size, size) for axis, size in sizes.items()},
        "axes": {axis: torch.eye(size).to(weights) for axis, size in sizes.items()},
    }


def _realign(state: dict[str, Any]) -> None:
    """Move Adam's averages onto the present principal axes."""
    for axis, moment in state["moments"].items():
        axes = torch.linalg.eigh(moment.double().nan_to_num(0, 0, 0))[1].to(moment)
        change, state["axes"][axis] = state["axes"][axis].T @ axes, axes
        state["mean"] = _turn(state["mean"], {axis: change})
        state["square"] = _turn(state["square"], {axis: change.square()})


def _turn(tensor: Tensor, axes: dict[int, Tensor], back: bool = False) -> Tensor:
    for axis, basis in axes.items():
        if axis == tensor.ndim - 1:
            tensor = tensor @ (basis.T if back else basis)
        else:
            rows = tensor.flatten(axis + 1)
            tensor = ((basis if back else basis.T) @ rows).view(tensor.shape)
    return tensor
