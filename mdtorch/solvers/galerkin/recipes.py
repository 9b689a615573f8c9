"""All that goes with each kind of critic: its sizes, its start, its network and when to give up."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from statistics import median
from typing import Any, ClassVar, NamedTuple

from mdtorch.critics import Critic, Plan, regression
from mdtorch.critics.residual.tuning import MANY
from mdtorch.equation import Equation
from mdtorch.networks import MLP, Ansatz, DeepNetwork, PathNetwork, RidgeNetwork, ValueNetwork
from mdtorch.optimisers import Adam, Damping, Fitter, GaussNewton, adam, require_fit
from mdtorch.preparation import scales
from mdtorch.preparation.forcing import forcing_table
from mdtorch.preparation.guess import Guess
from mdtorch.preparation.short_time import short_time_expansion
from mdtorch.preparation.start import Start, find_start, for_rollouts, from_paths
from mdtorch.problem import Problem
from mdtorch.problem.stage import Stage
from mdtorch.solvers.galerkin.settings import Settings
from mdtorch.support import require_memory

# By the way of fitting V: enough for the loss to level off on a smooth problem.
ITERATIONS = {
    "gauss_newton": 120,
    "adam": 3000,
    "martingale": 150,
    "costate": 32,
    "costate, with kinks": 56,
    "regression": 96,
}
WARM_UP = 15  # The iterations in which Gauss-Newton evaluates a policy from nothing.
WARM_UP_SHARE = 8  # A long run gives one part in so many to that.
RECENT = 10  # The iterations over which a noisy loss is judged.

# Gauss-Newton's cost grows as the square of the weights, so its network is small. It has a few
# more points than weights, and half as many if each has a large σ of its own.
BATCH = 2000
LARGE_NOISE = 64
WIDTH_IN_FEW_DIMENSIONS = 20
WIDTH = 24
# A V that is a curve, or one for each of a few regimes, is as accurate with far less.
CURVE_BATCH = 1000
CURVE_WIDTH = 14
MOST_CURVES = 3
# Between dates V is fitted many times over. The sizes for that, by the number of continuous axes.
STAGE_SIZES = {0: (120, 1200, 16), 1: (150, 1200, 16), 2: (120, 1500, 18)}

# Adam's steps are cheap, so it takes many small ones on a wider network.
ADAM_BATCH = 512
ADAM_WIDTH = 48
ACTOR_DAMPING = Damping(least=1e-5)  # The actor's targets move, so it should not fit them exactly.
STALL = 0.8  # Of the residual loss: what is left of it after as much work again.

# The martingale critic's points, and fewer in so many dimensions that each is expensive.
PATH_BATCH = 4800
SMALL_PATH_BATCH = 3200
HIGH_DIMENSION = 128
RIDGES = 32, 64  # The least and the most. Between those there are two for each axis.
HOPELESS = 0.1  # A martingale loss that stays this large is the noise of costs too fine to fit.

# The costate critic's.
DEEP_BATCH = 64_000
DEEP_WIDTH = 96
THINNEST_LAYER = 0.1  # The network resolves a thinner one by itself.

# The regression critic's.
REGRESSION_BATCH = 16_384
REGRESSION_WIDTH = 64


class Sizes(NamedTuple):
    iterations: int
    batch_size: int
    width: int


@dataclass(frozen=True)
class Recipe(ABC):
    """A critic, the `reason` that it was chosen, and what the solver gives it."""

    settings: Settings
    critic: Critic
    reason: str

    name: ClassVar[str]  # as a checkpoint has it
    is_slow: ClassVar[bool] = False  # whether its usual work takes minutes
    may_restart: ClassVar[bool] = False  # whether a V that is far off is a spurious solution

    @abstractmethod
    def sizes(self, equation: Equation) -> Sizes:
        """The sizes, derived where the settings are open. It refuses any too large for memory."""

    @abstractmethod
    def find_start(self, equation: Equation, given: Guess | None) -> Start:
        """The truncated domain and the initial guess."""

    @abstractmethod
    def network_blueprint(self, start: Start) -> dict[str, Any]:
        """The kind of V's network, and its plain arguments."""

    @abstractmethod
    def initialise(self, network: ValueNetwork, start: Start) -> Guess | None:
        """The guess for the critic to follow, once a new network has taken what it can of it."""

    @abstractmethod
    def actor_optimiser(self, actor: MLP) -> Fitter:
        """One whose steps cost about as much as the critic's."""

    @abstractmethod
    def has_stalled(self, losses: list[float], planned: int) -> bool:
        """Whether training on is in vain, after these losses and a plan of so many iterations."""

    @property
    @abstractmethod
    def learning_rate(self) -> float | None:
        """The critic's, if it has one."""

    @property
    def title(self) -> str:
        return self.name

    def plan(self, equation: Equation, guess: Guess | None, *, is_warm: bool) -> Plan:
        """The critic's plan. Networks that start near the answer need no warm-up."""
        settings = self.settings
        iterations, batch_size, _ = self.sizes(equation)
        warm_up = math.ceil(min(iterations / 2, max(iterations / WARM_UP_SHARE, WARM_UP)))
        is_usual = settings.optimizer != "adam" and settings.chosen_update.is_greedy
        return Plan(
            iterations,
            batch_size,
            optimizer=settings.optimizer,
            learning_rate=settings.learning_rate,
            guess=guess,
            warm_up=0 if is_warm else warm_up,
            batch_may_grow=is_usual and not settings.batch_size,
            actor_is_the_policy=settings.policy == "actor",
        )


