"""The unknowns as a table of coefficients (m, k): one row of numbers, or the rows of a spline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.interpolate import BSpline

from mdtorch.errors import InputError
from mdtorch.problem import Problem
from mdtorch.solution.equilibrium import Curve
from mdtorch.support import CheckedFunction, checks

PIECES = 16  # Of a path's spline, at first.
LOOKS = 3  # The times in each piece at which the condition is evaluated.
ENTRIES = 32  # Those in each piece of the table that a model reads.
DEGREE = 3
SMOOTH = 5.0  # The pieces over which a move is spread, where the condition leaves that open.


class Unknowns:
    """k numbers. The condition is evaluated once, at the horizon or in the long run.

    Attributes:
        times: those at which the condition is evaluated, or None for the horizon alone.
        basis: from coefficients to values at those times, (times, m).
        weights: the share of each of those times in a mean over time.
    """

    @property
    def times(self) -> np.ndarray | None:
        return None

    @property
    def basis(self) -> np.ndarray:
        return np.eye(1)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(1)

    def of(self, point: np.ndarray) -> np.ndarray | Curve:
        """The unknowns that have these coefficients."""
        return point[0].copy()

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """The coefficients (..., m, k) that come nearest to some values (..., times, k)."""
        return self.projection @ values

    def size(self, values: np.ndarray) -> np.ndarray:
        """The root mean square over time (..., k) of some values (..., times, k)."""
        return np.sqrt(self.weights @ np.square(values))

    def size_of(self, coefficients: np.ndarray) -> np.ndarray:
        """The same for the values that some coefficients (..., m, k) stand for."""
        return self.size(self.basis @ coefficients)

    def level_of(self, coefficients: np.ndarray) -> np.ndarray:
        """The mean over time (k,) of those values."""
        return self.weights @ self.basis @ coefficients

    @cached_property
    def projection(self) -> np.ndarray:
        return np.linalg.pinv(self.basis)

    @cached_property
    def smoothing(self) -> np.ndarray:
        """A symmetric matrix (m, m) that keeps a constant, and shrinks what turns quickly."""
        differences = np.diff(np.eye(self.basis.shape[1]), axis=0)
        roughness, modes = np.linalg.eigh(differences.T @ differences)
        return modes / np.sqrt(1 + SMOOTH**2 * roughness) @ modes.T


@dataclass(frozen=True)
class Path(Unknowns):
    """A cubic spline in time. Its pieces are short at both ends, where a path turns fastest."""

    horizon: float
    pieces: int = PIECES

    @cached_property
    def times(self) -> np.ndarray:
        return self._times(LOOKS)

    @cached_property
    def basis(self) -> np.ndarray:
        return self._basis_at(self.times)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.convolve(np.diff(self.times), [0.5, 0.5]) / self.horizon

    def of(self, point: np.ndarray) -> Curve:
        times = self._times(ENTRIES)
        return Curve(torch.tensor(times), torch.tensor(self._basis_at(times) @ point))

    def _times(self, in_a_piece: int) -> np.ndarray:
        angles = np.linspace(0, np.pi, self.pieces * in_a_piece + 1)
        return self.horizon * (1 - np.cos(angles)) / 2

    def _basis_at(self, times: np.ndarray) -> np.ndarray:
        knots = np.pad(self._times(1), DEGREE, mode="edge")
        return BSpline.design_matrix(times, knots, DEGREE).toarray()


def from_guess(guess: Any, build: Callable[[Any], Problem]) -> tuple[Unknowns, np.ndarray]:
    """The kind of unknowns that a user's guess stands for, and its coefficients.

    `build` makes the model, whose horizon a path has to span.
    """
    if not callable(guess):
        numbers = checks.as_tensor(guess, "guess: expected k numbers, or a function of t")
        return Unknowns(), checks.array("guess", torch.atleast_1d(numbers), "k").numpy()[None]

    def values_at(times: np.ndarray) -> torch.Tensor:
        t = torch.tensor(times)
        return CheckedFunction("guess(t)", guess, [t], ["k"])(t).detach().clone()

    at_first = values_at(np.zeros(LOOKS * PIECES))[:2]
    problem = build(Curve(torch.tensor([0.0, 1.0]), at_first))
    if problem.stationary:
        raise InputError(
            "guess: a path of unknowns needs a model with a horizon. Give the model one, or guess "
            "numbers for a stationary equilibrium"
        )
    path = Path(problem.horizon)
    return path, path.fitted(values_at(path.times).numpy())
