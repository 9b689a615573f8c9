"""Derivatives of functions that treat each row of their argument separately."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from mdtorch.support import loops
from mdtorch.support.randomness import seeded

RowFunction = Callable[[Tensor], Tensor]
ValueFunction = Callable[[Tensor, Tensor], Tensor]
Function = TypeVar("Function", bound=Callable)


def with_autograd(function: Function) -> Function:
    """For an entry point: a policy differentiates V, even if its caller is in inference mode."""
    return torch.inference_mode(False)(function)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Row-wise inner product."""
    product = left * right
    if product.shape[-1] > 8 or loops.tracing():
        return product.sum(-1)
    # Torch's reduction over a short last axis is several times slower than adding the columns.
    first, *rest = product.unbind(-1)
    return sum(rest, first)


def differentiate(output: Tensor, x: Tensor, *, again: bool = False) -> Tensor:
    """The gradient of `output.sum()`, which is zero where `output` ignores `x`."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    kept = {"create_graph": again, "retain_graph": True, "materialize_grads": True}
    return torch.autograd.grad(output.sum(), x, None, **kept)[0]


@torch.enable_grad()
def value_and_gradient(function: RowFunction, x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = function(x)
    return value.detach(), differentiate(value, x)


@torch.enable_grad()
def with_curvature(function: RowFunction, x: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
    """A function's value, gradient and ½Tr(σσᵀ∇²), for `sigma` of shape (n or 1, d, m)."""
    x = x.detach().requires_grad_()
    value = function(x)
    gradient = differentiate(value, x, again=True)

    def hessian_times(along: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, x, along, retain_graph=True, materialize_grads=True)[0]

    trace, noises = torch.zeros_like(x[:, 0]), sigma.shape[2]
    if gradient.requires_grad:
        shared = not loops.tracing() and len(sigma) == 1 and 4 < noises <= len(x)
        if shared and _is_constant(hessian_times, x, sigma[0]):
            # Each point takes one of the noises for all.
            along = torch.nn.functional.pad(sigma[0].T, (0, 0, 0, len(x) - noises))
            trace += (hessian_times(along) * along).sum()
        else:
            for column in sigma.unbind(-1):
                trace += dot(hessian_times(column.expand_as(x)), column)
    return value.detach(), gradient.detach(), trace / 2


def _is_constant(hessian_times: RowFunction, x: Tensor, sigma: Tensor) -> bool:
    """Whether the Hessian is the same at all the points, as a quadratic's is."""
    with seeded(0):
        mixture = torch.randn(sigma.shape[1]).to(x)
    found = hessian_times((sigma @ mixture).expand_as(x))
    return bool(((found - found[0]).abs() <= 4 * torch.finfo(x.dtype).eps * found[0].abs()).all())


def value_and_generator(
    function: ValueFunction, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """A function of (t, x), and ∂ₜ + b·∇ + ½Tr(σσᵀ∇²) applied to it."""
    value, gradient, trace = with_curvature(lambda x: function(t, x), x, sigma)
    return value, value_and_gradient(lambda t: function(t, x), t)[1] + dot(drift, gradient) + trace


@torch.enable_grad()
def with_hessian(function: RowFunction, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A function's value, gradient and Hessian."""
    x = x.detach().requires_grad_()
    gradient = differentiate(value := function(x), x, again=True)
    rows = [differentiate(entry, x) for entry in gradient.unbind(-1)]
    return value.detach(), gradient.detach(), torch.stack(rows, -2)


@torch.enable_grad()
def hessian_diagonal(function: RowFunction, x: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    gradient = differentiate(function(x), x, again=True)
    entries = (differentiate(gradient[:, k], x)[:, k].clone() for k in range(x.shape[1]))
    return torch.stack(list(entries), 1)