class Collocation(Recipe):
    """For the residual critic: an ansatz, and a guess from a coarse scheme."""

    name = "residual"
    may_restart = True

    def sizes(self, equation: Equation) -> Sizes:
        """More iterations for rough data, and fewer where each is expensive or there are dates."""
        settings = self.settings
        problem = equation.problem
        axes = int(problem.domain.continuous.sum())
        if self._uses_adam:
            usual = Sizes(ITERATIONS["adam"], ADAM_BATCH, ADAM_WIDTH)
        elif _is_a_few_curves(problem):
            usual = Sizes(ITERATIONS["gauss_newton"], CURVE_BATCH, CURVE_WIDTH)
        elif problem.has_dates and axes in STAGE_SIZES:
            usual = Sizes(*STAGE_SIZES[axes])
        else:
            iterations = ITERATIONS["gauss_newton"]
            usual = Sizes(
                iterations=iterations if problem.domain.dim <= MANY else 2 * iterations // 3,
                batch_size=BATCH // 2 if problem.noise_size > LARGE_NOISE else BATCH,
                width=WIDTH_IN_FEW_DIMENSIONS if problem.domain.dim <= 3 else WIDTH,
            )
        is_quick = equation.traits.smooth or problem.has_dates
        iterations = usual.iterations if is_quick else 3 * usual.iterations // 2
        sizes = Sizes(
            iterations=settings.iterations or iterations,
            batch_size=settings.batch_size or usual.batch_size,
            width=settings.width or usual.width,
        )
        self._require_memory(equation, sizes)
        return sizes

    def find_start(self, equation: Equation, given: Guess | None) -> Start:
        return find_start(equation, given, grid=self.settings.coarse_grid)

    def network_blueprint(self, start: Start) -> dict[str, Any]:
        """An ansatz around an MLP, or around its user's module."""
        common = {
            "scales": asdict(scales.measure(start.equation, start.guess)),
            "forcing": forcing_table(start.equation.problem),
        }
        if self.settings.network:
            return {"kind": "own ansatz", **common}
        width = self.sizes(start.equation).width
        return {"kind": "ansatz", "width": width, "depth": self.settings.depth, **common}

    def initialise(self, network: ValueNetwork, start: Start) -> Guess | None:
        """The start's guess, unless the policy is to go its own way in small steps."""
        assert isinstance(network, Ansatz)
        if self.settings.network and not self._uses_adam:  # Only now is its size known.
            rows = self.sizes(start.equation).batch_size
            remedy = "Lower batch_size, use a smaller network, or set optimizer=adam"
            require_fit(rows, network.problem.noises + 2, len(network.backbone.weights), remedy)
        return start.guess if self.settings.chosen_update.is_greedy else None

    def actor_optimiser(self, actor: MLP) -> Fitter:
        if self._uses_adam:
            return Adam(actor, self.learning_rate or adam.LEARNING_RATE)
        return GaussNewton(actor, ACTOR_DAMPING)

    def has_stalled(self, losses: list[float], planned: int) -> bool:
        first = median(losses[:planned][-RECENT:])
        return len(losses) > planned and median(losses[-RECENT:]) > STALL * first

    @property
    def learning_rate(self) -> float | None:
        return self.settings.learning_rate or adam.LEARNING_RATE if self._uses_adam else None

    @property
    def _uses_adam(self) -> bool:
        return self.settings.optimizer == "adam"

    def _require_memory(self, equation: Equation, sizes: Sizes) -> None:
        depth = self.settings.depth
        channels = equation.problem.noises + 2
        weights = MLP.count_weights(equation.problem.domain.dim, sizes.width, depth)
        remedy = "Lower batch_size or width"
        if not self._uses_adam:
            require_fit(sizes.batch_size, channels, weights, remedy)
            return
        activations = 4 * sizes.batch_size * channels * (12 + 4 * depth * sizes.width)
        what = f"a step with {sizes.batch_size:,} points and {weights:,} weights"
        require_memory(activations, what, remedy)


