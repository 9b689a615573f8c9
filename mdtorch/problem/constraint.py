"""State constraints: which actions keep a path inside.

On a constraining face the drift may not point out, and the noise may not cross. At a depth h below
it the drift may point out by `rate` · h, as under a control barrier function, and the noise is
bounded likewise. A rate far beyond any good policy's needs still keeps a poor V from spending a
stock at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.domains import Box
from mdtorch.domains.chart import NO_FACES, Faces
from mdtorch.errors import InputError
from mdtorch.problem.dynamics import Dynamics
from mdtorch.support import RowFunction, dot, loops, value_and_gradient

# Newton's steps land on the limit. Those after them go further, to end inside despite rounding.
OVERSHOOTS = (1.0, 1.0, 1.0, 2.0, 4.0, 16.0, 64.0, 1024.0)
# In roundings of the action: how far inside the limit a step aims, and how far is too far.
CLEARANCE = 2
FAR_INSIDE = 32
NEARLY_ZERO = 1e-6  # In radii. A limit at 0 would otherwise be approached without end.
DEAD_END = 1e-6  # In radii over one over the rate: a violation that rounding does not explain.
FACES_ALONE = 1e12  # a rate that binds nowhere else


class Excess(NamedTuple):
    """By how much some actions break a rule, and the gradient of that."""

    a: Tensor
    size: Tensor
    gradient: Tensor

    @classmethod
    def of(cls, rule: RowFunction, a: Tensor) -> "Excess":
        size, gradient = value_and_gradient(rule, a)
        return cls(a, size, torch.where(gradient.isfinite(), gradient, 0))

    @property
    def rounding(self) -> Tensor:
        """How much of the size may come of rounding the action."""
        return torch.finfo(self.a.dtype).eps * dot(self.gradient.abs(), self.a.abs())

    def is_far_inside(self, radii: Tensor) -> Tensor:
        """Whether a step back to the limit would matter, in a set that has these `radii`."""
        sizes = self.a.abs().maximum(NEARLY_ZERO * radii.to(self.a))
        return self.size < -FAR_INSIDE * self._replace(a=sizes).rounding

    def where(self, keep: Tensor, other: "Excess") -> "Excess":
        a = torch.where(keep[:, None], self.a, other.a)
        gradient = torch.where(keep[:, None], self.gradient, other.gradient)
        size = torch.where(keep, self.size, other.size)
        return Excess(a, size, gradient)


class Constraint:
    """The rule at some points. Violations are in radii of the truncated domain."""

    def __init__(self, dynamics: Dynamics, t: Tensor, x: Tensor, rate: float) -> None:
        self.dynamics, self.t, self.x, self.faces = dynamics, t, x, dynamics.domain.constraints
        self.rate, self.depths = rate, self.faces.depths(x).clamp(min=0)
        self.lengths = dynamics.domain.radii[self.faces.axes].to(x)

    def admit(self, choice: Choice) -> Choice:
        """A choice near this one that keeps the rule."""
        actions = self.dynamics.actions
        if isinstance(actions, Finite):
            return self._without_forbidden(actions, choice)
        a = choice.primal.to(self.x)
        out = self.violation(a) > 0
        if loops.settled("violation", 1, ~out):
            return choice
        loops.settled("violation", 2, out)  # This tells an export to keep the steps.

        def project(t: Tensor, x: Tensor, a: Tensor) -> list[Tensor]:
            return [Constraint(self.dynamics, t, x, self.rate)._projected(a)]

        (a,) = loops.on_rows(out, project, [self.t, self.x, a], [a])
        a = actions.narrow(a, choice.primal)
        return Choice(actions.near(a).dual.to(choice.dual), a).where(out, choice)

    def is_dead_end(self) -> Tensor:
        """Whether no action keeps the rule, since its faces ask for opposite things."""
        actions = self.dynamics.actions
        usual = self.dynamics.reference(self.t, self.x).expand(self.x.shape[0])
        safest = actions.action(self.admit(usual).primal).to(self.x)
        return self.violation(safest) > DEAD_END * self.rate

    def violation(self, a: Tensor) -> Tensor:
        outflow = self._outflow(a)
        return outflow.maximum(self._crossing(a)) if self.dynamics.controls_noise else outflow

    def outflows(self, a: Tensor) -> Tensor:
        """By how much the drift breaks the rule of each face, (n, faces)."""
        inward = self.faces.along(self.dynamics.drift(self.t, self.x, a))
        return (-inward - self.rate * self.depths) / self.lengths

    def _outflow(self, a: Tensor) -> Tensor:
        return self.outflows(a).amax(1)

    def _projected(self, a: Tensor) -> Tensor:
        """The actions after Newton's steps to the limit. One serves if the drift is affine."""
        now = Excess.of(self._outflow, a)
        has_outflow = now.size > 0
        # Calming the noise moves the drift too, so that gets a second round.
        least_rounds = 1 + self.dynamics.controls_noise
        for count, overshoot in enumerate(OVERSHOOTS, 1):
            # From a huge action, rounding can carry a step too far. The next ones come back.
            comes_back = has_outflow & (overshoot == 1)
            before = now
            now = self._round(now, overshoot, comes_back)
            is_too_far = now.is_far_inside(self.dynamics.actions.radii) & comes_back
            has_arrived = (now.size <= 0) & ~is_too_far
            is_stuck = (now.a == before.a).all(1) & (now.size.abs() > now.rounding)
            if count >= least_rounds and loops.settled("constraint", count, has_arrived | is_stuck):
                break
        if loops.tracing():  # Some points may need more rounds than any in the rehearsal.
            now = self._round(now, OVERSHOOTS[-1], comes_back=False)
        return now.a

    def _round(self, now: Excess, overshoot: float, comes_back: Tensor | bool) -> Excess:
        """The outflow after one step against any noise across a face, and one against itself."""
        if self.dynamics.controls_noise:
            calmer = self._stepped(Excess.of(self._crossing, now.a), 1.0, comes_back=False)
            now = Excess.of(self._outflow, calmer)
        after = Excess.of(self._outflow, self._stepped(now, overshoot, comes_back))
        # A long step may pass the least outflow, if that is curved.
        return after if overshoot == 1 else after.where(after.size <= now.size, now)

    def _crossing(self, a: Tensor) -> Tensor:
        sigma = self.dynamics.sigma(self.t, self.x, a)[:, self.faces.axes]
        softened = self.depths + self.dynamics.domain.chart.softening.to(a)
        allowed = (self.rate * self.depths * softened).sqrt()
        return ((torch.linalg.vector_norm(sigma, dim=2) - allowed) / self.lengths).amax(1)

    def _stepped(self, at: Excess, overshoot: float, comes_back: Tensor | bool) -> Tensor:
        """The actions after a step to just inside the limit, from outside it or if `comes_back`."""
        actions = self.dynamics.actions
        # A coordinate that ran away gives first.
        radii = actions.radii.to(at.a).maximum(at.a.abs())
        along = at.gradient * radii
        largest = along.abs().amax(1, keepdim=True) + 1e-30
        along = along / largest
        length = overshoot * (at.size + CLEARANCE * at.rounding) / (dot(along, along) + 1e-9)
        step = radii * along * length[:, None] / largest
        is_off = (at.size > 0) | (comes_back & at.is_far_inside(actions.radii))
        moves = is_off & step.isfinite().all(1)
        return torch.where(moves[:, None], actions.confine(at.a - step), at.a)

    def _without_forbidden(self, actions: Finite, choice: Choice) -> Choice:
        """Where every point is forbidden, the least so remain."""
        points, rows = actions.points.to(self.x), self.x.shape[0]
        excess = torch.stack([self.violation(point.expand(rows, -1)) for point in points], 1)
        forbidden = excess > excess.amin(1, keepdim=True).clamp(min=0)
        return actions.choose(torch.where(forbidden, -1e30, choice.dual))


