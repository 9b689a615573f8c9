"""What trying a problem's functions has shown. `mdtorch.preparation.traits` measures it."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from torch import Tensor

from mdtorch.equation.exact import Structure


@dataclass(frozen=True)
class ActionTraits:
    """What kind of function of the action the Hamiltonian is."""

    structure: Structure | None  # that which gives its minimum without a search
    ill_conditioned: bool  # its curvature may run over decades, as a utility's does
    nonconvex: bool  # it may have kinks or several minima
    special_actions: list[list[float]]  # where it is discontinuous; NaN stands for any value
    may_violate: bool  # some action breaks a state constraint
    action_curvature: Tensor  # the typical ∂²f/∂aᵢ², which preconditions the mirror step
    action_cost: float  # how much the action changes f

    @property
    def minimum(self) -> str:
        """How H's minimum is found, in words."""
        return str(self.structure or "a search")

    def record(self) -> dict[str, Any]:
        """Itself in plain containers and tensors, for a file."""
        return vars(self) | {"structure": self.structure and self.structure.record()}


class GameTraits(NamedTuple):
    """Those of each player's H, and whether H is a function of a plus one of w."""

    controller: ActionTraits
    adversary: ActionTraits
    is_separable: bool


@dataclass(frozen=True)
class Traits(ActionTraits):
    """What kind of problem it is. Every default is derived from these, and from its sizes."""

    # Regularity in time and state.
    nonsmooth_data: bool  # what is due at an end or on a date is not smooth, or may be avoided
    nonsmooth_walls: list[int]  # those that have a corner, or no noise across them
    degenerate_boundary: bool  # an absorbing boundary has no noise across it
    degenerate_axis: bool  # some coordinate mostly has no noise
    discontinuous_coefficients: bool  # of the drift, the noise, the discount or the running cost
    pulse_times: list[float]  # the ends and some inner times of each short pulse in those
    discontinuous: bool  # of the coefficients, or of the data
    kinked_stops: list[float]  # the signs of the players who may stop on a kink of their cost

    # Sizes in the truncated domain.
    typical_action: Tensor  # one whose noise is of middling size
    discount: float  # a typical rate
    crossing_rate: float  # one over the time that noise or drift takes to cross the domain
    approach_rate: float  # the state constraints' own

    game: GameTraits | None = None  # if an adversary has actions

    @property
    def weak_boundary(self) -> bool:
        """Whether the data or the walls have kinks, which V would inherit if they were built in."""
        return self.nonsmooth_data or bool(self.nonsmooth_walls)

    @property
    def smooth(self) -> bool:
        return not (self.weak_boundary or self.discontinuous_coefficients or self.nonconvex)

    @property
    def present(self) -> list[str]:
        """The names of the flags that are set, and of the lists that are not empty."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return [name for name, value in values.items() if isinstance(value, bool | list) and value]

    @property
    def is_exact(self) -> bool:
        """Whether no player's best action takes a search."""
        return all(one.structure for one in (self.game[:2] if self.game else [self]))

    @property
    def minimum(self) -> str:
        if not self.game:
            return super().minimum
        own, opposed, _ = self.game
        return f"{own.minimum} for the controller, and {opposed.minimum} for the adversary"

    def record(self) -> dict[str, Any]:
        game = self.game
        plain = game and [game.controller.record(), game.adversary.record(), game.is_separable]
        return super().record() | {"game": plain}

    def __str__(self) -> str:
        return ", ".join(self.present).replace("_", " ") or "smooth, and convex in the action"


def from_record(record: dict[str, Any]) -> dict[str, Any]:
    """The fields of some traits, from their `record`."""
    found = dict(record)
    if structure := found.get("structure"):
        found["structure"] = Structure.from_record(structure)
    if game := found.get("game"):
        own, opposed = (ActionTraits(**from_record(one)) for one in game[:2])
        found["game"] = GameTraits(own, opposed, is_separable=game[2])
    return found
