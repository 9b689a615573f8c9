"""Episodes of transitions: all that a model-free learner ever sees."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Finite
from mdtorch.domains import Domain
from mdtorch.equation import Equation
from mdtorch.errors import InputError
from mdtorch.problem import Task
from mdtorch.simulation.stepper import euler_step, jump_step
from mdtorch.simulation.times import DURATIONS
from mdtorch.support import checks, seeded

# From (t, x) to a physical action (n, p), or for finite actions to the point's index (n,).
Behaviour = Callable[[Tensor, Tensor], Tensor]
DEFAULT_STEPS = 20
MOST_SPENT = 0.95  # in a step, of the depth below a constraint, on which a cost may be infinite


class Outcome(NamedTuple):
    """`cost` is all that the step cost. `done` ends the problem; `cut` only ends the episode."""

    cost: Tensor
    x: Tensor
    done: Tensor
    cut: Tensor


class Experience(NamedTuple):
    t: Tensor
    x: Tensor
    action: Tensor
    cost: Tensor
    next_t: Tensor
    next_x: Tensor
    done: Tensor

    def rows(self, index: Tensor | slice) -> "Experience":
        return Experience(*(column[index] for column in self))

    @staticmethod
    def join(parts: "list[Experience]") -> "Experience":
        return Experience(*(torch.cat(columns) for columns in zip(*parts, strict=True)))


class Simulator(Task, ABC):
    """A task known only by trying it: episodes of at most `steps` actions, each held for `dt`."""

    def __init__(
        self,
        domain: Domain,
        actions: ActionSet,
        steps: int,
        dt: float,
        tau: float = 0.0,
        discount: float = 0.0,
    ) -> None:
        self.steps, self.dt = checks.integer("steps", steps), checks.number("dt", dt, above=0)
        super().__init__(domain, actions, self.steps * self.dt, tau)
        self.discount = checks.number("discount", discount, at_least=0)

    @abstractmethod
    def reset(self, episodes: int) -> Tensor:
        """Begin up to this many episodes, and return their states. Seed from torch's generator."""

    @abstractmethod
    def step(self, running: Tensor, t: Tensor, x: Tensor, action: Tensor) -> Outcome:
        """Advance the episodes numbered in `running`."""

    def at_random(self, t: Tensor, x: Tensor) -> Tensor:
        if isinstance(self.actions, Finite):
            return torch.randint(self.actions.size, (len(t),))
        return self.actions.narrow(self.actions.sample(len(t)), x)

    def play(self, behaviour: Behaviour, episodes: int) -> tuple[Experience, Tensor]:
        """Whole episodes: their transitions, and the discounted cost of each."""
        parts, totals = [], []
        while episodes > 0:
            x = self.reset(episodes)
            running, total = torch.arange(len(x)), torch.zeros(len(x)).double()
            episodes -= len(x)
            for k in range(self.steps):
                t = torch.full((len(x),), k * self.dt)
                action = behaviour(t, x)
                cost, after, done, cut = self.step(running, t, x, action)
                if not (cost.isfinite().all() and after.isfinite().all()):
                    raise InputError(
                        f"the simulator gave a NaN or infinite cost or state in step {k + 1}. "
                        "If its paths blow up, shorten dt or check the drift"
                    )
                done = done | (k + 1 == self.steps)
                parts.append(Experience(t, x, action, cost, t + self.dt, after, done))
                total[running] += cost * (-self.discount * t).exp()
                running, x = running[~(done | cut)], after[~(done | cut)]
                if not len(running):
                    break
            totals.append(total)
        return Experience.join(parts), torch.cat(totals)

    @seeded(0)
    def range_of_play(self) -> tuple[Tensor, Tensor]:
        """A box half as wide again as what random play visits."""
        seen = self.play(self.at_random, 256)[0]
        least, most = torch.cat([seen.x, seen.next_x]).double().aminmax(dim=0)
        return least - (most - least) / 4, most + (most - least) / 4


class ProblemSimulator(Simulator):
    """A `Problem` in discrete time: Euler steps, which end at T or at a state outside the domain.

    The terminal or exit cost is charged at that last state, as part of the last step's cost.
    An action that would take the state through a constraint is cut back. Without a horizon, an
    episode is cut after as long as a simulated path runs.
    """

    def __init__(self, equation: Equation, dt: float | None = None) -> None:
        problem, self._equation = equation.problem, equation
        problem.require_terms(
            ("horizon", "average", "Parameter", "Discrete", "jumps"), "an environment"
        )
        span = equation.typical_time if problem.stationary else problem.horizon
        dt = span / DEFAULT_STEPS if dt is None else checks.number("dt", dt, above=0)
        steps = math.ceil(DURATIONS * span / dt - 1e-6) if problem.stationary else round(span / dt)
        if not problem.stationary and abs(steps * dt - span) > 1e-6 * span:
            raise InputError(f"dt: expected the horizon {span:g} over a whole number; got {dt:g}")
        super().__init__(problem.domain, problem.actions, steps, dt, problem.tau, problem.discount)
        self.reference_policy, self._problem = problem.reference_policy, problem
        self.maximises = problem.maximises

    def reset(self, episodes: int) -> Tensor:
        return self._problem.sample_start(episodes).float()

    def step(self, running: Tensor, t: Tensor, x: Tensor, action: Tensor) -> Outcome:
        return self.advance(t, x, action, self.noise(x))

    def noise(self, x: Tensor) -> Tensor:
        return torch.randn(len(x), self._problem.noises).to(x)

    def advance(self, t: Tensor, x: Tensor, action: Tensor, noise: Tensor) -> Outcome:
        problem, dt = self._problem, self.dt
        late, t = t > self.horizon - 1.5 * dt, t * (not problem.stationary)
        a = self._admitted(t, x, action)
        drift, sigma = problem.drift(t, x, a), problem.sigma(t, x, a)
        after = euler_step(problem, x, drift, sigma, torch.full_like(t, dt), noise).after
        outside, steps = ~self.domain.contains(after), torch.full_like(t, dt)
        leap = jump_step(problem, (t, x, a), after, steps * ~outside, every_jump=True)
        after, final, escapes, _ = leap
        cut = late & ~outside & ~escapes & problem.stationary
        if (ending := late & ~outside & ~escapes & ~cut).any():
            final[ending] += problem.terminal_cost(after[ending])
        if outside.any():
            then = t[outside] + dt * (not problem.stationary)
            final[outside] = problem.exit_cost(then, after[outside])
        cost = problem.running_cost(t, x, a) * dt + final * torch.tensor(-self.discount * dt).exp()
        return Outcome(cost, after, outside | escapes | ending, cut)

    def _admitted(self, t: Tensor, x: Tensor, action: Tensor) -> Tensor:
        """The physical action, cut back if it would take the state through a constraint."""
        actions = self.actions
        a = actions.points.to(x)[action] if isinstance(actions, Finite) else action
        if not self.domain.constrains:
            return a
        choice = self._equation.admit(t, x, actions.near(a), MOST_SPENT / self.dt)
        return actions.action(choice.primal).to(x)
