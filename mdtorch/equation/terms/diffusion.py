"""The terms of dX = b dt + σ dW."""

import torch
from torch import Tensor

from mdtorch.equation.linear import LinearEquation
from mdtorch.equation.terms.base import Term
from mdtorch.equation.terms.play import Mixture, Play, Trials

JITTER = 1e-12  # Of each variance, so that a singular covariance has a Cholesky factor.


class Drift(Term):
    """b·∇V."""

    def contribute(self, play: Play) -> LinearEquation:
        return LinearEquation(drift=play.mean(self.problem.drift(*play.rows)))

    def in_hamiltonian(self, trials: Trials) -> Tensor:
        return trials.slope_along(self.problem.drift(*trials.rows))


class Noise(Term):
    """½Tr(σσᵀ∇²V)."""

    def contribute(self, play: Play) -> LinearEquation:
        if isinstance(play, Mixture) and self.problem.controls_noise:
            return LinearEquation(sigma=self._root_of_mean_covariance(play))
        return LinearEquation(sigma=self.problem.sigma(play.t, play.x, play.action))

    def in_hamiltonian(self, trials: Trials) -> Tensor | None:
        if trials.v.hessian is None:
            return None
        return trials.curvature_along(self.problem.diffusion(*trials.rows)) / 2

    @property
    def needs_hessian(self) -> bool:
        return self.problem.controls_noise

    def _root_of_mean_covariance(self, play: Mixture) -> Tensor:
        """A σ for a mixture, whose σσᵀ is the mean of its actions'."""
        if self.problem.compact:
            return play.mean(self.problem.sigma(*play.rows).square()).sqrt()
        sigma = self.problem.diffusion(*play.rows).double()
        covariance = play.mean(sigma @ sigma.mT)
        jitter = JITTER * covariance.diagonal(0, 1, 2) + 1e-100
        return torch.linalg.cholesky_ex(covariance + jitter.diag_embed()).L.to(play.x)
