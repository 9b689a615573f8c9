"""How the state moves: dX = b dt + σ dW."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from mdtorch.domains import Box
from mdtorch.errors import InputError
from mdtorch.problem.arguments import checked_term
from mdtorch.problem.controls import positional_parameters
from mdtorch.problem.task import Task
from mdtorch.support import CheckedFunction, checks

DEAR_NOISE = 2000  # a `noise_size` beyond which following many paths takes too long
GRID_DIM = 3  # up to which a diagonal is held as a matrix, since a grid's stencil needs one


class Dynamics(Task):
    """Beyond a few dimensions a varying diagonal σ is `compact`: one column holds its diagonal.

    Its variances are then a matrix's, but for anything else it has to go through `matrix`.
    """

    def __init__(self, drift: Any, diffusion: Any, *task: Any) -> None:
        super().__init__(*task)
        t, x, a = self.examples()
        self.drift = checked_term(self, "drift", drift, [self.domain.dim])
        self._level: Tensor | None = None  # the diagonal of σ, if that is all and is constant
        given, self.compact = self.controls.arguments(t, x, a), False
        self.controls_noise = self.controls.present and _takes_the_action(diffusion, *given)
        self._diffusion = self._check_diffusion(diffusion)
        self.noises = self.diffusion(t[:1], x[:1], a[:1]).shape[2]
        self._require_static_axes(t, x, a)

    @property
    def independent_noises(self) -> bool:
        """Whether σ is known to be diagonal, so that its variances say all."""
        return self.compact or self._level is not None

    @property
    def noise_size(self) -> int:
        """The numbers in σ that each point has of its own."""
        return callable(self._diffusion) * self.domain.dim * (1 if self.compact else self.noises)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor | None = None) -> Tensor:
        """σ of shape (n, d, m), or (1, d, m) if it is constant. The default `a` is u⁰'s."""
        return self.matrix(self.sigma(t, x, a))

    def sigma(self, t: Tensor, x: Tensor, a: Tensor | None = None) -> Tensor:
        """The same, but perhaps `compact`."""
        sigma = self._diffusion
        if isinstance(sigma, dict):
            return sigma[x.dtype].to(x)
        if not self.controls_noise:
            return sigma(t, x)
        return sigma(t, x, self.reference_action(t, x) if a is None else a)

    def matrix(self, sigma: Tensor) -> Tensor:
        return sigma[..., 0].diag_embed() if self.compact and sigma.shape[-1] == 1 else sigma

    def reference_action(self, t: Tensor, x: Tensor) -> Tensor:
        """The reference policy's physical action."""
        return self.actions.action(self.reference(t, x).primal).expand(t.shape[0], -1)

    def noises_of(self, sigma: Tensor) -> int:
        return self.noises if self.compact else sigma.shape[2]

    def scatter(self, sigma: Tensor, noise: Tensor) -> Tensor:
        """σ · noise, row by row."""
        if self.independent_noises:
            return (sigma[..., 0] if self._level is None else self._level.to(noise)) * noise
        return noise @ sigma[0].T if len(sigma) == 1 else (sigma @ noise[..., None])[..., 0]

    def variances(self, sigma: Tensor) -> Tensor:
        """The diagonal of σσᵀ, of shape (n or 1, d)."""
        if self._level is not None:
            return self._level.square().to(sigma).expand(len(sigma), -1)
        return sigma.square().sum(2)

    def _check_diffusion(self, diffusion: Any) -> dict[torch.dtype, Tensor] | Callable[..., Tensor]:
        dim = self.domain.dim
        if callable(diffusion):
            return self._check_varying_diffusion(diffusion)
        given = checks.as_tensor(diffusion, "diffusion: expected a number, a matrix or a function")
        if given.ndim == 0:
            level = checks.number("diffusion", diffusion, at_least=0)
            given = level * (~self.domain.static).double()
        if given.ndim == 1:
            self._level = checks.array("diffusion", given, dim)
            given = self._level.diag()
        matrix = checks.array("diffusion", given, dim, "m")[None]
        return {torch.float64: matrix, torch.float32: matrix.float()}

    def _check_varying_diffusion(self, diffusion: Any) -> Callable[..., Tensor]:
        dim, examples = self.domain.dim, self.examples()[: 2 + self.controls_noise]
        if self.controls_noise:
            sigma = checked_term(self, "diffusion", diffusion, None)
        else:
            sigma = CheckedFunction("diffusion(t, x)", diffusion, examples, None)
        shape = sigma(*examples).shape
        if (shape[1:] or (1,))[0] != dim or len(shape) > 3:
            raise InputError(
                f"diffusion: expected shape (n, {dim}, m), or (n, {dim}) for a diagonal, "
                f"for n = {shape[0]} points; got shape {checks.describe(shape)}"
            )
        if len(shape) == 3:
            return sigma
        self.compact = dim > GRID_DIM and isinstance(self.domain, Box)
        if self.compact:
            return lambda *at: sigma(*at)[..., None]
        return lambda *at: sigma(*at).reshape(-1, dim).diag_embed()

    def _require_static_axes(self, t: Tensor, x: Tensor, a: Tensor) -> None:
        moving = {"drift": self.drift(t, x, a), "diffusion": self.variances(self.sigma(t, x, a))}
        for name, values in moving.items():
            if len(axes := (values.any(0) & self.domain.static).nonzero()):
                raise InputError(
                    f"{name}: it moves axis {int(axes[0])}, which is a Parameter or Discrete and "
                    "so has no drift or noise. Make it 0 there, or make that axis a Box"
                )


def _takes_the_action(diffusion: Any, *given: Tensor) -> bool:
    """Whether it has a third parameter for that.

    One with a default is a constant that was bound there, unless it is None and σ varies with it.
    """
    parameters = positional_parameters(diffusion)
    defaults = [one.default for one in parameters if one.kind is not one.VAR_POSITIONAL]
    if len(defaults) > 2 and defaults[2] is None:
        for dtype in (torch.float32, torch.float64):
            with suppress(Exception):
                t, x, *actions = (part.to(dtype) for part in given)
                others = (action.roll(1, 0) for action in actions)
                return not torch.equal(diffusion(t, x, *actions), diffusion(t, x, *others))
    return sum(default is inspect.Parameter.empty for default in defaults) >= 3
