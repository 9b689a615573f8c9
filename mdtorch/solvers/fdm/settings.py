"""The settings of the finite-difference solver, and the grids that it refuses."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from mdtorch.actions import Finite
from mdtorch.domains.curved import Curved
from mdtorch.equation import Equation
from mdtorch.equation.work import mirror_step_work
from mdtorch.errors import InputError
from mdtorch.preparation.scales import Scales
from mdtorch.solvers.fdm.characteristics import stable_steps_per_cell, unsuited_to_characteristics
from mdtorch.support import checks, memory, require_counts
from mdtorch.updates import PolicyIteration, ProjectedGradient, Update, update_from

Size = tuple[int, int]  # points a side, and time steps between two dates or over the horizon
SWEEPS = 30  # Of any update but policy iteration, which runs to its fixed point.
# The semi-Lagrangian scheme's work, as nodes times steps times that of a mirror step.
NODE_STEPS = 2.5e6
FEWEST_CELLS, MOST_CELLS = 16, 1024
FEWEST_STEPS = 16
COARSEST = {0: 1, 1: 48, 2: 12, 3: 6}  # cells a side, by dimension


class Plan(NamedTuple):
    """The settings that depend on the problem."""

    scheme: str
    points: int
    steps: int
    iterations: int | None
    extrapolate: bool

    @property
    def follows_paths(self) -> bool:
        return self.scheme == "semi_lagrangian"

    def nested(self) -> list[Size]:
        """Its own size, after the coarser ones that give its error."""
        divisors = (1,) if self.iterations is not None else (4, 2, 1)[not self.extrapolate :]
        return [(max(4, (self.points - 1) // k) + 1, max(1, self.steps // k)) for k in divisors]

    def scaled(self, share: float) -> "Plan":
        """The plan with this share of its cells a side and of its steps."""
        cells = _multiple_of_4(max(share * (self.points - 1), min(FEWEST_CELLS, self.points - 1)))
        steps = min(_multiple_of_4(share * self.steps), self.steps)
        return self._replace(points=cells + 1, steps=steps)

    def ladder(self, equation: Equation) -> list[Size]:
        """Nested sizes that double from a very coarse one to about its own."""
        cells, timed = self.points - 1, not equation.problem.stationary
        rungs = max(2, int(math.log2(cells / COARSEST[_dim(equation)])))
        cells, steps = max(4, round(cells / 2**rungs)), max(2, round(self.steps / 2**rungs))
        return [(cells * 2**k + 1, steps * 2**k if timed else 1) for k in range(rungs + 1)]


@dataclass(frozen=True)
class Settings:
    """Documented in `conf/solver/fdm.yaml`. None means: derive it from the problem."""

    scheme: str | None = None
    points: int | None = None
    steps: int | None = None
    update: str | Update = "policy_iteration"
    iterations: int | None = None
    eta: float | None = None
    extrapolate: bool | None = None

    def __post_init__(self) -> None:
        require_counts(self, points=(5, 10**7), steps=(1, 10**7), iterations=(0, 10**7))
        if self.scheme is not None:
            checks.option("scheme", self.scheme, ("fitted", "upwind", "semi_lagrangian"))
        update_from(self.update, self.eta)
        if self.extrapolate is not None:
            checks.flag("extrapolate", self.extrapolate)

    @property
    def chosen_update(self) -> Update:
        return update_from(self.update, self.eta)

    def plan(self, equation: Equation, scales: Scales | None = None) -> Plan:
        """Without the `scales` it has the least default size, and serves to refuse early."""
        problem, dim = equation.problem, _dim(equation)
        if dim > 3:
            raise InputError(
                f"fdm solves up to 3 dimensions; in {dim}, even 50 points a side make about "
                f"1e{dim * 1.699:.0f} nodes. Use solver=galerkin"
            )
        factors = getattr(problem.domain, "factors", [])
        if any(not one.bounded or (isinstance(one, Curved) and one.reflects) for one in factors):
            raise InputError(
                "fdm takes a Product with a curved side only if that is an exit, and the other "
                "axes are bounded. Use solver=galerkin"
            )
        if self.update == "soft_policy_iteration" and problem.tau == 0:
            raise InputError("update: soft_policy_iteration needs tau > 0. Use policy_iteration")
        if isinstance(self.chosen_update, ProjectedGradient):
            problem.actions.project(torch.zeros(1, problem.actions.size))  # not every set can
        if problem.stationary and self.steps not in (None, 1):
            raise InputError("steps: a problem without a horizon has no time steps. Drop it")

        iterations = self.iterations
        if iterations is None and self.chosen_update != PolicyIteration():
            iterations = SWEEPS
        scheme = self._scheme_for(equation, has_sweeps=iterations is not None)
        accurate = scheme == "fitted" and iterations is None
        points, steps = _default_size(equation, scales if accurate else None)
        if scheme == "semi_lagrangian":
            points, steps = _size_along_characteristics(equation, self.points)
        points, steps = self.points or points, 1 if problem.stationary else self.steps or steps
        nested = points % 4 == 1 and points > 16 and (steps % 4 == 0 or problem.stationary)
        if self.extrapolate and not (accurate and nested):
            raise InputError(
                "extrapolate: it needs the fitted scheme, no `iterations`, points = 4k + 1 ≥ 17 "
                f"and steps = 4m; got {points} points and {steps} steps"
            )
        regimes = math.prod(map(len, problem.domain.discrete.values()))
        size, nodes = problem.actions.size, (points + 4) ** dim * regimes
        per_level = 48 + (0 if iterations is None else 40 * size)
        memory.require_memory(
            nodes
            * (
                per_level * ((steps + 1) * sum(problem.calendar.shares) + 2)
                + 500 * dim
                + 48 * size
                + 400 * problem.domain.dim * len(problem.jumps)
            ),
            f"a grid of {points}^{dim}{f' × {regimes:,}' * (regimes > 1)} nodes and {steps} steps",
            "Lower points or steps, or use solver=galerkin",
        )
        extrapolate = accurate and nested and self.extrapolate is not False
        return Plan(scheme, points, steps, iterations, extrapolate)

    def finer_plan(self, equation: Equation, scales: Scales, work: float) -> Plan | None:
        """A grid for `work` times the default's, unless the user fixed one or it would not fit."""
        problem, plan = equation.problem, self.plan(equation, scales)
        if self.points or self.steps or plan.iterations is not None:
            return None
        factor = work ** (1 / max(_dim(equation) + (not problem.stationary), 1))
        points = 4 * int(factor * (plan.points - 1) / 4) + 1
        steps = None if problem.stationary else 4 * int(factor * plan.steps / 4)
        try:
            return dataclasses.replace(self, points=points, steps=steps).plan(equation)
        except InputError:
            return None

    def _scheme_for(self, equation: Equation, *, has_sweeps: bool) -> str:
        """The one that was asked for. The default is semi-Lagrangian for a game that suits it."""
        if self.scheme not in (None, "semi_lagrangian"):
            return self.scheme
        unsuited = "a table of actions" if has_sweeps else unsuited_to_characteristics(equation)
        if self.scheme and unsuited:
            raise InputError(f"scheme: semi_lagrangian cannot take {unsuited}. Leave scheme unset")
        is_default = equation.problem.is_a_game and not (unsuited or self.extrapolate)
        return "semi_lagrangian" if self.scheme or is_default else "fitted"


