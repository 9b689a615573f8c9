"""A stochastic control problem, as the user writes it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.actions.base import Choice
from mdtorch.actions.landmarks import landmarks
from mdtorch.domains import Domain
from mdtorch.errors import InputError
from mdtorch.problem import regularity
from mdtorch.problem.costs import Terms, check_costs, is_maximised
from mdtorch.problem.start import around_start, check_start, draw_start
from mdtorch.problem.task import Task
from mdtorch.support import checks
from mdtorch.support.calculus import hessian_diagonal
from mdtorch.support.checked_function import CheckedFunction


class Problem(Task):
    """Minimise E[∫ f + τ D_ψ(u, u⁰) dt + g] for dX = b dt + σ dW, until exit or the horizon.

    Functions take batches: t is (n,), x is (n, d) and a is (n, p).

    Args:
        domain: the region of states. A path stops when it leaves, and pays the exit cost.
        actions: the convex set of actions.
        horizon: the final time T, or `math.inf` to run until exit.
        drift: b(t, x, a) of shape (n, d).
        diffusion: a number, a (d, m) matrix, or σ(t, x) of shape (n, d, m).
        running_cost: f(t, x, a) of shape (n,).
        terminal_cost: g(x) of shape (n,), paid at T and, without `exit_cost`, on exit.
        tau: the weight of the Bregman divergence from the reference policy.
        reference_policy: u⁰, as one point or a function of (t, x). The default is the set's
            centre. For `Finite` actions it is a vector of probabilities.
        discount: the rate at which later costs are discounted.
        exit_cost: h(t, x) of shape (n,), paid on leaving the domain.
        start: where paths begin at t = 0: a state, an array of states, or a function from n to
            n random states. Training then concentrates on where these paths go. An
            unbounded domain needs one.
        running_reward, terminal_reward, exit_reward: in place of the three costs, to maximise.
    """

    def __init__(
        self,
        *,
        domain: Domain,
        actions: ActionSet,
        horizon: float,
        drift: Callable[[Tensor, Tensor, Tensor], Tensor],
        diffusion: Any,
        running_cost: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
        terminal_cost: Callable[[Tensor], Tensor] | None = None,
        tau: float = 0.0,
        reference_policy: Any = None,
        discount: float = 0.0,
        exit_cost: Callable[[Tensor, Tensor], Tensor] | None = None,
        start: Any = None,
        running_reward: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
        terminal_reward: Callable[[Tensor], Tensor] | None = None,
        exit_reward: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        if isinstance(domain, Domain):
            self.start = check_start(start, domain)
            domain = domain if domain.bounded else around_start(self.start, domain)
        super().__init__(domain, actions, horizon, tau, reference_policy, discount)
        if self.stationary and not (domain.has_walls or self.discount):
            raise InputError(
                "discount: with no horizon and no wall, nothing else ends the sum of the costs. "
                "Give a discount above 0, or a finite horizon"
            )
        t, x, a = self.examples()
        self.drift = CheckedFunction("drift(t, x, a)", drift, (t, x, a), [domain.dim])
        if not isinstance(actions, Finite):
            self.drift.require_gradient((t, x, a), 2)
        self._level: float | None = None  # σ, if it is a number
        self._diffusion = self._check_diffusion(diffusion, t, x)
        costs = Terms(running_cost, terminal_cost, exit_cost)
        rewards = Terms(running_reward, terminal_reward, exit_reward)
        self.maximises = is_maximised(costs, rewards)
        given = rewards if self.maximises else costs
        self.running_cost, self.terminal_cost, self.exit_cost = check_costs(self, given)
        self.has_exit_cost = given.exit is not None

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """σ of shape (n, d, m), or (1, d, m) when it is constant."""
        sigma = self._diffusion
        return sigma[x.dtype].to(x) if isinstance(sigma, dict) else sigma(t, x)

    def scatter(self, sigma: Tensor, noise: Tensor) -> Tensor:
        """σ · noise, row by row."""
        if self._level is not None:
            return self._level * noise
        return noise @ sigma[0].T if len(sigma) == 1 else (sigma @ noise[..., None])[..., 0]

    def exposure(self, sigma: Tensor, directions: Tensor) -> Tensor:
        """The noise (n or 1, k, m) along each of some directions (k, d)."""
        return directions @ sigma if self._level is None else self._level * directions[None]

    def variances(self, t: Tensor, x: Tensor) -> Tensor:
        """The diagonal of σσᵀ, of shape (n or 1, d)."""
        if self._level is not None:
            return torch.full_like(x[:1], self._level**2)
        return self.diffusion(t, x).square().sum(2)

    def coefficients(self, t: Tensor, x: Tensor, choice: Choice) -> tuple[Tensor, Tensor]:
        """The drift and the running cost of a policy, its penalty included."""
        primal, penalty = choice.primal.to(x), self.penalty(t, x, choice)
        if not isinstance(self.actions, Finite):
            return self.drift(t, x, primal), self.running_cost(t, x, primal) + penalty
        # A trained policy uses few of the points, so average over those alone.
        row, point = (primal > 1e-10).nonzero(as_tuple=True)
        weight, used = primal[row, point], (t[row], x[row], self.actions.points.to(x)[point])
        drift = torch.zeros_like(x).index_add_(0, row, weight[:, None] * self.drift(*used))
        return drift, penalty.index_add_(0, row, weight * self.running_cost(*used))

    def usual_action(self, t: Tensor, x: Tensor) -> Tensor:
        """The reference policy's physical action."""
        return self.actions.action(self.reference(t, x).primal).expand(len(t), -1)

    def sample_start(self, n: int) -> Tensor:
        """States at t = 0: from `start`, or uniform without one."""
        return draw_start(self.start, self.domain, n)

    @cached_property
    def action_curvature(self) -> Tensor:
        """The typical ∂²f/∂aᵢ² of each coordinate, which preconditions the mirror step."""
        t, x, a = (part[: max(16, 2**23 // self.actions.size**2)] for part in self.examples())
        bends = hessian_diagonal(lambda a: self.running_cost(t, x, a), a)
        return bends.abs().nanmedian(0).values.nan_to_num(posinf=0)

    @cached_property
    def roughness(self) -> regularity.Roughness:
        return regularity.find_roughness(self)

    @cached_property
    def landmarks(self) -> Choice | None:
        """Actions from which to seek H's minimum, if it may have kinks or several of them."""
        plain = regularity.is_smooth_and_convex_in_the_action(self)
        return None if plain else landmarks(self.actions)

    @property
    def step_effort(self) -> float:
        """The work of a mirror step, where 1 is that of a closed form."""
        return self.actions.effort * (1 if self.landmarks is None else 8)

    def _check_diffusion(
        self, diffusion: Any, t: Tensor, x: Tensor
    ) -> dict[torch.dtype, Tensor] | CheckedFunction:
        dim = self.domain.dim
        if callable(diffusion):
            return CheckedFunction("diffusion(t, x)", diffusion, (t, x), [dim, "m"])
        given = checks.as_tensor(diffusion, "diffusion: expected a number, a matrix or a function")
        if given.ndim == 0:
            self._level = checks.number("diffusion", diffusion, at_least=0)
            given = self._level * torch.eye(dim, dtype=torch.float64)
        matrix = checks.array("diffusion", given, dim, "m")[None]
        return {torch.float64: matrix, torch.float32: matrix.float()}
