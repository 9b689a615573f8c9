"""The networks of the mesh-free solver, and the solution that holds them."""

from typing import Any

import torch
from torch import Tensor

from mdtorch.actions.base import Choice
from mdtorch.control import scales
from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.martingale.network import WideNetwork
from mdtorch.solvers.galerkin.residual.network import ValueNetwork
from mdtorch.solvers.neural.actor import Actor
from mdtorch.solvers.neural.model import Model, NeuralSolution


class GalerkinModel(Model):
    def __init__(self, problem: Problem, blueprint: dict[str, Any]) -> None:
        super().__init__(blueprint, blueprint["eta"])
        self.network = (
            WideNetwork(problem, **blueprint["wide"])
            if "wide" in blueprint
            else ValueNetwork(problem, scales.Scales(**blueprint["scales"]), *blueprint["value"])
        )
        self.actor = Actor(problem.actions, self.network.feature_count, *blueprint["actor"])

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network.features(t, x)

    def hamiltonian(self, t: Tensor, x: Tensor) -> Hamiltonian:
        return Hamiltonian.of(self.network.problem, t, x, *self.network.derivatives(t, x))


class GalerkinSolution(NeuralSolution):
    kind = "galerkin"
    advice = (
        "The network does not yet fit the equation; raise iterations and width, try the other "
        "critic, or in up to three dimensions use the fdm solver."
    )
    model: GalerkinModel

    def choice_and_slope_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        model = self.model
        slope, bend = model.network.derivatives(t, x)
        return model.policy(t, x, Hamiltonian.of(model.network.problem, t, x, slope, bend)), slope

    def average_cost(self) -> float:
        if not self.problem.average:
            return 0.0
        return float(self.model.network.average(torch.zeros(1, 1)).detach())

    def generator_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        return self.model.network.generator(t, x, drift, sigma)
