"""The settings of the mesh-free solver."""

from dataclasses import dataclass
from functools import cached_property

from torch import nn

from mdtorch.critics import (
    CostateCritic,
    Critic,
    MartingaleCritic,
    RegressionCritic,
    ResidualCritic,
)
from mdtorch.errors import InputError
from mdtorch.networks import SIZES, MakeNetwork
from mdtorch.support import checks, require_counts
from mdtorch.updates import Update, update_from

CRITICS: dict[str, type[Critic]] = {
    "residual": ResidualCritic,
    "martingale": MartingaleCritic,
    "costate": CostateCritic,
    "regression": RegressionCritic,
}
MOST_ITERATIONS = 10**8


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
    critic: str | Critic | None = None
    policy: str = "greedy"
    coarse_grid: bool = True
    update: str | Update | None = None
    network: MakeNetwork | None = None

    def __post_init__(self) -> None:
        require_counts(self, iterations=(1, MOST_ITERATIONS), **SIZES)
        checks.number("tolerance", self.tolerance, at_least=0)
        checks.option("optimizer", self.optimizer, ("gauss_newton", "adam"))
        checks.flag("coarse_grid", self.coarse_grid)
        checks.option("policy", self.policy, ("greedy", "actor"))
        if self.learning_rate is not None:
            checks.number("learning_rate", self.learning_rate, above=0)
        update_from(self.update, self.eta)
        self._check_network()
        self._check_critic()

    @cached_property
    def chosen_update(self) -> Update:
        return update_from(self.update, self.eta)

    @cached_property
    def chosen_critic(self) -> Critic | None:
        """The critic that was asked for, if any."""
        if isinstance(self.critic, str):
            return CRITICS[checks.option("critic", self.critic, CRITICS)]()
        return self.critic

    @property
    def fixes_budget(self) -> bool:
        return bool(self.iterations or self.tolerance)

    @property
    def sets_the_residual_critics_own(self) -> bool:
        """Whether a setting was given that the martingale critic does not have."""
        return (self.optimizer, self.depth) != (Settings.optimizer, Settings.depth)

    def _check_network(self) -> None:
        if self.network is None:
            return
        if isinstance(self.network, nn.Module) or not callable(self.network):
            raise InputError(
                "network: expected a function that builds a module from its number of inputs, "
                f"such as lambda inputs: nn.Sequential(nn.Linear(inputs, 32), ...); got "
                f"{type(self.network).__name__}"
            )
        if (self.width, self.depth) != (Settings.width, Settings.depth):
            raise InputError("width, depth: your own network has its own. Drop them")

    def _check_critic(self) -> None:
        critic = self.chosen_critic
        if not (critic is None or isinstance(critic, Critic)):
            raise InputError(
                "critic: expected residual, martingale, costate, regression, or an instance of a "
                f"subclass of md.critics.Critic; got {critic!r}"
            )
        for name in ("martingale", "regression"):
            if isinstance(critic, CRITICS[name]) and self.sets_the_residual_critics_own:
                raise InputError(f"optimizer, depth: the {name} critic has its own. Drop them")
        may_be_residual = critic is None or isinstance(critic, ResidualCritic)
        if self.learning_rate and may_be_residual and self.optimizer != "adam":
            raise InputError("learning_rate: Gauss-Newton has none. Set optimizer=adam, or drop it")
