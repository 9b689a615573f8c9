"""How H depends on the action, whatever V is. `mdtorch.preparation.structure` finds it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mdtorch.actions import ActionSet, Box, Product, Simplex, Space
from mdtorch.actions.unbounded import HalfLines

FARTHEST = 1e8  # In radii: where a coordinate ends if H falls along it without end.


class Power(NamedTuple):
    """A coordinate with ∂H/∂a = L + K·|a − origin|^exponent, and an L and a K for each side.

    That holds a power or logarithmic utility, and an adjustment cost with a kink.
    """

    axis: int
    origin: float
    exponent: float


@dataclass(frozen=True)
class Structure:
    """H is a quadratic in the `coupled` coordinates, plus a function of each other one alone.

    That function is a quadratic too, unless the coordinate is among the `powers`.
    """

    powers: tuple[Power, ...] = ()
    coupled: tuple[int, ...] = ()

    def record(self) -> dict[str, Any]:
        """Itself in plain containers, for a file."""
        return {"powers": [list(power) for power in self.powers], "coupled": list(self.coupled)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Structure":
        return cls(tuple(map(Power._make, record["powers"])), tuple(record["coupled"]))

    def __str__(self) -> str:
        quadratic = "a quadratic programme" if self.coupled else "a formula"
        return f"{quadratic}, with powers of the action" if self.powers else quadratic


def simplex_axes(actions: ActionSet) -> list[int] | None:
    """The coordinates that sum to 1; None unless the set is intervals and at most one simplex."""
    axes: list[int] = []
    first = 0
    for factor in _factors(actions):
        if type(factor) is Simplex and not axes:
            axes = list(range(first, first + factor.size))
        elif type(factor) not in (Box, HalfLines, Space):
            return None
        first += factor.size
    return axes


def _factors(actions: ActionSet) -> list[ActionSet]:
    if not isinstance(actions, Product):
        return [actions]
    return [factor for part in actions.factors for factor in _factors(part)]
