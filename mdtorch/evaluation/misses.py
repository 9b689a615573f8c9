"""What a step's sudden moves cost beyond the change that they make in V, times its weight."""

from torch import Tensor

from mdtorch.equation import Equation, ValueModel
from mdtorch.simulation import Step
from mdtorch.support import on_rows


def of_acting(v: ValueModel, step: Step) -> Tensor:
    """A stop, an impulse or a push that the policy chose."""

    def miss(t: Tensor, origin: Tensor, x: Tensor, halts: Tensor) -> list[Tensor]:
        return [v._value_at(t, x).to(x) * ~halts - v._value_at(t, origin).to(x)]

    given = [step.t, step.origin, step.x, step.halts]
    return step.fee + step.weight * on_rows(step.halts | step.moved, miss, given, [0 * step.fee])[0]


def of_reflection(equation: Equation, v: ValueModel, step: Step) -> Tensor:
    """A push that a boundary gave."""

    def miss(t: Tensor, contact: Tensor, push: Tensor) -> list[Tensor]:
        return [equation.neumann_residual(v._gradient_at(t, contact), push)]

    gain = on_rows(step.push.any(1), miss, [step.t, step.contact, step.push], [0 * step.fee])[0]
    return step.weight * gain + step.push_cost
