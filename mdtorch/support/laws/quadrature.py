"""A user's law, checked, with the nodes and weights that give means over it."""

import copy
from contextlib import suppress
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from mdtorch.errors import InputError
from mdtorch.support.calculus import RowFunction
from mdtorch.support.copying import deep_copy
from mdtorch.support.laws.numbers import (
    MOST_NODES,
    ContinuousRule,
    DiscreteRule,
    Nodes,
    PartRule,
    random_shifts,
)
from mdtorch.support.laws.parts import Part, UnsupportedLawError, float64_by_default, parts_of
from mdtorch.support.laws.vectors import VectorRule
from mdtorch.support.randomness import seeded

DRAWS = 2**16  # numbers, in which a law has to show its range
USUAL_COUNT = 12


class Quadrature:
    """Its own copy of the law is float64 and on the CPU, so it is the same on every machine."""

    @seeded(0)
    def __init__(self, name: str, law: Any) -> None:
        if not isinstance(law, Distribution):
            raise InputError(f"{name}: expected a torch.distributions object; got {law!r}")
        self.name, self.shape = name, law.batch_shape + law.event_shape
        if len(self.shape) > 1:
            raise InputError(f"{name}: expected a law of numbers or vectors; got {law!r}")
        self.law, self.dim = deep_copy(law, _in_float64).value, self.shape.numel()
        self.fineness = 1  # by how many times it has more nodes than are asked for
        self._fixed: dict[int, Nodes] = {}

        draws = self._checked_draws()
        self.parts = self._parts_of_numbers()
        self._vectors = None if self.parts else VectorRule(self.law, draws.view(len(draws), -1))
        self.prepare_for(lambda z: z.new_zeros(len(z), 0))

    def sample(self, n: int) -> Tensor:
        return self.law.sample((n,)).double()

    def prepare_for(self, integrands: RowFunction) -> None:
        """Let the rules be fine enough for these too: a function from k values to (k, columns)."""

        def of_numbers(z: Tensor) -> Tensor:
            return integrands(z.view(-1, *self.shape))

        self._rules: list[PartRule] = [
            (ContinuousRule if part.is_continuous else DiscreteRule)(part, of_numbers)
            for part in self.parts
        ]

    def finer(self) -> Self:
        """The same law under other rules, with twice the nodes."""
        other = copy.copy(self)
        other.fineness, other._fixed = 2 * self.fineness, {}
        return other

    def rule(self, n: int, count: int, sampled: bool, level: RowFunction | None = None) -> Nodes:
        """Nodes (n or 1, k, ...) and weights (n or 1, k). Each part gets at least `count`.

        A `sampled` rule differs from row to row, so that its errors at a kink average out. What is
        summed may step where a `level` (n,), a function of each row's size, changes its sign.
        """
        if sampled or (level and self.parts):
            return self._nodes(n, count, sampled, level)
        if count not in self._fixed:  # so a trace finds it as a constant
            self._fixed[count] = self._nodes(1, count, sampled=False, level=None)
        return self._fixed[count]

    def summary(self, z: Tensor) -> Tensor:
        """Numbers that tell this law from another: its mean excess above and below some sizes.

        A law of vectors has its density there, and its moments, as far as torch knows them.
        """
        if self.parts:
            values = torch.cat([part.values for part in self.parts])
            masses = torch.cat([part.masses for part in self.parts])
            marks = z.flatten()[:8]
            excess = ((values[:, None] - marks) / (marks.std() + 1e-12)).asinh()
            return masses @ torch.cat([excess.clamp(min=0), excess.clamp(max=0)], 1)
        found = [z.new_zeros(1)]
        for fact in (
            lambda: self.law.mean,
            lambda: self.law.variance,
            lambda: self.law.log_prob(z),
        ):
            with suppress(NotImplementedError, ValueError):
                found.append(fact().flatten())
        return torch.cat(found)

    def require_accuracy(self, needed: Tensor) -> None:
        """Refuse a law that no rule integrates, or under which a `needed` integrand has no mean."""
        if self._vectors and self._vectors.misses_its_variance():
            raise self._refusal("its rare values matter too much. Give each its own md.Jump")
        for rule in self._rules:
            if not rule.converges[2:][needed].all():
                raise self._refusal(
                    "its tail is so heavy that the jump or its lump has no mean within reach. "
                    "Cap the size in your functions, or use a lighter tail"
                )
            if rule.enough(USUAL_COUNT, sampled=True) >= MOST_NODES:
                raise self._refusal("no rule has its moments. Use a smoother law, or a mixture")

    def _nodes(self, n: int, count: int, sampled: bool, level: RowFunction | None) -> Nodes:
        if self._vectors:
            values, weights = self._vectors.nodes(n, count * self.fineness, sampled, self.fineness)
            return values.view(*weights.shape, *self.shape), weights

        def level_of_numbers(z: Tensor) -> Tensor:
            assert level is not None
            return level(z.view(-1, *self.shape))

        shifts, found = random_shifts(n) if sampled else None, []
        for rule in self._rules:
            nodes = self.fineness * rule.enough(count, sampled)
            values, weights = rule.nodes(nodes, shifts, level_of_numbers if level else None)
            found.append((values, rule.mass * weights))
        values, weights = (_side_by_side(tables) for tables in zip(*found, strict=True))
        return values.view(*weights.shape, *self.shape), weights

    def _checked_draws(self) -> Tensor:
        try:
            draws = self.sample(max(1024, DRAWS // self.dim))
        except (RuntimeError, NotImplementedError) as error:
            raise self._refusal(f"it cannot be drawn ({error}). Give it floats") from error
        if not draws.isfinite().all():
            raise self._refusal("its draws are not finite. Give it finite parameters")
        return draws

    def _parts_of_numbers(self) -> list[Part]:
        """Those of a law of one number, with all of its atoms as one. Vectors have none."""
        law: Any = self.law.base_dist if isinstance(self.law, Independent) else self.law
        if self.dim > 1 or law.event_shape:
            return []
        try:
            with float64_by_default():
                parts = parts_of(law)
        except UnsupportedLawError as error:
            raise self._refusal(str(error)) from None
        except NotImplementedError:
            raise self._refusal("it has no density. Give it a log_prob and a support") from None
        parts = [
            Part(one.values.flatten(), one.masses.flatten(), one.is_continuous) for one in parts
        ]
        continuous = [one for one in parts if one.is_continuous and one.masses.any()]
        if not (atoms := [one[:2] for one in parts if not one.is_continuous]):
            return continuous
        values, masses = map(torch.cat, zip(*atoms, strict=True))
        return [*continuous, Part(values, masses, is_continuous=False)]

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"{self.name}, a {type(self.law).__name__}: {fault}")


def _in_float64(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64 if tensor.is_floating_point() else None, copy=True)


def _side_by_side(tables: tuple[Tensor, ...]) -> Tensor:
    """Tables (n or 1, k) as one."""
    column = sum(0 * table[:, :1] for table in tables)
    return torch.cat([table + column for table in tables], 1) if len(tables) > 1 else tables[0]
