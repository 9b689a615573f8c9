"""The minimum of a structured H over the whole action, within the state constraints."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mdtorch.equation.exact.multiplier import on_the_limit
from mdtorch.equation.exact.parabolas import Parabolas
from mdtorch.equation.exact.powers import Powers
from mdtorch.equation.exact.programme import Programme
from mdtorch.equation.exact.slopes import slopes_of
from mdtorch.equation.exact.structure import Structure
from mdtorch.equation.terms import Drift, Term, Trials
from mdtorch.equation.value import Derivatives
from mdtorch.problem import Problem
from mdtorch.problem.constraint import Constraint
from mdtorch.support import loops

TINY = 1e-30


class ExactMinimum:
    """The means to minimise H, for a problem with this structure.

    The `probes` are (k, p). The first two serve the parabolas and the first side of the powers,
    the next two any second side, and the last ones the coupled coordinates in turn.
    """

    def __init__(self, problem: Problem, structure: Structure) -> None:
        actions = problem.actions
        self.problem = problem
        self.parabolas = Parabolas(actions)
        self.powers = Powers(actions, structure.powers) if structure.powers else None
        self.programme = None
        probes = self.parabolas.probes.clone()
        if self.powers:
            probes = probes.repeat(len(self.powers.directions), 1)
            probes[:, self.powers.axes] = self.powers.probes
        self.separate_probes = len(probes)
        if structure.coupled:
            self.programme = Programme(actions, structure.coupled, base=probes[0])
            along_each = probes[0].repeat(len(structure.coupled), 1)
            along_each[:, self.programme.axes] = self.programme.probes
            probes = torch.cat([probes, along_each])
        self.probes = probes[None]

    def __call__(
        self, terms: Sequence[Term], t: Tensor, x: Tensor, v: Derivatives, rate: float | None
    ) -> tuple[Tensor, Tensor | None]:
        """The actions (n, p), and whether each is H's minimum, or None if all are sure to be.

        They keep the state constraints at this `rate`, if one is given.
        """
        slopes = slopes_of(terms, t, x, v, self.probes)
        a, is_minimum = self._from_slopes(slopes)
        if rate is not None:
            a = self._constrained(t, x, slopes, a, rate)
        return a, is_minimum

    def _from_slopes(self, slopes: Tensor) -> tuple[Tensor, Tensor | None]:
        total = slopes.sum(0)
        a = self.parabolas.minimum(total[:, :2])
        is_minimum = None
        if self.powers:
            axes = self.powers.axes.to(a.device)
            own = slopes[:, :, : self.separate_probes].index_select(3, axes)
            a = a.index_copy(1, axes, self.powers.minimum(own).to(a))
        if self.programme:
            axes = self.programme.axes.to(a.device)
            own = total.index_select(2, axes)
            found, is_minimum = self.programme.minimum(own[:, 0], own[:, self.separate_probes :])
            a = a.index_copy(1, axes, found.to(a))
        return self.problem.actions.project(a), is_minimum

    def _constrained(self, t: Tensor, x: Tensor, slopes: Tensor, a: Tensor, rate: float) -> Tensor:
        """The minimum under the face that `a` breaks most, or `a` where it breaks none.

        The nearest action that keeps it would share the sacrifice wrongly among the coordinates.
        """
        violation, face = Constraint(self.problem, t, x, rate).outflows(a).max(1)
        breaks = violation > 0
        if loops.settled("multiplier", 1, ~breaks):
            return a
        loops.settled("multiplier", 2, breaks)  # This tells an export to keep the search.

        def search(*columns: Tensor) -> list[Tensor]:
            return [self._on_a_face(*columns, rate=rate)]

        given = [t, x, slopes.transpose(0, 1), a, violation, face]
        return loops.on_rows(breaks, search, given, [a])[0]

    def _on_a_face(self, *columns: Tensor, rate: float) -> Tensor:
        t, x, by_point, a, violation, face = columns
        slopes = by_point.transpose(0, 1)
        outwards = -self.problem.domain.constraints.normals(x)[face]
        outflow = slopes_of([Drift(self.problem)], t, x, Derivatives(outwards), self.probes)
        typical = slopes.abs().amax((0, 2, 3)) / (outflow.abs().amax((0, 2, 3)) + TINY) + TINY

        def respond(logarithms: Tensor) -> tuple[Tensor, Tensor]:
            count = logarithms.shape[1]
            multipliers = (typical[:, None] * logarithms.exp())[..., None, None]
            of_outflow = multipliers * outflow[:, :, None]
            of_terms = slopes[:, :, None].expand(-1, -1, count, -1, -1)
            actions, _ = self._from_slopes(torch.cat([of_terms, of_outflow]).flatten(1, 2))
            constraint = Constraint(self.problem, *Trials.repeated(t, x, count), rate)
            outflows = constraint.outflows(actions).unflatten(0, (-1, count))
            own = outflows.gather(2, face[:, None, None].expand(-1, count, 1))[..., 0]
            return actions.unflatten(0, (-1, count)), own

        return self.problem.actions.project(on_the_limit(respond, a, violation))
