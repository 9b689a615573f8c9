"""A value network for general functions of many variables."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.equation.hamiltonian import derivatives
from mdtorch.preparation.affine_guess import DEVIATIONS, AffineGuess, change
from mdtorch.problem import Problem
from mdtorch.solvers.galerkin.martingale.time_basis import TimeBasis
from mdtorch.support.calculus import dot
from mdtorch.support.loops import CHUNK, in_chunks

KNOTS = 6
SHARPNESS = 1.5  # how many knots a new direction passes in one deviation
GLIDE = 3.0  # knots over the horizon, for a unit of weight


class Layer(NamedTuple):
    """The network's insides at a batch of points."""

    clock: Tensor
    unit: Tensor  # the state, centred and scaled
    seen: Tensor  # the coordinates of the quadratic form
    offsets: Tensor  # (n, knots, width): how far each direction is past each knot
    kinks: Tensor  # √(1 + offsets²)
    heights: Tensor  # the weights of the kinks at this time


class WideNetwork(nn.Module):
    """V = a quadratic form + Σ hₖ(wₖ·x), where each profile hₖ is a sum of a few rounded kinks.

    The form and the kinks' heights are polynomials in time, and the profiles glide. In many more
    dimensions than `width` the form has that rank, plus a diagonal, so the cost is linear in the
    dimension. Derivatives are written out, which makes LV about as cheap as ∇V. `layer` is the
    share of the horizon in which V first moves away from the terminal cost.
    """

    size: Tensor
    levels: Tensor
    long_run: Tensor
    crowded: Tensor

    def __init__(self, problem: Problem, layer: float, width: int) -> None:
        super().__init__()
        self.problem, self.clock = problem, TimeBasis(problem.horizon, layer)
        self.centre, radii = problem.frame()
        self.spread, dim, terms = radii / DEVIATIONS, problem.domain.dim, self.clock.size
        rank = dim if dim <= 2 * width else width
        self.knots = torch.arange(KNOTS)[:, None] - (KNOTS - 1) / 2
        # With these gains, a like step in any of the weights moves ∇V about as far.
        self.reach, self.form_gain = 3 * dim**-0.5, 5 * rank**-0.5
        self.height_gain = 3 * (dim / width / KNOTS) ** 0.5

        directions = torch.randn(width, dim)
        if width >= dim:
            directions[:dim] = torch.eye(dim) * dim**0.5
        self.directions = nn.Parameter(directions * (SHARPNESS / 3))
        self.shifts = nn.Parameter(torch.randn(width) / 2)
        self.glides = nn.Parameter(torch.zeros(width))
        self.heights = nn.Parameter(torch.zeros(terms, KNOTS, width))
        self.tilts = nn.Parameter(torch.zeros(terms, dim))
        self.forms = nn.Parameter(torch.zeros(terms, rank, rank))
        self.view = nn.Parameter(torch.randn(rank, dim)) if rank < dim else None
        self.squares = nn.Parameter(torch.zeros(terms, dim)) if rank < dim else None
        self.register_buffer("size", torch.ones(()))
        self.register_buffer("levels", torch.zeros(terms, dtype=torch.float64))
        self.register_buffer("long_run", torch.zeros((), dtype=torch.float64))
        self.register_buffer("crowded", _crowded(self._unit(problem.sample_start(256))))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        layers = map(self._layer, t.split(CHUNK), x.split(CHUNK))
        return torch.cat([self._sum(layer, layer.clock, layer.heights)[0] for layer in layers])

    def gradient(self, t: Tensor, x: Tensor) -> Tensor:
        return self._value_and_gradient(self._layer(t, x))[1]

    def derivatives(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.problem.controls_noise:
            return self.gradient(t, x), None
        return derivatives(self.problem, lambda x: self(t, x), x)

    def average(self, like: Tensor) -> Tensor:
        """The long-run average, once for each row."""
        return self.long_run.to(like).expand(len(like))

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._value_and_gradient(self._layer(t, x))[:2]

    def generator(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        """LV = ∂ₜV + b·∇V + ½Tr(σσᵀ∇²V)."""
        if len(sigma) == 1:
            return in_chunks(partial(self.expand, sigma=sigma), t, x, drift)[2]
        return in_chunks(self.expand, t, x, drift, sigma)[2]

    def expand(
        self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V and LV."""
        layer, rates = self._layer(t, x), self.clock.rates(t)
        value, gradient, steepness = self._value_and_gradient(layer)
        ageing = self._sum(layer, rates, self._heights(rates))[0]
        ageing = ageing + steepness @ self.glides.to(x) * (GLIDE * self.size / self.problem.horizon)
        return value, gradient, ageing + dot(drift, gradient) + self._trace(x, sigma, layer)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self._unit(x) * 0.5, 2 * self.clock.left(t)[:, None] - 1], 1)

    @torch.no_grad()
    def start_from(self, guess: AffineGuess) -> None:
        """Begin as the sketch, or as its diagonal if the form cannot hold it."""
        t, dim = self.clock.nodes(), len(self.spread)
        tables = torch.linalg.lstsq(self.clock(t), guess.table(t).flatten(1)).solution
        tables = tables.unflatten(1, (-1, dim)) / self.size
        ratio, offset = self.spread / guess.spread, (self.centre - guess.centre) / guess.spread
        tilts = (tables[:, 0] + change(tables, offset.expand(len(tables), -1))) * ratio
        self.tilts[:] = torch.linalg.solve(self._calmed(torch.eye(dim).double()), tilts.T).T
        matrices, full = tables[:, 1:], tables.shape[1] > dim
        if self.squares is not None:
            self.squares[:] = (matrices.diagonal(0, 1, 2) if full else matrices[:, 0]) * ratio**2
        else:
            matrices = matrices if full else matrices[:, 0].diag_embed()
            self.forms[:] = matrices * torch.outer(ratio, ratio) / self.form_gain

    @torch.no_grad()
    def resize(self, size: Tensor) -> None:
        """Keep V, but let a unit of the weights stand for this much of it."""
        for weights in (self.heights, self.tilts, self.forms, self.squares):
            if weights is not None:
                weights.mul_(self.size / size)
        self.size = size

    @torch.no_grad()
    def redirect(self, gradient_misses: Tensor) -> None:
        """Turn the least used directions to where ∇V misses most.

        Descent seldom finds a new direction, for in many dimensions it starts at right angles.
        """
        count = min(1 + len(self.shifts) // 16, len(self.spread))
        use = self.heights.norm(dim=(0, 1)) * self.directions.norm(dim=1) ** 3
        idle = use.topk(count, largest=False).indices
        misses = self._calmed(gradient_misses * self.spread.to(gradient_misses))
        axes = torch.svd_lowrank(misses, min(4 * count, len(self.spread)), niter=4)[2]
        axes = axes[:, :count]
        stands_out = (misses @ axes).square().sum(0) > 1.5 * misses.square().sum(0).mean()
        idle = idle[stands_out]  # noise points nowhere in particular
        self.directions[idle] = axes.T[stands_out] * (SHARPNESS / self.reach)
        self.heights[..., idle], self.glides[idle], self.shifts[idle] = 0, 0, 0

    @torch.no_grad()
    def embed(self, narrow: "WideNetwork") -> None:
        """Take over a narrower network's function. The other directions start unheard."""
        self.size, self.long_run = narrow.size, narrow.long_run
        width, rank = len(narrow.shifts), narrow.forms.shape[1]
        self.directions[:width], self.shifts[:width] = narrow.directions, narrow.shifts
        self.glides[:width] = narrow.glides
        self.heights[..., :width] = narrow.heights * (narrow.height_gain / self.height_gain)
        self.levels, self.crowded, self.tilts[:] = narrow.levels, narrow.crowded, narrow.tilts
        forms = narrow.forms * (narrow.form_gain / self.form_gain)
        squares = narrow._squares(torch.eye(len(forms)).to(forms))
        if self.view is None or self.squares is None or narrow.view is None:
            whole = narrow._view(forms).T @ forms @ narrow._view(forms)
            self.forms[:] = whole + squares.diag_embed() / self.form_gain
        else:
            self.view[:rank], self.forms[:, :rank, :rank] = narrow.view, forms
            self.squares[:] = squares

    def _layer(self, t: Tensor, x: Tensor) -> Layer:
        clock, unit = self.clock(t), self._unit(x)
        seen = unit if self.view is None else unit @ self._view(x).T
        along = nn.functional.linear(unit, self._directions(x), self.shifts.to(x))
        along = torch.addcmul(along, (0.5 - self.clock.left(t))[:, None], self.glides.to(x) * GLIDE)
        offsets = along[:, None] - self.knots.to(x)
        kinks = torch.addcmul(x.new_ones(()), offsets, offsets).sqrt()
        return Layer(clock, unit, seen, offsets, kinks, self._heights(clock))

    def _sum(self, layer: Layer, clock: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V under these functions of time, and the gradients of its form and its other terms."""
        timed = (clock[:, :, None] * layer.seen[:, None]).flatten(1)
        pull = timed @ self._forms(clock).flatten(0, 1)
        tilt = clock @ self._calmed(self.tilts.to(clock))
        quadratic = dot(pull, layer.seen) / 2 + dot(tilt, layer.unit)
        if self.squares is not None:
            diagonal = self._squares(clock) * layer.unit
            quadratic, tilt = quadratic + dot(diagonal, layer.unit) / 2, tilt + diagonal
        total = self.size * (quadratic + (heights * layer.kinks).sum((1, 2)))
        return total + clock @ self.levels.to(clock), pull, tilt

    def _value_and_gradient(self, layer: Layer) -> tuple[Tensor, Tensor, Tensor]:
        value, pull, tilt = self._sum(layer, layer.clock, layer.heights)
        pull = pull if self.view is None else pull @ self._view(pull)
        steepness = (layer.heights * layer.offsets / layer.kinks).sum(1)
        gradient = torch.addmm(pull + tilt, steepness, self._directions(pull))
        return value, gradient * (self.size / self.spread.to(pull)), steepness

    def _trace(self, x: Tensor, sigma: Tensor, layer: Layer) -> Tensor:
        problem, spread = self.problem, self.spread.to(x)
        variances = problem.exposure(sigma, self._directions(x) / spread).square().sum(2)
        ridges = ((layer.heights / layer.kinks**3).sum(1) * variances).sum(1)
        shaken = problem.exposure(sigma, self._view(x) / spread)
        forms = (shaken @ shaken.mT).flatten(1) @ self._forms(x).flatten(1).T
        if self.squares is not None:
            forms = forms + problem.variances_of(sigma) / spread**2 @ self.squares.T.to(x)
        return self.size / 2 * (ridges + (forms * layer.clock).sum(1))

    def _unit(self, x: Tensor) -> Tensor:
        return (x - self.centre.to(x)) / self.spread.to(x)

    def _directions(self, like: Tensor) -> Tensor:
        return self._calmed(self.directions.to(like)) * self.reach

    def _view(self, like: Tensor) -> Tensor:
        if self.view is None:
            return torch.eye(len(self.spread)).to(like)
        return self._calmed(self.view.to(like)) * self.reach

    def _forms(self, like: Tensor) -> Tensor:
        return (self.forms + self.forms.mT).to(like) * (self.form_gain / 2)

    def _squares(self, clock: Tensor) -> Tensor:
        if self.squares is None:
            return clock.new_zeros(len(clock), len(self.spread))
        return clock @ self.squares.to(clock)

    def _heights(self, clock: Tensor) -> Tensor:
        heights = self.heights.flatten(1).to(clock) * self.height_gain
        return (clock @ heights).unflatten(1, self.heights.shape[1:])

    def _calmed(self, rows: Tensor) -> Tensor:
        crowded = self.crowded.to(rows)
        return rows - rows @ crowded @ crowded.T


def _crowded(unit: Tensor) -> Tensor:
    """C such that 1 − CCᵀ shrinks the directions in which many coordinates move as one.

    Along those a step in the weights would count up to √d times too much.
    """
    _, sizes, axes = torch.svd_lowrank(unit / len(unit) ** 0.5, min(unit.shape[1], 4))
    return (axes * (1 - 3 / sizes).clamp(min=0).sqrt()).float()
