"""The default solver: networks for V and Z, fitted to the Bellman equation of a known model."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mdtorch import checks, scales
from mdtorch.actions.base import Choice
from mdtorch.context import Context, require_counts
from mdtorch.errors import InputError
from mdtorch.hamiltonian import Hamiltonian
from mdtorch.neural.actor import Actor
from mdtorch.neural.bellman import BellmanCritic
from mdtorch.neural.fitting import fitter, require_fit
from mdtorch.neural.model import Model, NeuralSolution
from mdtorch.neural.value import ValueNetwork
from mdtorch.problem import Problem
from mdtorch.randomness import seeded

NEEDS_MODEL = True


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

    def __post_init__(self) -> None:
        require_counts(
            self, iterations=(1, 10**8), batch_size=(16, 10**7), width=(2, 1024), depth=(1, 16)
        )
        checks.number("tolerance", self.tolerance, at_least=0)
        checks.option("optimizer", self.optimizer, ("gauss_newton", "adam"))
        for name in ("learning_rate", "eta"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), above=0)
        if self.learning_rate is not None and self.optimizer != "adam":
            raise InputError("learning_rate: Gauss-Newton has none. Set optimizer=adam, or drop it")

    def complete(self, problem: Problem, context: Context) -> "Settings":
        adam, dim = self.optimizer == "adam", problem.domain.dim
        chosen = dataclasses.replace(
            self,
            iterations=self.iterations or (3000 if adam else 120 if dim <= 16 else 80),
            batch_size=self.batch_size or (512 if adam else 2000),
            width=self.width or (48 if adam else 20 if dim <= 3 else 24),
        )
        assert chosen.batch_size and chosen.width
        noises = problem.diffusion(*problem.examples()[:2]).shape[2]
        require_fit(
            chosen.batch_size, dim, chosen.width, chosen.depth, noises + 2, jacobian=not adam
        )
        return chosen


class GalerkinModel(Model):
    def __init__(self, problem: Problem, blueprint: dict[str, Any]) -> None:
        super().__init__(blueprint, blueprint["eta"])
        self.network = ValueNetwork(
            problem, scales.Scales(**blueprint["scales"]), *blueprint["value"]
        )
        self.actor = Actor(problem.actions, self.network.feature_count, *blueprint["actor"])

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network.features(t, x)

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        return Hamiltonian.of(self.network.problem, t, x, self.network.slope(t, x))


class GalerkinSolution(NeuralSolution):
    kind = "galerkin"
    model: GalerkinModel

    def choice_and_slope_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        model = self.model
        slope = model.network.slope(t, x)
        return model.policy(t, x, Hamiltonian.of(model.network.problem, t, x, slope)), slope

    def generator_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        network = self.model.network
        chunks = zip(*(part.split(network.chunk_rows(t, x)) for part in (t, x, drift)), strict=True)
        return torch.cat([network.head(network.jets(*chunk)).rate[:, 0] for chunk in chunks])


def solve(problem: Problem, settings: Settings, context: Context) -> NeuralSolution:
    from mdtorch.neural.training import train  # Lightning is slow to import, and `load` needs none

    assert settings.iterations and settings.width
    size = [settings.width, settings.depth]
    blueprint = {
        "scales": dataclasses.asdict(scales.measure(problem)),
        "value": size,
        # Under the adaptive step the actor only supplies a starting point, so it can be small.
        "actor": size if settings.eta else [12, 2, 768],
        "eta": settings.eta,
    }
    with seeded(context.seed):
        model = GalerkinModel(problem, blueprint)
        critic = BellmanCritic(model.network, settings)
    actor_fitter = fitter(model.actor.mlp, settings, least_damping=1e-5)
    solution = GalerkinSolution(problem, model)
    train(solution, critic, actor_fitter, context, settings.iterations, settings.tolerance)
    if len(solution.history) >= 50 and (loss := solution.history[-1]["critic_loss"]) > 0.1:
        warnings.warn(
            f"the Bellman residual is still {loss:.0%} of the equation's terms, so training has "
            "not converged. Check the solution with evaluation.estimate_error",
            stacklevel=3,
        )
    return solution


def restore(problem: Problem, state: dict[str, Any]) -> NeuralSolution:
    return GalerkinSolution.restore(GalerkinModel, problem, state)