class OwnCritic(Collocation):
    """For a user's critic: the same network and start, at the sizes that suit Adam."""

    name = "own"
    may_restart = False

    @property
    def title(self) -> str:
        return type(self.critic).__name__

    def actor_optimiser(self, actor: MLP) -> Fitter:
        return Adam(actor)

    @property
    def learning_rate(self) -> float | None:
        return self.settings.learning_rate

    @property
    def _uses_adam(self) -> bool:
        return True


class Paths(Recipe):
    """For the martingale critic: a path network, which starts as an affine ∇V if it can."""

    name = "martingale"

    def sizes(self, equation: Equation) -> Sizes:
        """A fixed number of iterations, and a width that follows the dimension."""
        settings = self.settings
        problem = equation.problem
        dim = problem.domain.dim
        batch_size = settings.batch_size or (
            PATH_BATCH if dim <= HIGH_DIMENSION else SMALL_PATH_BATCH
        )
        least, most = RIDGES
        width = settings.width or max(least, min(2 * dim, most))
        require_memory(
            batch_size * 100 * (dim + problem.actions.size) + 2e6 * width,
            f"a step with {batch_size:,} points in {dim} dimensions",
            "Lower batch_size or width",
        )
        return Sizes(settings.iterations or ITERATIONS["martingale"], batch_size, width)

    def find_start(self, equation: Equation, given: Guess | None) -> Start:
        return for_rollouts(equation, given, self.settings.coarse_grid)

    def network_blueprint(self, start: Start) -> dict[str, Any]:
        """Ridges or its user's module, with the share of the horizon in V's terminal layer."""
        equation = start.equation
        layer = min(1.0, 4 * short_time_expansion(equation).validity / equation.effective_horizon)
        if self.settings.network:
            return {"kind": "deep", "layer": layer}
        return {"kind": "ridges", "layer": layer, "width": self.sizes(equation).width}

    def initialise(self, network: ValueNetwork, start: Start) -> Guess | None:
        """None if the network has become the guess, and otherwise the guess for paths to follow."""
        assert isinstance(network, PathNetwork)
        is_blind = network.problem.domain.kinds & {"reflect", "periodic"}  # An affine guess is.
        if not start.affine or is_blind:
            return start.guess
        return None if network.start_from(start.affine) else start.affine.guess()

    def actor_optimiser(self, actor: MLP) -> Fitter:
        return Adam(actor)

    def has_stalled(self, losses: list[float], planned: int) -> bool:
        """Only if the loss is hopeless, since it has noise that more work would average out."""
        return median(losses[-RECENT:]) > HOPELESS

    @property
    def learning_rate(self) -> float:
        network = DeepNetwork if self.settings.network else RidgeNetwork
        return self.settings.learning_rate or network.learning_rate


