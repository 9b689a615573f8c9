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
from mdtorch.problem.task import EXAMPLES, Task
from mdtorch.support import checks
from mdtorch.support.calculus import gradient_and_hessian
from mdtorch.support.checked_function import CheckedFunction
from mdtorch.support.randomness import seeded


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
            n random states. Training then concentrates on where these paths go.
    """

    def __init__(
        self,
        *,
        domain: Domain,
        actions: ActionSet,
        horizon: float,
        drift: Callable[[Tensor, Tensor, Tensor], Tensor],
        diffusion: Any,
        running_cost: Callable[[Tensor, Tensor, Tensor], Tensor],
        terminal_cost: Callable[[Tensor], Tensor] | None = None,
        tau: float = 0.0,
        reference_policy: Any = None,
        discount: float = 0.0,
        exit_cost: Callable[[Tensor, Tensor], Tensor] | None = None,
        start: Any = None,
    ) -> None:
        super().__init__(domain, actions, horizon, tau, reference_policy, discount)
        t, x, a = self.examples()
        self.drift = CheckedFunction("drift(t, x, a)", drift, (t, x, a), [domain.dim])
        self.running_cost = CheckedFunction("running_cost(t, x, a)", running_cost, (t, x, a), [])
        if not isinstance(actions, Finite):
            self.drift.require_gradient((t, x, a), 2)
            self.running_cost.require_gradient((t, x, a), 2)
        self._diffusion = self._check_diffusion(diffusion, t, x)

        self.has_exit_cost = exit_cost is not None
        if self.stationary and exit_cost is not None:
            if terminal_cost is not None:
                raise InputError(
                    "terminal_cost: it is never paid when the horizon is infinite and there is "
                    "an exit_cost. Give one of the two"
                )
            terminal_cost = lambda x: self.exit_cost(x.new_zeros(len(x)), x)  # noqa: E731
        self.exit_cost: Callable[[Tensor, Tensor], Tensor] = lambda t, x: self.terminal_cost(x)
        if exit_cost is not None:
            self.exit_cost = checked = CheckedFunction("exit_cost(t, x)", exit_cost, (t, x), [])
            for index in (0, 1):
                checked.require_gradient((t, x), index)
        self.terminal_cost = CheckedFunction("terminal_cost(x)", terminal_cost, (x,), [])
        self.terminal_cost.require_gradient((x,), 0)

        self.start = start if start is None or callable(start) else self._check_states(start)
        if not torch.equal(*(seeded(0)(self.sample_start)(8) for _ in range(2))):
            raise InputError("start(n): expected it to draw with torch, so that a seed fixes it")

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """σ of shape (n, d, m), or (1, d, m) when it is constant."""
        sigma = self._diffusion
        return sigma.to(x) if isinstance(sigma, Tensor) else sigma(t, x)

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
        if self.start is None:
            return self.domain.sample(n)
        if isinstance(self.start, Tensor):
            return self.start[torch.randint(len(self.start), (n,))]
        count = max(n, EXAMPLES)
        drawn = checks.array("start(n)", self.start(count), count, self.domain.dim)
        inside = drawn[self.domain.contains(drawn)]  # the tails are cut at the boundary
        if 10 * len(inside) < count:
            raise InputError(
                f"start(n): expected states inside the domain; got {len(inside)} of {count} inside"
            )
        return inside[torch.randperm(max(n, len(inside)))[:n] % len(inside)]

    @cached_property
    def action_curvature(self) -> Tensor:
        """The typical ∂²f/∂aᵢ² of each coordinate, which preconditions the mirror step."""
        t, x, a = self.examples()
        hessian = gradient_and_hessian(lambda a: self.running_cost(t, x, a), a)[1]
        return hessian.diagonal(dim1=1, dim2=2).abs().nanmedian(0).values.nan_to_num(posinf=0)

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

    def _check_diffusion(self, diffusion: Any, t: Tensor, x: Tensor) -> Tensor | CheckedFunction:
        dim = self.domain.dim
        if callable(diffusion):
            return CheckedFunction("diffusion(t, x)", diffusion, (t, x), [dim, "m"])
        given = checks.as_tensor(diffusion, "diffusion: expected a number, a matrix or a function")
        if given.ndim == 0:
            level = checks.number("diffusion", diffusion, at_least=0)
            return level * torch.eye(dim, dtype=torch.float64)[None]
        return checks.array("diffusion", given, dim, "m")[None]

    def _check_states(self, states: Any) -> Tensor:
        given = checks.as_tensor(states, "start: expected a state, states or a function")
        table = checks.array("start", torch.atleast_2d(given), "k", self.domain.dim)
        outside = table[~self.domain.contains(table)]
        if len(outside):
            raise InputError(f"start: expected states inside the domain; got {outside[0].tolist()}")
        return table
