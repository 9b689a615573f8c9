"""SOAP (Vyas and others, arXiv:2409.11321): Adam, turned to the principal axes of its gradients."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.support import parallel

MOMENTUM = 0.9
MEMORY = 0.99  # Of the second moments.
LONGEST_AXIS = 512  # A longer one is not turned, or the cost would not be linear in its length.
REFRESH = 32  # The steps between two eigendecompositions, and those in which the rate warms up.
EARLY_REFRESHES = 1, 4, 12  # The axes change fast at first.
EPSILON = 1e-4  # Adam's, relative to the mean size of the gradient.


class Soap(torch.optim.Optimizer):
    """For each axis of each weight, it keeps the gradients' covariance and its eigenbasis."""

    def __init__(self, weights: Iterable[nn.Parameter]) -> None:
        super().__init__(weights, {"steps": 0})

    @torch.no_grad()
    def descend(self, loss: Tensor, learning_rate: float) -> None:
        """Take one step down this loss."""
        group = self.param_groups[0]
        group["steps"] += 1
        steps = group["steps"]
        gradients = torch.autograd.grad(loss, group["params"], materialize_grads=True)
        bias_correction = (1 - MEMORY**steps) ** 0.5 / (1 - MOMENTUM**steps)
        learning_rate *= bias_correction * min(1, steps / REFRESH)
        for weights, gradient in zip(group["params"], parallel.totals(gradients), strict=True):
            state = self.state[weights] = self.state.get(weights) or _fresh(weights)
            _accumulate_covariances(state, gradient)
            if steps % REFRESH == 0 or steps in EARLY_REFRESHES:
                _realign(state)
            step = _adam_step(state, _turn(gradient, state["axes"]))
            weights.sub_(_turn(step, state["axes"], back=True), alpha=learning_rate)


def _accumulate_covariances(state: dict[str, Any], gradient: Tensor) -> None:
    for axis, moment in state["moments"].items():
        rows = gradient.movedim(axis, 0).reshape(len(moment), -1)
        moment.addmm_(rows, rows.T, beta=MEMORY, alpha=1 - MEMORY)


def _adam_step(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """The mean gradient over its root mean square, once this one is counted in both."""
    state["mean"].lerp_(gradient, 1 - MOMENTUM)
    state["square"].lerp_(gradient.square(), 1 - MEMORY)
    size = state["square"].sqrt()
    return state["mean"] / (size + (EPSILON * size.mean() + 1e-20))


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
        change = state["axes"][axis].T @ axes
        state["axes"][axis] = axes
        state["mean"] = _turn(state["mean"], {axis: change})
        state["square"] = _turn(state["square"], {axis: change.square()})


def _turn(tensor: Tensor, axes: dict[int, Tensor], *, back: bool = False) -> Tensor:
    """The tensor in the principal axes, or `back` from them."""
    for axis, basis in axes.items():
        if axis == tensor.ndim - 1:
            tensor = tensor @ (basis.T if back else basis)
        else:
            rows = tensor.flatten(axis + 1)
            tensor = ((basis if back else basis.T) @ rows).view(tensor.shape)
    return tensor
