"""What `md.equilibrium` returns: the unknowns, the solution at them, and a verdict on both."""

import dataclasses
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.solution import storage
from mdtorch.solution.base import Solution, Verdict
from mdtorch.support.tables import interpolate

SHOWN = 6  # The most unknowns that a description lists.


@dataclass(frozen=True, eq=False)
class Curve:
    """A function from times (...,) to k numbers (..., k), which is linear between its `times`.

    A tensor gives a tensor, which autograd can differentiate. Anything else gives a NumPy array.
    """

    times: Tensor
    values: Tensor

    def __call__(self, t: Any) -> Any:
        if isinstance(t, Tensor):
            return interpolate(t, self.times, self.values)
        return interpolate(np.asarray(t, dtype=float), self.times, self.values).numpy()

    def __repr__(self) -> str:
        first, last = map(listed, self.values[[0, -1]].numpy())
        return f"a path from {first} at t = 0 to {last} at t = {float(self.times[-1]):g}"


@dataclass(frozen=True)
class EquilibriumVerdict(Verdict):
    """A verdict that is ok only if both the solution and the unknowns are within the accuracy.

    `value` and `regret` are those of the solution, for the model at the unknowns that were found.

    Attributes:
        unknowns: the largest estimated error of an unknown, relative to its size.
        errors: the estimated error of each unknown in its own units. For a path it is the root
            mean square over time.
        noise: the standard errors from sampling, which `errors` include.
    """

    unknowns: float = 0.0
    errors: tuple[float, ...] = ()
    noise: tuple[float, ...] = ()


@dataclass(frozen=True)
class Equilibrium:
    """Unknowns at which a condition has mean 0, under the optimal law of the model that they give.

    Attributes:
        unknowns: an array (k,), or a function from t to (..., k).
        solution: that of the model at those unknowns.
        verdict: on the solution and on the condition.
        history: a row for each trial. It has the trial's `effort`, its `miss`, which is the root
            mean square of the condition's mean or NaN if the model was refused, and the unknowns
            `p1`, `p2` and so on, which for a path are its means over time.
    """

    unknowns: np.ndarray | Curve
    solution: Solution
    verdict: EquilibriumVerdict
    history: list[dict[str, float]] = field(repr=False)

    def __repr__(self) -> str:
        found = described(self.unknowns)
        trials = len(self.history)
        return f"Equilibrium by {self.solution.kind}, in {trials} trials: {found}.\n{self.verdict}"

    def save(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write it into `directory`, for `mdtorch.load`."""
        storage.write(storage.file_in(directory, overwrite=overwrite), self.record())

    def record(self) -> dict[str, Any]:
        """The solution's record, with all that the equilibrium adds to it."""
        found = self.unknowns
        own = {
            "times": found.times if isinstance(found, Curve) else None,
            "values": found.values if isinstance(found, Curve) else torch.tensor(found),
            "verdict": dataclasses.asdict(self.verdict),
            "history": self.history,
        }
        return self.solution.record() | {"equilibrium": own}

    @classmethod
    def restored(cls, own: dict[str, Any], solution: Solution) -> "Equilibrium":
        """The equilibrium whose record has this part of its `own`."""
        verdict = EquilibriumVerdict(**own["verdict"])
        return cls(saved_unknowns(own), solution, verdict, own["history"])


def solution_of(result: Solution | Equilibrium) -> Solution:
    return result.solution if isinstance(result, Equilibrium) else result


def saved_unknowns(own: dict[str, Any]) -> np.ndarray | Curve:
    """The unknowns in an equilibrium's own part of a record."""
    return own["values"].numpy() if own["times"] is None else Curve(own["times"], own["values"])


def as_argument(unknowns: np.ndarray | Curve) -> Tensor | Curve:
    """The unknowns as a model takes them."""
    if isinstance(unknowns, Curve):
        return unknowns
    return torch.tensor(unknowns, dtype=torch.get_default_dtype())


def named(numbers: np.ndarray) -> dict[str, float]:
    """One number for each unknown, by the name that tables and figures give it."""
    return {f"p{k}": float(number) for k, number in enumerate(numbers, 1)}


def described(unknowns: np.ndarray | Curve) -> str:
    """The unknowns in a few words."""
    return str(unknowns) if isinstance(unknowns, Curve) else listed(unknowns)


def listed(numbers: np.ndarray, digits: int = 5) -> str:
    """The first few numbers, in brackets."""
    shown = [f"{number:.{digits}g}" for number in numbers[:SHOWN]]
    return f"[{', '.join(shown + ['…'] * (len(numbers) > SHOWN))}]"