def _size_along_characteristics(equation: Equation, points: int | None) -> tuple[int, int]:
    """Points that take a few seconds, unless some are given, and steps that are stable on them."""
    dim = _dim(equation)
    problem = equation.problem
    steps_per_cell = stable_steps_per_cell(equation)
    regimes = math.prod(map(len, problem.domain.discrete.values()))
    affordable = NODE_STEPS / (mirror_step_work(equation) * regimes * steps_per_cell)
    cells = min(max(affordable ** (1 / (dim + 1)), FEWEST_CELLS), MOST_CELLS)
    points = points or _multiple_of_4(cells) + 1
    steps = problem.calendar.steps_in_a_stage(max(steps_per_cell * (points - 1), FEWEST_STEPS))
    return points, 4 * math.ceil(steps / 4)


def _default_size(equation: Equation, scales: Scales | None) -> tuple[int, int]:
    """Points and steps that resolve the problem's layers, within about half a minute's work."""
    dim, actions, calendar = _dim(equation), equation.problem.actions, equation.problem.calendar
    if scales is None:
        return {0: 17, 1: 401, 2: 101, 3: 25}[dim], _multiple_of_4(calendar.steps_in_a_stage(20))
    effort = 1 + actions.size / 150 if isinstance(actions, Finite) else mirror_step_work(equation)
    if equation.problem.controls_noise and dim > 1:  # each policy has its stencil
        effort *= 10
    regimes = math.prod(map(len, equation.problem.domain.discrete.values()))
    if equation.problem.jumps and not equation.problem.stationary:  # each step builds their matrix
        effort = max(effort, mirror_step_work(equation)) * (regimes if dim else 1) * 8
    if equation.problem.intervenes:  # each round searches the sizes, and builds the rows that act
        effort *= 6 if equation.problem.stationary else 24 + 170 * len(equation.problem.impulses)
    if calendar:  # Each date adds steps, and a search over any sizes.
        effort *= calendar.work**2 * (regimes if dim else 1) * equation.problem.events.work
    shrink = effort ** (-1 / (dim + 1))
    cells, steps = {0: (16, 768), 1: (4096, 1024), 2: (256, 160), 3: (48, 64)}[dim]
    cells_wanted = min(max(8 / scales.boundary_layer, 0.6 * cells), shrink * cells)
    steps_wanted = min(max(30 / scales.terminal_layer**0.5, 0.5 * steps), shrink * steps)
    steps_wanted = calendar.steps_in_a_stage(max(steps_wanted, 16))
    steps = _multiple_of_4(steps_wanted)
    if calendar:  # Where short stages force more steps than are wanted, the cells give way.
        cells_wanted *= min(1.0, steps_wanted / steps) ** (1 / max(dim, 1))
    return _multiple_of_4(max(cells_wanted, 16)) + 1, steps


def _multiple_of_4(count: float) -> int:
    """The nearest one above 0. It can be halved twice, for the grids that give the error."""
    return 4 * max(1, round(count / 4))


def _dim(equation: Equation) -> int:
    return int(equation.problem.domain.continuous.sum())
