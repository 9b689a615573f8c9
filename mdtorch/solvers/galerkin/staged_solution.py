"""A solution that has networks for each stage between two dates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call, vmap

from mdtorch.actions import Choice
from mdtorch.equation import Derivatives, Equation, Expansion, ValueModel, acting_on
from mdtorch.networks import MakeNetwork
from mdtorch.solvers.galerkin.blueprint import Blueprint, for_a_stage
from mdtorch.solvers.galerkin.models import GalerkinModel
from mdtorch.solvers.galerkin.solution import GalerkinSolution, restored_model
from mdtorch.support import loops


class StagedSolution(GalerkinSolution):
    """Each query goes to the model of its time's stage, on that stage's own clock.

    Attributes:
        blueprint: the whole problem's, from which each stage's follows.
        sizes: that of V in each stage, by which its scales differ from the whole's.
        stages: their models. In training, those that have not had their turn share the newest.
    """

    def __init__(
        self,
        equation: Equation,
        blueprint: Blueprint,
        sizes: list[float],
        stages: list[GalerkinModel],
    ) -> None:
        super().__init__(stages[0])
        self.problem = equation.problem
        self.equation = acting_on(equation, self, self.choice_and_gradient_at)
        self.blueprint = blueprint
        self.sizes = sizes
        self.stages = stages

    @classmethod
    def restored(
        cls, equation: Equation, state: dict[str, Any], make: MakeNetwork | None
    ) -> "StagedSolution":
        """The solution whose `state` this is."""
        problem = equation.problem
        stages = []
        for number, saved in enumerate(state["stages"]):
            # A stage's networks hold its V whole, so they need nothing of the stage after it.
            stage = equation.of_stage(number, problem.start, lambda t, x: torch.zeros_like(t))
            blueprint = for_a_stage(state["blueprint"], stage, state["sizes"][number])
            stages.append(restored_model(stage, saved | {"blueprint": blueprint}, make))
        return cls(equation, state["blueprint"], state["sizes"], stages)

    def take(self, number: int, model: GalerkinModel) -> None:
        """Make a trained model that of its stage, and for now that of the earlier ones too."""
        self.stages[: number + 1] = [model] * (number + 1)
        self.model = model

    def state(self) -> dict[str, Any]:
        """The blueprint and the traits, which all the stages share, and the weights of each."""
        own = [own_part(GalerkinSolution(model).state()) for model in self.stages]
        traits = self.equation.traits.record()
        return {"blueprint": self.blueprint, "traits": traits, "sizes": self.sizes, "stages": own}

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        # In the other networks, vmap would fix the number of points of an export.
        if loops.tracing() and self.blueprint["network"]["kind"] == "ansatz":
            return self._value_in_one_graph(t, x)

        def value(model: GalerkinModel, t: Tensor, x: Tensor) -> list[Tensor]:
            return [model.value(t, x)]

        return self._by_stage(value, t, [x], [torch.zeros_like(x[:, 0])])[0]

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        return ValueModel.derivatives_at(self, t, x, hessian)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        def expansion(model: GalerkinModel, *at: Tensor) -> list[Tensor]:
            own_sigma = [sigma] if len(sigma) == 1 else []
            return [*model.network.expansion_at(*at, *own_sigma)[:2]]

        given = [x, drift] if len(sigma) == 1 else [x, drift, sigma]
        value, generator = self._by_stage(expansion, t, given, [0 * x[:, 0]] * 2)
        return Expansion(value, generator)

    def choice_at(self, t: Tensor, x: Tensor) -> Choice:
        reference = self.problem.reference(t, x).expand(x.shape[0])
        if not self.problem.controls.present:
            return reference

        def choice(model: GalerkinModel, t: Tensor, x: Tensor) -> list[Tensor]:
            return [*model.policy(t, x)]

        return Choice(*self._by_stage(choice, t, [x], [*reference]))

    def choice_and_gradient_at(self, t: Tensor, x: Tensor) -> tuple[Choice, Tensor]:
        return self.choice_at(t, x), self._gradient_at(t, x)

    def _value_in_one_graph(self, t: Tensor, x: Tensor) -> Tensor:
        """V by one network with every stage's weights, so that an export does not grow with them.

        A network sees time only as the share of its stage that is left.
        """
        calendar = self.problem.calendar
        first = self.stages[0].network
        numbers = calendar.stage_of(t)
        ends = calendar.ends.to(t)
        share = (t - ends[numbers]) / ends.diff()[numbers]
        arguments = share * first.problem.horizon, x
        every = vmap(lambda weights: functional_call(first, weights, arguments))(self._weights)
        growth = x.new_tensor(self.sizes)[numbers] / self.sizes[0]
        return growth * every.gather(0, numbers[None])[0]

    def _by_stage(
        self,
        function: Callable[..., list[Tensor]],
        t: Tensor,
        given: list[Tensor],
        blanks: list[Tensor],
    ) -> list[Tensor]:
        """A function of (a stage's model, its own time, *given), at each row's stage."""
        calendar = self.problem.calendar
        numbers = calendar.stage_of(t)
        own_time = t - calendar.ends.to(t)[numbers]
        functions = [partial(function, model) for model in self.stages]
        return loops.by_group(numbers, functions, [own_time, *given], blanks)

    @property
    def _weights(self) -> dict[str, Tensor]:
        """Those of the stages' networks, stacked."""
        each = [model.network.state_dict() for model in self.stages]
        return {name: torch.stack([own[name] for own in each]) for name in each[0]}


def own_part(state: dict[str, Any]) -> dict[str, Any]:
    """What a stage's state does not share with the others: its weights, and any probes."""
    return {key: state[key] for key in ("weights", "probes") if key in state}
