"""The solution that the mesh-free solver returns."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import Choice
from mdtorch.domains import LevelSet
from mdtorch.domains.chart import Chart
from mdtorch.equation import Derivatives, Equation, Expansion, acting_on
from mdtorch.errors import InputError
from mdtorch.grid import forward
from mdtorch.grid.truncated import grid_over
from mdtorch.networks import MakeNetwork
from mdtorch.solvers.galerkin.blueprint import build_model
from mdtorch.solvers.galerkin.models import GalerkinModel
from mdtorch.support import seeded
from mdtorch.training import NeuralSolution

PROBES = 64
TOLERANCE = 1e-6  # Of V's size at the probes. Another machine's rounding in float64 is far less.
OTHER_NETWORK = (
    "network: it differs from the one that was trained, in its layers or their sizes. "
    "Pass the original"
)


class GalerkinSolution(NeuralSolution):
    """V and the policy, as a model's networks hold them."""

    kind = "galerkin"
    advice = (
        "The network does not yet fit the equation; raise iterations and width, try another "
        "critic, or in up to three dimensions use the fdm solver."
    )
    other_advice = "Raise width, try another critic, or in up to three dimensions use fdm."
    model: GalerkinModel

    def __init__(self, model: GalerkinModel) -> None:
        super().__init__(model.equation.problem, model)
        self.equation = acting_on(model.equation, self, self.choice_and_gradient_at)
        self.escape_radius = model.network.escape_radius
        self.work = model.network.work
        self.has_sound_derivatives = model.blueprint["critic"] != "regression"
        self.own_network = model.blueprint["own_network"]

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        return self.model.network.derivatives_at(t, x, hessian)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        return self.model.network.expansion_at(t, x, drift, sigma)

    def artificial_boundary(self) -> Chart | None:
        return self.model.network.artificial_boundary()

    def forward_equation(
        self,
        times: Sequence[float],
        start: Callable[[int], Tensor],
        resolution: forward.Resolution = forward.USUAL,
    ) -> list[forward.Masses] | None:
        domain = self.problem.domain
        if not (cells := forward.cells_wanted(domain, times)):
            return None
        grid = grid_over(domain, cells // resolution.coarsening + 1)

        def policy(t: Tensor, x: Tensor) -> Choice:
            return self.equation.admit(t, x, self.choice_at(t, x))

        return forward.laws(self.model.equation, grid, policy, start, times, resolution)

    def ergodic_cost(self) -> float:
        return self.model.network.ergodic_cost()

    def choice_and_gradient_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        v = self.equation.derivatives(self, t, x)
        return self.model.policy(t, x, self.equation.hamiltonian(t, x, v)), v.gradient

    def clip_for_policy(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        domain = self.problem.domain
        if isinstance(domain, LevelSet) and not self.model.calls_the_problem:
            return self.clip(t, x, domain.box)  # Its level function is the user's.
        return self.clip(t, x)

    def state(self) -> dict[str, Any]:
        """The blueprint, the weights and the traits. A user's module is known by its answers."""
        state = super().state() | {"traits": self.equation.traits.record()}
        if self.own_network:
            t, x, _ = (part[:PROBES] for part in self.problem.examples())
            state["probes"] = [t, x, _values_at(self.model, t, x)]
        return state


@seeded(0)
def restored_model(
    equation: Equation, state: dict[str, Any], make: MakeNetwork | None = None
) -> GalerkinModel:
    """The model in a solution's `state`. It refuses a `make` that builds another module."""
    model = build_model(equation, state["blueprint"], make)
    if "probes" not in state:
        return model.with_weights(state["weights"])
    try:
        model.with_weights(state["weights"])
    except RuntimeError as error:
        raise InputError(OTHER_NETWORK) from error
    t, x, values = state["probes"]
    tolerance = TOLERANCE * float(values.nan_to_num(0, 0, 0).abs().max())
    if not torch.allclose(_values_at(model, t, x), values, 0, tolerance, equal_nan=True):
        raise InputError(OTHER_NETWORK)
    return model


@torch.no_grad()
def _values_at(model: GalerkinModel, t: Tensor, x: Tensor) -> Tensor:
    device = next(model.parameters()).device
    return model.value(t.to(device), x.to(device)).cpu()