def on_faces(problem: Dynamics, tries: int = 1) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The examples, moved to the faces in turn: their face, time, state and nearest safe action.

    With more `tries` they follow again, each time with other actions.
    """
    t, x, a = problem.examples()
    which = (torch.arange(len(x)) % len(problem.domain.constraints.axes)).repeat(tries)
    t, x, a = t.repeat(tries), x.repeat(tries, 1), torch.cat([a.roll(k, 0) for k in range(tries)])
    x, actions = problem.domain.constraints.onto(x, which), problem.actions
    safe = Constraint(problem, t, x, FACES_ALONE).admit(actions.near(a))
    return which, t, x, actions.action(safe.primal)


def pushed_faces(problem: Dynamics) -> Faces:
    """Those that no action keeps a path from passing. One that no push leaves is refused."""
    if not problem.domain.constrains:
        return NO_FACES
    faces, (which, t, x, a) = problem.domain.constraints, on_faces(problem)
    inner, rows = problem.examples(), (torch.arange(len(x)), which)
    sigmas = problem.sigma(t, x, a), problem.sigma(*inner)
    noise, usual_noise = (sigma.norm(dim=2)[:, faces.axes].expand(len(x), -1) for sigma in sigmas)
    outflow, usual_flow = -faces.along(problem.drift(t, x, a)), faces.along(problem.drift(*inner))
    undone = (faces.along(problem.pushes.directions) > 0).any(0) & isinstance(problem.domain, Box)
    passed = torch.zeros_like(undone)
    for fault, size, usual, remedy in (
        ("noise crosses", noise, usual_noise, "Let the noise vanish there"),
        ("the drift points out of", outflow, usual_flow, "Allow stronger actions"),
    ):
        broken = size[rows] > 1e-4 * usual.abs().mean(0)[which]
        passed[which[broken]] = True
        if (broken := broken & ~undone[which]).any():
            face, state = which[broken][0], x[broken][0].numpy().round(4)
            name = problem.state_names[faces.axes[face]]
            raise InputError(
                f"boundary: under every action {fault} the constraining side at "
                f"{name} = {faces.places[face]:g}, for instance at {state}. "
                f"{remedy}, give an md.Push that points in, or make that side 'reflect' or 'exit'"
            )
    return Faces(*(part[passed] for part in faces))