class Costates(Paths):
    """For the costate critic: a deep network, which starts on optimised paths if it can."""

    name = "costate"
    is_slow = True

    def sizes(self, equation: Equation) -> Sizes:
        """The same in any dimension, since the descents take most of the time."""
        settings = self.settings
        fit = "costate, with kinks" if equation.problem.may_be_stopped else "costate"
        sizes = Sizes(
            iterations=settings.iterations or ITERATIONS[fit],
            batch_size=settings.batch_size or DEEP_BATCH,
            width=settings.width or DEEP_WIDTH,
        )
        dim = equation.problem.domain.dim
        require_memory(
            sizes.batch_size * (8 * dim**2 + 100 * dim + 40 * sizes.width) + 200 * sizes.width**2,
            f"a step with {sizes.batch_size:,} points in {dim} dimensions",
            "Lower batch_size or width",
        )
        return sizes

    def find_start(self, equation: Equation, given: Guess | None) -> Start:
        return from_paths(equation, given, self.settings.coarse_grid)

    def network_blueprint(self, start: Start) -> dict[str, Any]:
        """A deep network, around its own module or its user's."""
        layer = max(super().network_blueprint(start)["layer"], THINNEST_LAYER)
        return {"kind": "deep", "layer": layer, "width": self.sizes(start.equation).width}

    def has_stalled(self, losses: list[float], planned: int) -> bool:
        """Never, since a deep network goes on learning. The verdict tells if that is of no use."""
        return False

    @property
    def learning_rate(self) -> float:
        return self.settings.learning_rate or DeepNetwork.learning_rate


class Regression(Recipe):
    """For the regression critic: a network with soft extremes, which needs no guess."""

    name = "regression"
    is_slow = True

    def sizes(self, equation: Equation) -> Sizes:
        """Fewer points where each is expensive."""
        settings = self.settings
        problem = equation.problem
        work = (problem.whole if isinstance(problem, Stage) else problem).events.work
        dim = equation.problem.domain.dim
        sizes = Sizes(
            iterations=settings.iterations or ITERATIONS["regression"],
            batch_size=settings.batch_size or REGRESSION_BATCH // max(work, 1 + (dim > MANY)),
            width=settings.width or REGRESSION_WIDTH,
        )
        require_memory(
            sizes.batch_size * (200 * dim + 40 * sizes.width) + 200 * sizes.width**2,
            f"a step with {sizes.batch_size:,} points in {dim} dimensions",
            "Lower batch_size or width",
        )
        return sizes

    def find_start(self, equation: Equation, given: Guess | None) -> Start:
        return for_rollouts(equation, given, self.settings.coarse_grid)

    def network_blueprint(self, start: Start) -> dict[str, Any]:
        return {"kind": "pooled", "width": self.sizes(start.equation).width}

    def initialise(self, network: ValueNetwork, start: Start) -> Guess | None:
        return None

    def actor_optimiser(self, actor: MLP) -> Fitter:
        return Adam(actor)

    def has_stalled(self, losses: list[float], planned: int) -> bool:
        """Never, since its loss is mostly noise that more work averages out."""
        return False

    @property
    def learning_rate(self) -> float:
        return self.settings.learning_rate or regression.LEARNING_RATE


def _is_a_few_curves(problem: Problem) -> bool:
    """Whether V depends on one continuous coordinate, and at most on a few regimes besides."""
    regimes = math.prod(map(len, problem.domain.discrete.values()))
    coordinates = int(problem.domain.continuous.sum())
    return problem.stationary and coordinates == 1 and regimes <= MOST_CURVES
