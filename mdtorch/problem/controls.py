"""The actions as a user states them, and the fixed convex set in which the solvers choose."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.actions import ActionSet, Box, Finite, Product
from mdtorch.actions.moving import Bounds, Moving, Placement
from mdtorch.actions.pair import Pair
from mdtorch.errors import InputError
from mdtorch.support import CheckedFunction


class Controls:
    """Without actions the set is one point, which no function of the user's sees.

    Attributes:
        present: whether anybody has an action to choose.
        letters: the names of the actions among a function's arguments.
        dims: the coordinates of the controller's action, and of the adversary's.
    """

    def __init__(self, given: Any, t: Tensor, x: Tensor, name: str = "actions") -> None:
        self.present = given is not None
        self.placements = list[Placement]()
        fixed = given if self.present else Finite([0.0])
        if isinstance(given, Moving):
            sets: list[Any] = []
            for part in given.factors:
                if isinstance(part, Bounds):
                    self.placements.append(Placement(part, sum(one.dim for one in sets), t, x))
                sets.append(Box(*self.placements[-1].fixed) if isinstance(part, Bounds) else part)
            fixed = sets[0] if len(sets) == 1 else Product(sets)
        self.fixed: ActionSet = require_set(name, fixed, ActionSet)
        self.letters = "a" * self.present
        self.dims = self.fixed.dim * self.present, 0

    def arguments(self, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        """What a user's function gets."""
        return (t, x, self._through(Placement.place, t, x, u)) if self.present else (t, x)

    def adapted(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A user's function, as one of (t, x, u) and whatever follows."""
        if self.letters == "a" and not self.placements:
            return function
        return lambda t, x, u, *rest: function(*self.arguments(t, x, u), *rest)

    def action(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The user's, which is exactly within its bounds, or has no coordinates."""
        if not self.present:
            return u[:, :0]
        return self._through(Placement.confine, t, x, self._through(Placement.place, t, x, u))

    def inverse(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self._through(Placement.inverse, t, x, a) if self.present else 0 * x[:, :1]

    @property
    def are_smooth(self) -> list[bool]:
        """For each action among the arguments, whether the mirror step differentiates in it."""
        return [not isinstance(self.fixed, Finite)] * self.present

    def require_arguments(self, signature: str, function: Any, count: int) -> None:
        """Refuse a function that would misread its `count` arguments. Only a game has that risk."""

    def require_gradients(self, checked: CheckedFunction, examples: Sequence[Tensor]) -> None:
        """Refuse a function that autograd cannot differentiate in the actions."""
        for index, is_smooth in enumerate(self.are_smooth, 2):
            if is_smooth:
                checked.require_gradient(examples, index)

    def _through(self, method: Callable[..., Tensor], t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        for one in self.placements:
            moved = method(one, t, x, a[:, one.columns])
            a = torch.cat([a[:, : one.columns.start], moved, a[:, one.columns.stop :]], 1)
        return a


class GameControls(Controls):
    """Those of two `players`. Their u and their physical action have both, side by side."""

    fixed: Pair

    def __init__(self, own: Controls, opposed: Controls) -> None:
        self.players = own, opposed
        self.present = True
        self.placements = own.placements + opposed.placements
        self.fixed = Pair(own.fixed, opposed.fixed)
        self.letters = own.letters + "w"
        self.dims = own.dims[0], opposed.dims[0]

    def arguments(self, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        found = [t, x]
        for player, part in zip(self.players, self.fixed.split(u), strict=True):
            # A function may index by a finite action, which autograd could not follow.
            part = part if all(player.are_smooth) else part.detach()
            found += player.arguments(t, x, part)[2:]
        return tuple(found)

    def action(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        parts = zip(self.players, self.fixed.split(u), strict=True)
        return torch.cat([player.action(t, x, part) for player, part in parts], 1)

    def inverse(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        parts = zip(self.players, a.split(self.dims, 1), strict=True)
        return torch.cat([player.inverse(t, x, part) for player, part in parts], 1)

    @property
    def are_smooth(self) -> list[bool]:
        return [is_smooth for player in self.players for is_smooth in player.are_smooth]

    def require_arguments(self, signature: str, function: Any, count: int) -> None:
        """A parameter with a default is a constant that was bound there, and w would replace it."""
        parameters = positional_parameters(function)
        if not parameters or parameters[-1].kind is inspect.Parameter.VAR_POSITIONAL:
            return
        if len(parameters) >= count:
            default = parameters[1 + len(self.letters)].default
            if default is None or default is inspect.Parameter.empty:
                return
        raise InputError(
            f"{signature}: it takes no w. Where the adversary has actions, every function that "
            "takes the action takes w after it, even one that does not use it. Add that argument"
        )


def positional_parameters(function: Any) -> list[inspect.Parameter]:
    """Those of a function, or of a module's `forward`. A built-in function shows none."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):
        return []
    return [one for one in parameters.values() if one.kind <= one.VAR_POSITIONAL]


def require_set(name: str, given: Any, kind: type) -> Any:
    if not isinstance(given, kind):
        raise InputError(
            f"{name}: expected a set from {kind.__module__.removesuffix('.base')}; "
            f"got {type(given).__module__}.{type(given).__name__}"
        )
    return given
