"""The mesh-free solver's settings, and the one place where a problem's traits choose the rest."""

import math
from dataclasses import dataclass

from mdtorch.equation import Equation
from mdtorch.errors import InputError
from mdtorch.networks.mlp import MLP, SIZES
from mdtorch.optimisers.gauss_newton import Adam, Fitter, GaussNewton, require_fit
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.truncation import around_start
from mdtorch.problem.dynamics import DEAR_NOISE
from mdtorch.support import checks, require_counts, require_memory

Reasoned = tuple[str, str]  # a choice, and why it was made
FEW, SEVERAL = 4, 8  # features, and dimensions, that the residual critic's network can hold
MANY = 16  # dimensions, beyond which steps are dear, and a small batch is too thin
CHARTED = {"periodic", "constrain"}  # boundaries at which the residual critic's inputs suit V best
ITERATIONS = {"gauss_newton": 120, "adam": 3000, "martingale": 150}
LEARNING_RATES = {"adam": 1e-2, "martingale": 0.04}
INITIAL_ITERATIONS = 15
ERGODIC_WEIGHT = 0.05  # of V's target, whose misses add up for as long as a path runs
DISCONTINUOUS_WEIGHT = 0.03  # of ∇V's target, which cannot see a jump in the costs

# Levenberg-Marquardt's settings for a small batch. Half steps average out its noise, and each
# weight soon moves at its own rate.
SMALL_BATCH = {
    "identity_decades": 24.0,
    "step_length": 0.5,
    "medians": 1.5,
    "damping": 0.1,
    "first_decrease": 5.0,
}


@dataclass(frozen=True)
class Settings:
    """Documented in `conf/solver/galerkin.yaml`. None means: derive it from the problem."""

    iterations: int | None = None
    tolerance: float = 0.0
    batch_size: int | None = None
    width: int | None = None
    depth: int = 3
    optimizer: str = "gauss_newton"
    learning_rate: float | None = None
    eta: float | None = None
    critic: str | None = None
    policy: str = "greedy"
    coarse_grid: bool = True

    def __post_init__(self) -> None:
        require_counts(self, iterations=(1, 10**8), **SIZES)
        checks.number("tolerance", self.tolerance, at_least=0)
        checks.option("optimizer", self.optimizer, ("gauss_newton", "adam"))
        checks.flag("coarse_grid", self.coarse_grid)
        checks.option("policy", self.policy, ("greedy", "actor"))
        for name in ("learning_rate", "eta"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), above=0)
        if self.critic is not None:
            checks.option("critic", self.critic, ("residual", "martingale"))
        if self.critic == "martingale" and (self.optimizer, self.depth) != ("gauss_newton", 3):
            raise InputError("optimizer, depth: the martingale critic has its own. Drop them")
        if self.learning_rate and self.optimizer != "adam" and self.critic != "martingale":
            raise InputError("learning_rate: Gauss-Newton has none. Set optimizer=adam, or drop it")

    @property
    def fixes_budget(self) -> bool:
        return bool(self.iterations or self.tolerance)

    def fitter(self, network: MLP, **tuning: float) -> Fitter:
        if self.optimizer == "adam":
            return Adam(network, self.learning_rate or LEARNING_RATES["adam"])
        return GaussNewton(network, **tuning)


@dataclass(frozen=True)
class Recipe:
    settings: Settings
    critic: str
    reason: str  # for that critic
    iterations: int
    batch_size: int
    width: int
    growing_batch: bool = False
    underdetermined: bool = False
    nonsmooth: bool = False
    switching: bool = False  # residuals are then skewed, and a robust loss would bias V
    weights: tuple[float, float] = 1, 1  # of V's and ∇V's targets, for the martingale critic
    warm: bool = False  # whether the networks start near the answer

    @property
    def learning_rate(self) -> float | None:
        """That of Adam or of the martingale critic. Gauss-Newton has none."""
        method = self.critic if self.critic == "martingale" else self.settings.optimizer
        return self.settings.learning_rate or LEARNING_RATES.get(method)

    @property
    def opening(self) -> int:
        """The iterations in which the residual critic evaluates the initial policy."""
        if self.warm:
            return 0
        return math.ceil(min(self.iterations / 2, max(self.iterations / 8, INITIAL_ITERATIONS)))

    @property
    def adaptive(self) -> bool:
        """Whether the critic's loss may end the run. It cannot see an actor that lags."""
        settings = self.settings
        return not (settings.fixes_budget or settings.eta or settings.policy == "actor")

    @property
    def damping(self) -> dict[str, float]:
        # Weights that a batch hardly feels would be free to wander, and no network fits a kink.
        floors = {"least_identity_weight": 0.2} if self.underdetermined else {}
        floors |= {"residual_damping": 2.0} if self.nonsmooth else {}
        floors |= {"medians": 10.0} if self.switching else {}
        return SMALL_BATCH if self.growing_batch else floors

    def account(self) -> dict[str, str]:
        """What was chosen, and why."""
        departures = (
            self.growing_batch and "a growing batch, since no kink has to be found",
            self.underdetermined and "even damping, since there are more weights than points",
            self.nonsmooth and "more damping, since the data are not smooth",
            self.switching and "a less robust loss, since the policy or a coefficient may jump",
            self.weights[0] != 1 and "less weight on V, since the cost is ergodic",
            self.weights[1] != 1 and "less weight on ∇V, since the costs jump",
        )
        sizes = f"{self.iterations} iterations, {self.batch_size} points, width {self.width}"
        return {
            "recipe/critic": f"{self.critic}, since {self.reason}",
            "recipe/sizes": sizes,
            "recipe/fit": "; ".join(one for one in departures if one) or "plain",
        }


