"""An initial policy for stocks and utilities: greedy for g, but spending at a moderate rate.

A utility has no best action for a flat V, and a policy that spends too fast has an infinite cost.
So such problems are solved from this policy on, by pseudo-transient continuation.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.equation import ClosedForm, Equation, minimise
from mdtorch.preparation.short_time import terminal_gradient
from mdtorch.simulation import Policy
from mdtorch.support import seeded

ROUNDS = 9  # of its mirror step, which may well have no end to find
RATE_ALLOWANCE = 10.0  # how much faster than this policy the next ones may spend
OUTFLOW_WEIGHT = 5.0  # pseudo-time steps in the time that a stock would last


@dataclass(frozen=True)
class MyopicGuess:
    equation: Equation

    @property
    def time(self) -> float:
        return self.equation.effective_horizon

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        return terminal_gradient(self.equation.problem, x)

    def policy(self, t: Tensor, x: Tensor) -> Choice:
        terminal = ClosedForm(lambda t, x: self.equation.problem.terminal_cost(x))
        hamiltonian = self.equation.hamiltonian(t, x, terminal, self.approach_rate(t, x))
        return minimise(hamiltonian, len(x), rounds=ROUNDS)

    def around(self, equation: Equation) -> "MyopicGuess":
        return MyopicGuess(equation)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """About what that policy costs, if the state stood still."""
        cost = self.equation.coefficients(t, x, self.policy(t, x)).cost
        return self.equation.problem.terminal_cost(x) + self.time * cost

    def approach_rate(self, t: Tensor, x: Tensor, allowance: float = 1.0) -> Tensor | None:
        """A rate for `Equation.admit` that leaves room beyond what no action can prevent."""
        equation, problem = self.equation, self.equation.problem
        if not problem.domain.constrains:
            return None
        slowest = equation.admit(t, x, problem.reference(t, x).expand(len(x)), 1e-3 / self.time)
        return allowance / self.time + 2 * self.outflow(x, equation.drift(t, x, slowest))

    @seeded(0)
    def allowance_for(self, policy: Policy) -> float:
        """An `allowance` that leaves this policy ample room at the start."""
        problem = self.equation.problem
        t, x = problem.sample_times(256).float(), problem.sample_start(256).float()
        drift = self.equation.drift(t, x, policy(t, x))
        return max(RATE_ALLOWANCE, 3 * float(self.outflow(x, drift).max()) * self.time)

    def inverse_step(self, x: Tensor, drift: Tensor) -> Tensor:
        """One over a pseudo-time step so short that no stock shrinks by much in it."""
        return 1 / self.time + OUTFLOW_WEIGHT * self.outflow(x, drift)

    def outflow(self, x: Tensor, drift: Tensor) -> Tensor:
        """The rate at which a drift uses up the depth below a constraining face."""
        domain = self.equation.problem.domain
        if not domain.constrains:
            return torch.zeros_like(x[:, 0])
        depths = domain.constraints.depths(x).clamp(min=0) + domain.chart.softening.to(x)
        return (-domain.constraints.along(drift) / depths).amax(1).clamp(min=0)


def needs_myopic_guess(equation: Equation) -> bool:
    """Whether H may have no minimum for an affine guess, which knows no constraint or noise."""
    problem = equation.problem
    if problem.domain.constrains:
        return True
    if problem.actions.bounded or not problem.controls_noise:
        return False
    return not bool((equation.traits.action_curvature > 0).all())
