"""A stochastic control problem, as the user writes it."""

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.actions.base import Choice
from mdtorch.actions.multistart import landmarks
from mdtorch.domains import Domain
from mdtorch.problem import constraint, regularity
from mdtorch.problem.costs import Terms, check_costs, check_duration, is_maximised, normalised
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
        diffusion: a number, a (d, m) matrix, σ(t, x) of shape (n, d, m), or σ(t, x, a).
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
        average: minimise the cost of a unit of time in the long run. The horizon is `math.inf`.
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
        average: bool = False,
    ) -> None:
        if isinstance(domain, Domain):
            self.start = check_start(start, domain)
            domain = domain if domain.bounded else around_start(self.start, domain)
        super().__init__(domain, actions, horizon, tau, reference_policy, discount)
        self.average = checks.flag("average", average)
        check_duration(self)
        t, x, a = self.examples()
        self.drift = CheckedFunction("drift(t, x, a)", drift, (t, x, a), [domain.dim])
        if not isinstance(actions, Finite):
            self.drift.require_gradient((t, x, a), 2)
        self._level: float | None = None  # σ, if it is a number
        self.controls_noise = _takes_the_action(diffusion)
        self._diffusion = self._check_diffusion(diffusion, t, x, a)
        costs = Terms(running_cost, terminal_cost, exit_cost)
        rewards = Terms(running_reward, terminal_reward, exit_reward)
        self.maximises = is_maximised(costs, rewards)
        given = rewards if self.maximises else costs
        self.running_cost, self.terminal_cost, self.exit_cost = self._costs = check_costs(
            self, given
        )
        self.has_exit_cost = given.exit is not None
        self._may_violate = domain.constrains and constraint.may_violate(self)
        constraint.require_viable(self)

    def around(self, corners: Sequence[Any] | None) -> Self:
        problem = super().around(corners)
        if corners is not None and problem.truncation:
            normalisation, costs = problem.truncation.normalisation, list(self._costs)
            problem.unit, *offsets = [1.0] if normalisation is None else normalisation.tolist()
            problem.tau = self.tau * self.unit / problem.unit
            if offsets:
                costs = list(map(normalised, costs, [*offsets, 0.0], [problem.unit] * 3))
            problem.running_cost, problem.terminal_cost, problem.exit_cost = costs
        return problem

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor | None = None) -> Tensor:
        """σ of shape (n, d, m), or (1, d, m) when it is constant. A typical `a` is the default."""
        sigma = self._diffusion
        if isinstance(sigma, dict):
            return sigma[x.dtype].to(x)
        if not self.controls_noise:
            return sigma(t, x)
        return sigma(t, x, self._typical_action.to(x).expand(x.shape[0], -1) if a is None else a)

    def noise(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        """The σ of a policy. That of a mixture of finite actions is a root of their mean σσᵀ."""
        if not (self.controls_noise and isinstance(self.actions, Finite)):
            return self.diffusion(t, x, choice.primal.to(x))
        row, weight, used = self._mixture(t, x, choice)
        sigma = self.diffusion(*used).double()
        mean = sigma.new_zeros(*x.shape, x.shape[1])
        mean = mean.index_add(0, row, weight[:, None, None] * sigma @ sigma.mT)
        floor = 1e-12 * mean.diagonal(0, 1, 2) + 1e-100
        return torch.linalg.cholesky_ex(mean + floor.diag_embed())[0].to(x)

    def admit(
        self, t: Tensor, x: Tensor, choice: Choice, approach_rate: Tensor | float = 0.0
    ) -> Choice:
        """`pace` is a stricter limit than the problem's own on the approach to a constraint."""
        if not self.domain.constrains:
            return choice
        given = isinstance(approach_rate, Tensor) or approach_rate > 0
        if not (given or self._may_violate):
            return choice
        return constraint.admit(self, t, x, choice, approach_rate if given else self.approach_rate)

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
        return self.variances_of(self.diffusion(t, x))

    def variances_of(self, sigma: Tensor) -> Tensor:
        if self._level is not None:
            return torch.full_like(sigma[..., 0], self._level**2)
        return sigma.square().sum(2)

    def coefficients(self, t: Tensor, x: Tensor, choice: Choice) -> tuple[Tensor, Tensor]:
        """The drift and the running cost of a policy, its penalty included."""
        primal, penalty = choice.primal.to(x), self.penalty(t, x, choice)
        if not isinstance(self.actions, Finite):
            return self.drift(t, x, primal), self.running_cost(t, x, primal) + penalty
        row, weight, used = self._mixture(t, x, choice)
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
        curvatures = hessian_diagonal(lambda a: self.running_cost(t, x, a), a)
        return curvatures.abs().nanmedian(0).values.nan_to_num(posinf=0)

    @cached_property
    def approach_rate(self) -> float:
        """The most times over, in a unit of time, that a path may cover its way to a constraint."""
        return constraint.highest_approach_rate(self)

    @cached_property
    def steep(self) -> bool:
        """Whether H's curvature in the action may run over decades, as that of a utility does."""
        if self.actions.bounded:
            return self.domain.constrains and regularity.has_uneven_curvature(self)
        unknown = self.domain.constrains or self.controls_noise
        return unknown or regularity.has_uneven_curvature(self)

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
        rounds = 8 if self.landmarks is not None else 3 if self.steep else 1
        coupling = min(2 * self.actions.size, 24) if self.controls_noise else 1
        return self.actions.effort * max(rounds, coupling)

    @cached_property
    def _typical_action(self) -> Tensor:
        """The example whose noise is of middling size."""
        t, x, a = self.examples()
        sigma = self.diffusion(t[:1].repeat(len(a)), x[:1].repeat(len(a), 1), a)
        return a[sigma.square().sum((1, 2)).median(0).indices]

    def _mixture(
        self, t: Tensor, x: Tensor, choice: Choice
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
        """The rows, weights and arguments of the finite actions in use, which are usually few."""
        assert isinstance(self.actions, Finite)
        primal = choice.primal.to(x)
        row, point = (primal > 1e-10).nonzero(as_tuple=True)
        return row, primal[row, point], (t[row], x[row], self.actions.points.to(x)[point])

    def _check_diffusion(
        self, diffusion: Any, t: Tensor, x: Tensor, a: Tensor
    ) -> dict[torch.dtype, Tensor] | CheckedFunction:
        dim = self.domain.dim
        if self.controls_noise:
            checked = CheckedFunction("diffusion(t, x, a)", diffusion, (t, x, a), [dim, "m"])
            if not isinstance(self.actions, Finite):
                checked.require_gradient((t, x, a), 2)
            return checked
        if callable(diffusion):
            return CheckedFunction("diffusion(t, x)", diffusion, (t, x), [dim, "m"])
        given = checks.as_tensor(diffusion, "diffusion: expected a number, a matrix or a function")
        if given.ndim == 0:
            self._level = checks.number("diffusion", diffusion, at_least=0)
            given = self._level * torch.eye(dim, dtype=torch.float64)
        matrix = checks.array("diffusion", given, dim, "m")[None]
        return {torch.float64: matrix, torch.float32: matrix.float()}


def _takes_the_action(diffusion: Any) -> bool:
    """Whether it has three required parameters. A module's are those of its `forward`."""
    try:
        parameters = inspect.signature(getattr(diffusion, "forward", diffusion)).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (one for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD)
    return sum(one.default is one.empty for one in positional) == 3
