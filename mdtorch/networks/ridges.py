"""A value network for general functions of many variables."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.equation import Derivatives, Equation, Expansion, ValueModel
from mdtorch.networks.embedding import Embedding
from mdtorch.networks.time_basis import TimeBasis
from mdtorch.preparation.affine_guess import AffineGuess, change
from mdtorch.support import CHUNK, dot, in_chunks

KNOTS = 6
SHARPNESS = 1.5  # how many knots a new direction passes in one deviation
SPEED = 3.0  # knots over the horizon, for a unit of weight


class Layer(NamedTuple):
    """The network's insides at a batch of points."""

    basis: Tensor
    unit: Tensor  # the state, centred and scaled
    projected: Tensor  # the coordinates of the quadratic form
    offsets: Tensor  # (n, knots, width): how far each direction is past each knot
    kinks: Tensor  # √(1 + offsets²)
    amplitudes: Tensor  # the weights of the kinks at this time


class RidgeNetwork(nn.Module, ValueModel):
    """V = a quadratic form + Σ hₖ(wₖ·x), where each profile hₖ is a sum of a few rounded kinks.

    The form and the kinks' amplitudes are polynomials in time, and the profiles travel. In many
    more dimensions than `width` the form has that rank, plus a diagonal, so the cost is linear in
    the dimension. Derivatives are written out, which makes LV about as cheap as ∇V. `layer` is the
    share of the horizon in which V first moves away from the terminal cost.
    """

    size: Tensor
    constant: Tensor
    long_run: Tensor
    common_modes: Tensor

    def __init__(self, equation: Equation, layer: float, width: int) -> None:
        super().__init__()
        problem = self.problem = equation.problem
        self.equation, self.basis = equation.about(self), TimeBasis(problem.horizon, layer)
        self.inputs = inputs = Embedding(problem)
        self.lengths = inputs.spread * problem.domain.continuous  # to weigh errors in ∇V
        dim, terms = len(inputs.axes), self.basis.size * math.prod(inputs.regimes.values())
        rank = dim if dim <= 2 * width else width
        self.knots = torch.arange(KNOTS)[:, None] - (KNOTS - 1) / 2
        # With these gains, a like step in any of the weights moves ∇V about as far.
        self.reach, self.quadratic_gain = 3 * dim**-0.5, 5 * rank**-0.5
        self.amplitude_gain = 3 * (dim / width / KNOTS) ** 0.5

        directions = torch.randn(width, dim)
        if width >= dim:
            directions[:dim] = torch.eye(dim) * dim**0.5
        if problem.pushes:  # V straightens out along each, where it begins to pay
            ways = problem.pushes.directions[:width] / inputs.spread
            ways = nn.functional.normalize(ways.float(), dim=1) * dim**0.5
            directions[-len(ways) :, : ways.shape[1]] = ways
        self.directions = nn.Parameter(directions * (SHARPNESS / 3))
        self.shifts = nn.Parameter(torch.randn(width) / 2)
        self.velocities = nn.Parameter(torch.zeros(width))
        self.amplitudes = nn.Parameter(torch.zeros(terms, KNOTS, width))
        self.linear = nn.Parameter(torch.zeros(terms, dim))
        self.quadratic = nn.Parameter(torch.zeros(terms, rank, rank))
        self.projection = nn.Parameter(torch.randn(rank, dim)) if rank < dim else None
        self.diagonal = nn.Parameter(torch.zeros(terms, dim)) if rank < dim else None
        self.register_buffer("size", torch.ones(()))
        self.register_buffer("constant", torch.zeros(terms, dtype=torch.float64))
        self.register_buffer("long_run", torch.zeros((), dtype=torch.float64))
        self.register_buffer("common_modes", _common_modes(self.inputs(problem.sample_start(256))))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        layers = map(self._layer, t.split(CHUNK), x.split(CHUNK))
        return torch.cat([self._sum(layer, layer.basis, layer.amplitudes)[0] for layer in layers])

    def _value_at(self, t: Tensor, x: Tensor) -> Tensor:
        return self(t, x)

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        if hessian:
            return super().derivatives_at(t, x, hessian)
        value, gradient, _ = self._value_and_gradient(self._layer(t, x))
        first, _ = self.inputs.derivatives(x)
        return Derivatives(self.inputs.along_axes(gradient * first), value=value)

    def expansion_at(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> Expansion:
        if len(sigma) == 1:
            value, _, generator = in_chunks(partial(self.expand, sigma=sigma), t, x, drift)
        else:
            value, _, generator = in_chunks(self.expand, t, x, drift, sigma)
        return Expansion(value, generator, self.ergodic_cost())

    def ergodic_cost(self) -> float:
        return float(self.long_run)

    def expand(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
        """V, ∇V and LV."""
        layer, rates = self._layer(t, x), self.inputs.by_regime(self.basis.rates(t), x)
        value, gradient, steepness = self._value_and_gradient(layer)
        ageing = self._sum(layer, rates, self._amplitudes(rates))[0]
        speed = SPEED * self.size / self.problem.horizon
        ageing = ageing + steepness @ self.velocities.to(x) * speed
        first, second = self.inputs.derivatives(x)
        generator = ageing + self._trace(first, sigma, layer)
        if self.inputs.angles:
            curvature = self.inputs.along_axes(gradient * second)
            generator += dot(curvature, self.problem.variances(sigma)) / 2
        gradient = self.inputs.along_axes(gradient * first)
        return value, gradient, generator + dot(drift, gradient)

    def terms(self, t: Tensor, x: Tensor) -> Tensor:
        """The functions of time and of the regime, of which the weights are combinations."""
        return self.inputs.by_regime(self.basis(t), x)

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.inputs(x) * 0.5, 2 * self.basis.left(t)[:, None] - 1], 1)

    @torch.no_grad()
    def start_from(self, guess: AffineGuess) -> None:
        """Begin as the affine guess, or as its diagonal if the form cannot hold it."""
        t, centre, spread = self.basis.nodes(), self.inputs.centre, self.inputs.spread
        dim = len(spread)
        tables = torch.linalg.lstsq(self.basis(t), guess.table(t).flatten(1)).solution
        regimes = len(self.linear) // len(tables)
        tables = tables.unflatten(1, (-1, dim)).repeat(regimes, 1, 1) / self.size
        ratio, offset = spread / guess.spread, (centre - guess.centre) / guess.spread
        linear = (tables[:, 0] + change(tables, offset.expand(len(tables), -1))) * ratio
        preconditioner = self._preconditioned(torch.eye(dim).double())
        self.linear[:] = torch.linalg.solve(preconditioner, linear.T).T
        matrices, full = tables[:, 1:], tables.shape[1] > dim
        if self.diagonal is not None:
            self.diagonal[:] = (matrices.diagonal(0, 1, 2) if full else matrices[:, 0]) * ratio**2
        else:
            matrices = matrices if full else matrices[:, 0].diag_embed()
            self.quadratic[:] = matrices * torch.outer(ratio, ratio) / self.quadratic_gain

    @torch.no_grad()
    def resize(self, size: Tensor) -> None:
        """Keep V, but let a unit of the weights stand for this much of it."""
        for weights in (self.amplitudes, self.linear, self.quadratic, self.diagonal):
            if weights is not None:
                weights.mul_(self.size / size)
        self.size = size

    @torch.no_grad()
    def redirect(self, gradient_misses: Tensor) -> None:
        """Turn the least used directions to where ∇V misses most.

        Descent seldom finds a new direction, for in many dimensions it starts at right angles.
        """
        dim, cosines = self.problem.domain.dim, len(self.inputs.angles)
        count = min(1 + len(self.shifts) // 16, dim)
        use = self.amplitudes.norm(dim=(0, 1)) * self.directions.norm(dim=1) ** 3
        idle = use.topk(count, largest=False).indices
        plain = (self.lengths * ~self.problem.domain.periodic).to(gradient_misses)
        misses = self._preconditioned(nn.functional.pad(gradient_misses * plain, (0, cosines)))
        axes = torch.svd_lowrank(misses, min(4 * count, dim), niter=4)[2]
        axes = axes[:, :count]
        stands_out = (misses @ axes).square().sum(0) > 1.5 * misses.square().sum(0).mean()
        idle = idle[stands_out]  # noise points nowhere in particular
        self.directions[idle] = axes.T[stands_out] * (SHARPNESS / self.reach)
        self.amplitudes[..., idle], self.velocities[idle], self.shifts[idle] = 0, 0, 0

    def _layer(self, t: Tensor, x: Tensor) -> Layer:
        basis, unit = self.terms(t, x), self.inputs(x)
        projected = unit if self.projection is None else unit @ self._projection(x).T
        along = nn.functional.linear(unit, self._directions(x), self.shifts.to(x))
        since = (0.5 - self.basis.left(t))[:, None]
        along = torch.addcmul(along, since, self.velocities.to(x) * SPEED)
        offsets = along[:, None] - self.knots.to(x)
        kinks = torch.addcmul(x.new_ones(()), offsets, offsets).sqrt()
        return Layer(basis, unit, projected, offsets, kinks, self._amplitudes(basis))

    def _sum(self, layer: Layer, basis: Tensor, amplitudes: Tensor) -> tuple[Tensor, ...]:
        """V under these functions of time, and the gradients of its form and its other terms."""
        timed = (basis[:, :, None] * layer.projected[:, None]).flatten(1)
        pull = timed @ self._quadratic(basis).flatten(0, 1)
        tilt = basis @ self._preconditioned(self.linear.to(basis))
        total = dot(pull, layer.projected) / 2 + dot(tilt, layer.unit)
        if self.diagonal is not None:
            own = self._diagonal(basis) * layer.unit
            total, tilt = total + dot(own, layer.unit) / 2, tilt + own
        total = self.size * (total + (amplitudes * layer.kinks).sum((1, 2)))
        return total + basis @ self.constant.to(basis), pull, tilt

    def _value_and_gradient(self, layer: Layer) -> tuple[Tensor, Tensor, Tensor]:
        value, pull, tilt = self._sum(layer, layer.basis, layer.amplitudes)
        pull = pull if self.projection is None else pull @ self._projection(pull)
        steepness = (layer.amplitudes * layer.offsets / layer.kinks).sum(1)
        gradient = torch.addmm(pull + tilt, steepness, self._directions(pull))
        return value, gradient * self.size, steepness

    def _trace(self, first: Tensor, sigma: Tensor, layer: Layer) -> Tensor:
        """½Tr(σσᵀ∇²) in the inputs, whose `first` derivatives carry the noise to them."""
        problem, directions, form = self.problem, self._directions(first), self._quadratic(first)
        own = problem.variances(sigma)[:, self.inputs.axes] * first.square()
        if problem.independent_noises and not self.inputs.angles:  # which costs O(d) a point
            projection = self._projection(first)
            variances = own @ directions.square().T
            quadratic = own @ (form @ projection * projection).sum(1).T
        else:
            noise = problem.matrix(sigma)[:, self.inputs.axes] * first[..., None]
            shaken = noise if self.projection is None else self._projection(first) @ noise
            variances = (directions @ noise).square().sum(2)
            quadratic = (shaken @ shaken.mT).flatten(1) @ form.flatten(1).T
        if self.diagonal is not None:
            quadratic = quadratic + own @ self.diagonal.T.to(own)
        ridges = ((layer.amplitudes / layer.kinks**3).sum(1) * variances).sum(1)
        return self.size / 2 * (ridges + (quadratic * layer.basis).sum(1))

    def _directions(self, like: Tensor) -> Tensor:
        return self._preconditioned(self.directions.to(like)) * self.reach

    def _projection(self, like: Tensor) -> Tensor:
        if self.projection is None:
            return torch.eye(len(self.inputs.axes)).to(like)
        return self._preconditioned(self.projection.to(like)) * self.reach

    def _quadratic(self, like: Tensor) -> Tensor:
        return (self.quadratic + self.quadratic.mT).to(like) * (self.quadratic_gain / 2)

    def _diagonal(self, basis: Tensor) -> Tensor:
        if self.diagonal is None:
            return basis.new_zeros(len(basis), len(self.inputs.axes))
        return basis @ self.diagonal.to(basis)

    def _amplitudes(self, basis: Tensor) -> Tensor:
        amplitudes = self.amplitudes.flatten(1).to(basis) * self.amplitude_gain
        return (basis @ amplitudes).unflatten(1, self.amplitudes.shape[1:])

    def _preconditioned(self, rows: Tensor) -> Tensor:
        common_modes = self.common_modes.to(rows)
        return rows - rows @ common_modes @ common_modes.T


def _common_modes(unit: Tensor) -> Tensor:
    """C such that 1 − CCᵀ shrinks the directions in which many coordinates move as one.

    Along those a step in the weights would count up to √d times too much.
    """
    _, sizes, axes = torch.svd_lowrank(unit / len(unit) ** 0.5, min(unit.shape[1], 4))
    return (axes * (1 - 3 / sizes).clamp(min=0).sqrt()).float()