def recipe_for(equation: Equation, settings: Settings, critic: Reasoned | None = None) -> Recipe:
    """A `critic` and its reason, once chosen, are kept.

    It refuses sizes that would not fit in memory.
    """
    problem, traits, dim = equation.problem, equation.traits, equation.problem.domain.dim
    name, reason = critic or _choose_critic(equation, settings)
    if name == "martingale":
        batch_size = settings.batch_size or (4800 if dim <= 128 else 3200)
        width = settings.width or max(32, min(2 * dim, 64))
        require_memory(
            batch_size * 100 * (dim + problem.actions.size) + 2e6 * width,
            f"a step with {batch_size:,} points in {dim} dimensions",
            "Lower batch_size or width",
        )
        weights = ERGODIC_WEIGHT**problem.average, DISCONTINUOUS_WEIGHT**traits.discontinuous
        sizes = settings.iterations or ITERATIONS[name], batch_size, width
        return Recipe(settings, name, reason, *sizes, weights=weights)

    adam, iterations = settings.optimizer == "adam", ITERATIONS[settings.optimizer]
    batch_size = settings.batch_size or (
        512 if adam else 1000 if problem.noise_size > SEVERAL**2 else 2000
    )
    width = settings.width or (48 if adam else 20 if dim <= 3 else 24)
    require_fit(batch_size, dim, width, settings.depth, problem.noises + 2, not adam)
    iterations = iterations if adam or dim <= MANY else 2 * iterations // 3
    iterations = iterations if traits.smooth else 3 * iterations // 2
    # Smooth data on a bounded domain leave no kink to find, and no false solution to fall into,
    # unless an ill-conditioned H blows up the errors between a few points.
    plain = traits.smooth and problem.bounded and dim <= MANY and not traits.ill_conditioned
    growing = plain and not (adam or settings.eta or settings.batch_size)
    sizes = settings.iterations or iterations, batch_size, width
    roughness = traits.weak_boundary, not (traits.smooth or traits.weak_boundary)
    return Recipe(settings, name, reason, *sizes, growing, dim > MANY, *roughness)


def has_fixed_budget(equation: Equation, settings: Settings, accuracy: float | None) -> bool:
    """A solve that takes many minutes runs once, unless an accuracy is asked for."""
    return settings.fixes_budget or (equation.problem.noise_size > DEAR_NOISE and not accuracy)


def _choose_critic(equation: Equation, settings: Settings) -> Reasoned:
    """The residual critic is the more accurate, wherever its small network can hold V."""
    problem = equation.problem
    needs_residual = bool(problem.impulses or len(problem.pushed_faces.axes))
    if needs_residual and settings.critic == "martingale":
        raise InputError(
            "interventions: the martingale critic takes no impulse, and no push that a side "
            "forces. Use critic=residual"
        )
    if settings.critic:
        return settings.critic, "it was asked for"
    if (settings.optimizer, settings.depth) != (Settings.optimizer, Settings.depth):
        return "residual", "its optimizer or its depth was set"
    if needs_residual:
        return "residual", "there is an impulse or a forced push"
    if problem.domain.static.all():
        return "residual", "no axis has a gradient to learn from"
    if problem.domain.dim <= SEVERAL:
        return "residual", f"the state has at most {SEVERAL} dimensions"
    charted = sorted(problem.domain.kinds & CHARTED)
    if charted and (problem.domain.dim <= MANY or equation.traits.ill_conditioned):
        return "residual", f"it is the better at boundary={charted[0]!r}"
    if problem.start is None:
        return "residual", "there is no start from which to run paths"
    if not (problem.domain.absorbs or problem.stoppable or equation.traits.discontinuous):
        return "martingale", "there are many dimensions, and no exit, stop or discontinuity"
    if short_time_expansion(around_start(equation)).has_many_features(FEW):
        return "martingale", "V varies along many directions"
    return "residual", "V varies along few directions, and has an exit, a stop or a discontinuity"
