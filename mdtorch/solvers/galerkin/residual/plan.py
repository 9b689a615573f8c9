"""The residual critic's sizes."""

from functools import partial
from typing import Any

from torch.optim import Optimizer

from mdtorch.preparation import scales
from mdtorch.preparation.affine_guess import affine_guess
from mdtorch.preparation.myopic_guess import MyopicGuess, needs_myopic_guess
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.truncation import around_start, place, with_tails
from mdtorch.problem import Problem
from mdtorch.simulation.paths import Policy, longest_time
from mdtorch.solvers.galerkin.model import GalerkinModel
from mdtorch.solvers.galerkin.plan import Plan
from mdtorch.solvers.galerkin.residual import boundary
from mdtorch.solvers.galerkin.residual.critic import BellmanCritic
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.galerkin.residual.pilot import MARGIN, truncate_by_pilots
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.solvers.neural.fitting import LazyGaussNewton, require_fit
from mdtorch.support.calculus import ValueFunction

ITERATIONS = 120
MANY = 16  # dimensions, beyond which steps are dear, and a small batch is too thin
LONG = 16  # a horizon, in the system's own times
# Half steps average out a small batch's noise, and each weight soon moves at its own pace.
SMALL_BATCH = {
    "identity_decades": 24.0,
    "step_length": 0.5,
    "medians": 1.5,
    "damping": 0.1,
    "first_decrease": 5.0,
}
# No network fits a kink or a jump exactly.
NONSMOOTH = {"residual_damping": 2.0}
# With far more weights than points, those that a batch hardly feels would be free to wander.
UNDERDETERMINED = {"least_identity_weight": 0.2}


class ResidualPlan(Plan):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, self.adam, dim = settings, settings.optimizer == "adam", problem.domain.dim
        self.batch_size = settings.batch_size or (512 if self.adam else 2000)
        self.width = settings.width or (48 if self.adam else 20 if dim <= 3 else 24)
        channels = problem.diffusion(*problem.examples()[:2]).shape[2] + 2
        require_fit(self.batch_size, dim, self.width, settings.depth, channels, not self.adam)

        self.problem, self.guide, guess = _placed(problem)
        self.scales = scales.measure(self.problem, guess)
        usual = 3000 if self.adam else ITERATIONS if dim <= MANY else 2 * ITERATIONS // 3
        # Smooth data inside walls leave no kink to find, and no false solution to fall into.
        self.plain = not (self.adam or settings.eta or self.guide or self.scales.sharp)
        self.brisk = self.plain and dim <= MANY
        self.iterations = settings.iterations or (3 * usual // 2 if self.scales.sharp else usual)

    def blueprint(self) -> dict[str, Any]:
        return self.settings.residual_blueprint(self.problem, self.scales, self.width)

    def learners(self, model: GalerkinModel) -> tuple[BellmanCritic, Optimizer]:
        assert isinstance(model.network, ValueNetwork)
        critic = BellmanCritic(
            model.network,
            self.batch_size,
            self.settings,
            self.guide,
            growing=self.brisk,
            tuning=self._tuning(),
        )
        # A mirror step in closed form all but forgets where the actor starts it.
        idle = self.plain and self.problem.step_effort <= 1
        fitter = LazyGaussNewton if idle else self.settings.fitter
        return critic, model.actor_fitter(partial(fitter, least_damping=1e-5))

    def _tuning(self) -> dict[str, float]:
        if self.brisk:
            return SMALL_BATCH
        broad = self.problem.domain.dim > MANY
        return (NONSMOOTH if self.scales.rough else {}) | (UNDERDETERMINED if broad else {})


def _placed(problem: Problem) -> tuple[Problem, Policy | None, ValueFunction | None]:
    """The problem in its window, with a first policy and a guess at V if it needs them."""
    if problem.bounded:
        long = problem.start is not None and not problem.average
        long = long and longest_time(problem) > LONG * short_time_expansion(problem).validity
        return problem, affine_guess(problem).policy if long else None, None
    if needs_myopic_guess(problem):
        problem, guide = place(problem)
        problem, pilot = truncate_by_pilots(problem, guide, MyopicGuess(problem).value)
    elif problem.stationary and boundary.may_lose_paths(
        problem
    ):  # a sketch's paths may never settle
        problem = around_start(problem)
        problem, pilot = truncate_by_pilots(problem, affine_guess(problem), None)
    else:
        problem, guide = place(problem)
        return with_tails(problem, guide.policy, MARGIN), guide.policy, None
    return problem, pilot.policy, pilot.value
