"""The one place where a problem's traits choose the critic."""

from mdtorch.critics import (
    CostateCritic,
    Critic,
    MartingaleCritic,
    RegressionCritic,
    ResidualCritic,
)
from mdtorch.critics.residual.tuning import MANY
from mdtorch.equation import Equation
from mdtorch.errors import InputError
from mdtorch.preparation.comparison import UNDEFINED
from mdtorch.preparation.coupling import is_coupled
from mdtorch.preparation.optimal_paths import steers_its_drift, suits_paths
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.truncation import around_start
from mdtorch.problem.dynamics import GRID_DIM
from mdtorch.solvers.galerkin.recipes import (
    Collocation,
    Costates,
    OwnCritic,
    Paths,
    Recipe,
    Regression,
)
from mdtorch.solvers.galerkin.settings import Settings

# What the residual critic's small network can hold: any V in several dimensions, or in more
# dimensions one that varies along a few directions.
SEVERAL = 8
FEW = 4
DEEP = 32  # The most dimensions in which a deep network learns V in a few minutes.
CHARTED = {"periodic", "constrain"}  # The boundaries at which an ansatz's inputs suit V best.


def recipe_for(equation: Equation, settings: Settings) -> Recipe:
    """The recipe of the critic that was asked for, or else of the one that suits the equation."""
    options = equation.options
    needs_residual = bool(options.impulses or options.pushes.guarded_axes)
    if needs_residual and isinstance(settings.chosen_critic, MartingaleCritic):
        raise InputError(
            "interventions: the martingale critic takes no impulse, and no push that a side "
            "forces. Use critic=residual"
        )
    if isinstance(settings.chosen_critic, RegressionCritic) and not _is_an_expectation(equation):
        raise InputError(
            "critic: regression needs a horizon, and takes no action, no recursive cost, and no "
            "stop or intervention but on dates. Use another critic, or leave it unset"
        )
    if settings.chosen_critic:
        return recipe_of(settings, settings.chosen_critic, "it was asked for")
    if settings.sets_the_residual_critics_own:
        return recipe_of(settings, ResidualCritic(), "its optimizer or its depth was set")
    if needs_residual:
        return recipe_of(settings, ResidualCritic(), "there is an impulse or a forced push")
    problem = equation.problem
    is_beyond_a_grid = int((~problem.domain.static).sum()) > GRID_DIM
    if problem.calendar and is_beyond_a_grid and _is_an_expectation(equation):
        return recipe_of(settings, RegressionCritic(), "all that is decided, is decided on dates")
    # Small steps on Z need many iterations, and a deep network gets few.
    if settings.chosen_update.is_greedy and _needs_a_deep_network(equation):
        return recipe_of(settings, CostateCritic(), "the problem is nonlinear and coupled")
    if settings.chosen_update.is_greedy and _is_a_safe_set_in_space(equation):
        return recipe_of(settings, CostateCritic(), "an adversary's stop leaves V many kinks")
    return recipe_of(settings, *_best_suited(equation))


def recipe_of(settings: Settings, critic: Critic, reason: str) -> Recipe:
    """The recipe that goes with a critic. A subclass of one of ours keeps that one's."""
    if isinstance(critic, ResidualCritic):
        return Collocation(settings, critic, reason)
    if isinstance(critic, RegressionCritic):
        return Regression(settings, critic, reason)
    if isinstance(critic, CostateCritic):
        return Costates(settings, critic, reason)
    if isinstance(critic, MartingaleCritic):
        return Paths(settings, critic, reason)
    return OwnCritic(settings, critic, reason)


def _best_suited(equation: Equation) -> tuple[Critic, str]:
    """A critic and the reason. The residual one is the more accurate, where it can hold V."""
    problem = equation.problem
    domain = problem.domain
    if domain.static.all():
        return ResidualCritic(), "no axis has a gradient to learn from"
    # Between dates its network has to learn the data too, which takes it several times as long.
    most = GRID_DIM if problem.calendar and not problem.decides_on_dates else SEVERAL
    if domain.dim <= most:
        return ResidualCritic(), f"the state has at most {most} dimensions"
    charted = sorted(domain.kinds & CHARTED)
    if charted and (domain.dim <= MANY or equation.traits.ill_conditioned):
        return ResidualCritic(), f"it is the better at boundary={charted[0]!r}"
    if problem.start is None:
        return ResidualCritic(), "there is no start from which to run paths"
    if not (domain.absorbs or equation.options.stops or equation.traits.discontinuous):
        return MartingaleCritic(), "there are many dimensions, and no exit, stop or discontinuity"
    if short_time_expansion(around_start(equation)).has_many_features(FEW):
        return MartingaleCritic(), "V varies along many directions"
    reason = "V varies along few directions, and has an exit, a stop or a discontinuity"
    return ResidualCritic(), reason


def _is_an_expectation(equation: Equation) -> bool:
    """Whether V is the plain mean of what paths cost, up to the horizon or the next date."""
    problem = equation.problem
    has_choices = problem.controls.present or problem.intervenes
    return equation.is_linear and not (has_choices or problem.stationary)


def _is_a_safe_set_in_space(equation: Equation) -> bool:
    """Whether an adversary may stop a steered state of several axes, not all with noise."""
    problem = equation.problem
    if not (problem.adversary_may_stop and problem.controls.present and problem.start is not None):
        return False
    is_open = not (problem.domain.constrains or problem.calendar or problem.moves_at_will)
    is_large = GRID_DIM <= problem.domain.continuous.sum() <= DEEP
    return bool(is_open and is_large and equation.traits.degenerate_axis and equation.is_linear)


def _needs_a_deep_network(equation: Equation) -> bool:
    """Whether the small ones cannot hold V, and paths show all that shapes it.

    Without a control the equation is linear, and in several dimensions the residual critic does.
    """
    problem = equation.problem
    if problem.domain.dim > DEEP or equation.traits.ill_conditioned or not suits_paths(equation):
        return False
    is_large = not problem.controls.present and problem.domain.dim > SEVERAL
    if not (is_large or steers_its_drift(equation)):
        return False
    try:
        return is_coupled(around_start(equation, with_travel=True))
    except UNDEFINED:  # Costates need the derivatives in the state that this has just tried.
        return False
