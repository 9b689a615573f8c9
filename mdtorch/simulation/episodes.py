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
MOST_SPENT = 0.95  # In a step, of the distance from a constraint, on which a cost may be infinite.
SURVEY_EPISODES = 256
ROUNDING = 1e-6


class Outcome(NamedTuple):
    """What came of one step of some episodes."""

    cost: Tensor  # all that the step cost
    x: Tensor
    done: Tensor  # The problem has ended, so nothing more is due.
    cut: Tensor  # The episode has ended, although the problem would go on.


class Experience(NamedTuple):
    """Steps of episodes, one in each row."""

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
        self.steps = checks.integer("steps", steps)
        self.dt = checks.number("dt", dt, above=0)
        super().__init__(domain, actions, self.steps * self.dt, tau)
        self.discount = checks.number("discount", discount, at_least=0)

    @abstractmethod
    def reset(self, episodes: int) -> Tensor:
        """The first states of up to this many new episodes. Seed them from torch's generator."""

    @abstractmethod
    def step(self, running: Tensor, t: Tensor, x: Tensor, action: Tensor) -> Outcome:
        """The outcome of one action in each of the episodes numbered in `running`."""

    def at_random(self, t: Tensor, x: Tensor) -> Tensor:
        """A random action at each point."""
        if isinstance(self.actions, Finite):
            return torch.randint(self.actions.size, (len(t),))
        return self.actions.narrow(self.actions.sample(len(t)), x)

    def is_last_step(self, t: Tensor) -> Tensor:
        """Whether a step from each time ends at the horizon."""
        return t > self.horizon - 1.5 * self.dt

    def play(self, behaviour: Behaviour, episodes: int) -> tuple[Experience, Tensor]:
        """The steps of so many whole episodes, and the discounted cost of each episode."""
        steps: list[Experience] = []
        totals = []
        while episodes > 0:
            x = self.reset(episodes)
            episodes -= len(x)
            batch, total = self._play_from(x, behaviour)
            steps += batch
            totals.append(total)
        return Experience.join(steps), torch.cat(totals)

    @seeded(0)
    def range_of_play(self) -> tuple[Tensor, Tensor]:
        """The corners of a box half as wide again as what random play visits."""
        seen, _ = self.play(self.at_random, SURVEY_EPISODES)
        least, most = torch.cat([seen.x, seen.next_x]).double().aminmax(dim=0)
        margin = (most - least) / 4
        return least - margin, most + margin

    def _play_from(self, x: Tensor, behaviour: Behaviour) -> tuple[list[Experience], Tensor]:
        running = torch.arange(len(x))
        total = torch.zeros(len(x)).double()
        steps = []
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
            steps.append(Experience(t, x, action, cost, t + self.dt, after, done))
            total[running] += cost * (-self.discount * t).exp()
            go_on = ~(done | cut)
            running = running[go_on]
            x = after[go_on]
            if not len(running):
                break
        return steps, total


class ProblemSimulator(Simulator):
    """A `Problem` in discrete time: Euler steps, which end at T or at a state outside the domain.

    The terminal or exit cost is charged at that last state, as part of the last step's cost.
    An action that would take the state through a constraint is cut back. Without a horizon, an
    episode is cut after as long as a simulated path runs.
    """

    TERMS = "horizon", "average", "Parameter", "Discrete", "jumps"

    def __init__(self, equation: Equation, dt: float | None = None) -> None:
        problem = equation.problem
        problem.require_terms(self.TERMS, "an environment")
        steps, dt = _steps_and_length(equation, dt)
        super().__init__(problem.domain, problem.actions, steps, dt, problem.tau, problem.discount)
        self._equation = equation
        self._problem = problem
        self.reference_policy = problem.reference_policy
        self.maximises = problem.maximises

    def reset(self, episodes: int) -> Tensor:
        return self._problem.sample_start(episodes).float()

    def step(self, running: Tensor, t: Tensor, x: Tensor, action: Tensor) -> Outcome:
        return self.advance(t, x, action, self.noise(x))

    def noise(self, x: Tensor) -> Tensor:
        """Standard normal noise for a step from each state."""
        return torch.randn(len(x), self._problem.noises).to(x)

    def advance(self, t: Tensor, x: Tensor, action: Tensor, noise: Tensor) -> Outcome:
        """The outcome of a step under this `noise`."""
        problem = self._problem
        is_last = self.is_last_step(t)
        t = t * (not problem.stationary)
        dt = torch.full_like(t, self.dt)
        a = self._admitted(t, x, action)
        move = euler_step(problem, x, problem.drift(t, x, a), problem.sigma(t, x, a), dt, noise)
        is_outside = ~self.domain.contains(move.after)
        leap = jump_step(problem, (t, x, a), move.after, dt * ~is_outside, every_jump=True)

        has_left = is_outside | leap.escapes
        is_cut = is_last & ~has_left & problem.stationary
        is_at_the_horizon = is_last & ~has_left & ~is_cut
        due = leap.cost
        if is_at_the_horizon.any():
            due[is_at_the_horizon] += problem.terminal_cost(leap.after[is_at_the_horizon])
        if is_outside.any():
            exit_time = t[is_outside] + self.dt * (not problem.stationary)
            due[is_outside] = problem.exit_cost(exit_time, leap.after[is_outside])
        decay = torch.tensor(-self.discount * self.dt).exp()
        cost = problem.running_cost(t, x, a) * self.dt + due * decay
        return Outcome(cost, leap.after, done=has_left | is_at_the_horizon, cut=is_cut)

    def _admitted(self, t: Tensor, x: Tensor, action: Tensor) -> Tensor:
        """The physical action, cut back if it would take the state through a constraint."""
        actions = self.actions
        a = actions.points.to(x)[action] if isinstance(actions, Finite) else action
        if not self.domain.constrains:
            return a
        choice = self._equation.admit(t, x, actions.near(a), rate=MOST_SPENT / self.dt)
        return actions.action(choice.primal).to(x)


def _steps_and_length(equation: Equation, dt: float | None) -> tuple[int, float]:
    """The number of steps in an episode, and `dt` or its default."""
    problem = equation.problem
    span = equation.typical_time if problem.stationary else problem.horizon
    dt = span / DEFAULT_STEPS if dt is None else checks.number("dt", dt, above=0)
    if problem.stationary:
        return math.ceil(DURATIONS * span / dt - ROUNDING), dt
    steps = round(span / dt)
    if abs(steps * dt - span) > ROUNDING * span:
        raise InputError(f"dt: expected the horizon {span:g} over a whole number; got {dt:g}")
    return steps, dt
