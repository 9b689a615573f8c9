"""A first policy where no sketch will do: live off a stock at the pace of the problem's own time.

A utility has no best action for a flat V, and a policy that spends too fast has an infinite cost.
So such problems are solved from this policy on, by steps in a false time that start out short.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.equation.hamiltonian import Hamiltonian, derivatives
from mdtorch.equation.mirror_step import minimise
from mdtorch.problem import Problem
from mdtorch.simulation.paths import Policy, longest_time
from mdtorch.support.calculus import value_and_gradient
from mdtorch.support.randomness import seeded

ROUNDS = 9  # of its mirror step, which may well have no end to find
RATE_ALLOWANCE = (
    10.0  # how much faster than the first policy the later ones may spend, while easing in
)
SETTLING, STEADYING = 1.0, 5.0  # inertia per unit of the problem's time, and of a policy's pace


@dataclass(frozen=True)
class MyopicGuess:
    problem: Problem

    @cached_property
    def time(self) -> float:
        return longest_time(self.problem)

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        return value_and_gradient(self.problem.terminal_cost, x)[1].nan_to_num(posinf=0, neginf=0)

    def policy(self, t: Tensor, x: Tensor) -> Choice:
        """Greedy for the terminal cost, within the pace."""
        problem = self.problem
        found = derivatives(problem, problem.terminal_cost, x)
        hamiltonian = Hamiltonian.of(problem, t, x, *found, approach_rate=self.approach_rate(t, x))
        return minimise(hamiltonian, len(x), rounds=ROUNDS)

    def around(self, problem: Problem) -> "MyopicGuess":
        return MyopicGuess(problem)

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """Roughly what that policy costs, if the state stood still."""
        cost = self.problem.coefficients(t, x, self.policy(t, x))[1]
        return self.problem.terminal_cost(x) + self.time * cost

    def approach_rate(self, t: Tensor, x: Tensor, allowance: float = 1.0) -> Tensor | float:
        """A limit for `Problem.admit` that leaves room beyond what no action can prevent."""
        problem = self.problem
        if not problem.domain.constrains:
            return 0.0
        usual = Choice(*(part.expand(len(x), -1) for part in problem.reference(t, x)))
        least = problem.coefficients(
            t, x, problem.admit(t, x, usual, approach_rate=1e-3 / self.time)
        )[0]
        return allowance / self.time + 2 * self.outflow(x, least)

    @seeded(0)
    def allowance_for(self, policy: Policy) -> float:
        """A `haste` that leaves this policy ample room at the start."""
        t, x = self.problem.sample_times(256).float(), self.problem.sample_start(256).float()
        drift = self.problem.coefficients(t, x, policy(t, x))[0]
        return max(RATE_ALLOWANCE, 3 * float(self.outflow(x, drift).max()) * self.time)

    def inverse_step(self, x: Tensor, drift: Tensor) -> Tensor:
        """One over the step in false time: so short that no stock shrinks by much in it."""
        return SETTLING / self.time + STEADYING * self.outflow(x, drift)

    def outflow(self, x: Tensor, drift: Tensor) -> Tensor:
        """The pace at which a drift uses up the depth below a constraining face."""
        domain = self.problem.domain
        if not domain.constrains:
            return torch.zeros_like(x[:, 0])
        depths = domain.constraints.depths(x).clamp(min=0) + domain.chart.softening.to(x)
        return (-domain.constraints.along(drift) / depths).amax(1).clamp(min=0)


def needs_myopic_guess(problem: Problem) -> bool:
    """Whether H may have no minimum for a sketch, which knows neither constraints nor noise."""
    if problem.domain.constrains:
        return True
    if problem.actions.bounded or not problem.controls_noise:
        return False
    return not bool((problem.action_curvature > 0).all())
