"""A value network for general functions of many variables: a quadratic form plus ridges."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mdtorch.equation import Derivatives, Equation
from mdtorch.networks.path_network import PathNetwork
from mdtorch.preparation.affine_guess import AffineGuess, change
from mdtorch.support import CHUNK, dot

KNOTS = 6  # The kinks of each ridge, one unit apart.
SHARPNESS = 1.5  # How many knots a new direction passes in one deviation of the state.
SPEED = 3.0  # How many knots a ridge travels over the horizon, for a unit of weight.
# With these gains, a like step in any of the weights moves ∇V about as far.
DIRECTION_GAIN = 3
QUADRATIC_GAIN = 5
AMPLITUDE_GAIN = 3
DECAY = 0.1  # Of the amplitudes, so that kinks which only cancel each other fade.
REDIRECTED = 16  # One ridge in so many may be turned at a time.
STANDS_OUT = 1.5  # Times the mean: the least share of the misses that noise does not explain.
MODE_SAMPLE = 256
LARGEST_MODE = 3  # The deviation to which a common mode of the inputs is shrunk.


class Activations(NamedTuple):
    """The network's insides at a batch of points."""

    basis: Tensor  # the functions of time
    inputs: Tensor  # the state, centred and scaled
    projected: Tensor  # the coordinates of the quadratic form
    offsets: Tensor  # (n, knots, width): how far each direction is past each knot
    kinks: Tensor  # √(1 + offsets²)
    amplitudes: Tensor  # the weights of the kinks at this time


class RidgeNetwork(PathNetwork):
    """V = a quadratic form + Σ hₖ(wₖ·x), where each profile hₖ is a sum of a few rounded kinks.

    The form and the kinks' amplitudes are polynomials in time, and the profiles travel. In many
    more dimensions than `width` the form has that rank, plus a diagonal, so the cost is linear in
    the dimension. Derivatives are written out, which makes LV about as cheap as ∇V.
    """

    common_modes: Tensor
    learning_rate = 0.04

    def __init__(self, equation: Equation, layer: float, width: int) -> None:
        super().__init__(equation, layer)
        dim = len(self.inputs.axes)
        terms = len(self.constant)
        rank = dim if dim <= 2 * width else width
        self.knots = torch.arange(KNOTS)[:, None] - (KNOTS - 1) / 2
        self.direction_gain = DIRECTION_GAIN * dim**-0.5
        self.quadratic_gain = QUADRATIC_GAIN * rank**-0.5
        self.amplitude_gain = AMPLITUDE_GAIN * (dim / width / KNOTS) ** 0.5

        directions = self._first_directions(width, dim)
        self.directions = nn.Parameter(directions * (SHARPNESS / DIRECTION_GAIN))
        self.shifts = nn.Parameter(torch.randn(width) / 2)
        self.velocities = nn.Parameter(torch.zeros(width))
        self.amplitudes = nn.Parameter(torch.zeros(terms, KNOTS, width))
        self.linear = nn.Parameter(torch.zeros(terms, dim))
        self.quadratic = nn.Parameter(torch.zeros(terms, rank, rank))
        self.projection = nn.Parameter(torch.randn(rank, dim)) if rank < dim else None
        self.diagonal = nn.Parameter(torch.zeros(terms, dim)) if rank < dim else None
        starts = self.inputs(self.problem.sample_start(MODE_SAMPLE))
        self.register_buffer("common_modes", _common_modes(starts))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        chunks = map(self._activations, t.split(CHUNK), x.split(CHUNK))
        return torch.cat([self._sum(one, one.basis, one.amplitudes)[0] for one in chunks])

    def derivatives_at(self, t: Tensor, x: Tensor, hessian: bool = False) -> Derivatives:
        """V and ∇V, and on request ∇²V."""
        if hessian:
            return super().derivatives_at(t, x, hessian)
        value, gradient = self.value_and_gradient(t, x)
        return Derivatives(gradient, value=value)

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        value, by_input, _ = self._value_and_slopes(self._activations(t, x))
        first, _ = self.inputs.derivatives(x)
        return value, self.inputs.along_axes(by_input * first)

    def expand(self, t: Tensor, x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
        """V, ∇V and LV."""
        activations = self._activations(t, x)
        rates = self.time_derivatives(t, x)
        value, by_input, by_ridge = self._value_and_slopes(activations)

        in_time, *_ = self._sum(activations, rates, self._amplitudes(rates))
        speed = SPEED * self.size / self.problem.horizon
        in_time = in_time + by_ridge @ self.velocities.to(x) * speed

        first, second = self.inputs.derivatives(x)
        generator = in_time + self._trace(first, sigma, activations)
        if self.inputs.angles:  # Their sines and cosines have a curvature of their own.
            curvature = self.inputs.along_axes(by_input * second)
            generator += dot(curvature, self.problem.variances(sigma)) / 2
        gradient = self.inputs.along_axes(by_input * first)
        return value, gradient, generator + dot(drift, gradient)

    @torch.no_grad()
    def start_from(self, guess: AffineGuess) -> bool:
        """True, once it has become the guess, or that one's diagonal if the form has a low rank."""
        dim = len(self.inputs.spread)
        times = self.basis.nodes()
        tables = torch.linalg.lstsq(self.basis(times), guess.table(times).flatten(1)).solution
        regimes = len(self.linear) // len(tables)
        tables = tables.unflatten(1, (-1, dim)).repeat(regimes, 1, 1) / self.size

        # The guess has a centre and a spread of its own.
        ratio = self.inputs.spread / guess.spread
        offset = (self.inputs.centre - guess.centre) / guess.spread
        linear = (tables[:, 0] + change(tables, offset.expand(len(tables), -1))) * ratio
        preconditioner = self._preconditioned(torch.eye(dim).double())
        self.linear[:] = torch.linalg.solve(preconditioner, linear.T).T

        matrices = tables[:, 1:]
        is_diagonal = tables.shape[1] <= dim
        if self.diagonal is not None:
            diagonals = matrices[:, 0] if is_diagonal else matrices.diagonal(0, 1, 2)
            self.diagonal[:] = diagonals * ratio**2
        else:
            matrices = matrices[:, 0].diag_embed() if is_diagonal else matrices
            self.quadratic[:] = matrices * torch.outer(ratio, ratio) / self.quadratic_gain
        return True

    @torch.no_grad()
    def resize(self, size: Tensor, *, is_first: bool) -> None:
        """V stays as it is. After the first size, it grows only if it is less than half of one."""
        size = size if is_first else self.size.maximum(size / 2)
        for weights in (self.amplitudes, self.linear, self.quadratic, self.diagonal):
            if weights is not None:
                weights.mul_(self.size / size)
        self.size = size

    @torch.no_grad()
    def decay(self, learning_rate: float) -> None:
        self.amplitudes.mul_(1 - DECAY * learning_rate)

    @torch.no_grad()
    def redirect(self, gradient_misses: Tensor) -> None:
        """Turn the least used directions to the principal axes of ∇V's misses.

        Descent seldom finds a new direction, for in many dimensions it starts at right angles.
        """
        domain = self.problem.domain
        count = min(1 + len(self.shifts) // REDIRECTED, domain.dim)
        use = self.amplitudes.norm(dim=(0, 1)) * self.directions.norm(dim=1) ** 3
        idle = use.topk(count, largest=False).indices

        misses = gradient_misses * (self.lengths * ~domain.periodic).to(gradient_misses)
        misses = self._preconditioned(nn.functional.pad(misses, (0, len(self.inputs.angles))))
        *_, axes = torch.svd_lowrank(misses, min(4 * count, domain.dim), niter=4)
        axes = axes[:, :count]
        stands_out = (misses @ axes).square().sum(0) > STANDS_OUT * misses.square().sum(0).mean()

        turned = idle[stands_out]
        self.directions[turned] = axes.T[stands_out] * (SHARPNESS / self.direction_gain)
        self.amplitudes[..., turned] = 0
        self.velocities[turned] = 0
        self.shifts[turned] = 0

    def _first_directions(self, width: int, dim: int) -> Tensor:
        """The axes if there is room, then random ones, and last those of any pushes."""
        directions = torch.randn(width, dim)
        if width >= dim:
            directions[:dim] = torch.eye(dim) * dim**0.5
        if pushes := self.equation.options.pushes:  # V straightens along each where it pays.
            along = pushes.directions(self.inputs.spread)[:width] / self.inputs.spread
            along = nn.functional.normalize(along.float(), dim=1) * dim**0.5
            directions[-len(along) :, : along.shape[1]] = along
        return directions

    def _activations(self, t: Tensor, x: Tensor) -> Activations:
        basis = self.time_functions(t, x)
        inputs = self.inputs(x)
        projected = inputs if self.projection is None else inputs @ self._projection(x).T
        along = nn.functional.linear(inputs, self._directions(x), self.shifts.to(x))
        since_halfway = (0.5 - self.basis.left(t))[:, None]
        along = torch.addcmul(along, since_halfway, self.velocities.to(x) * SPEED)
        offsets = along[:, None] - self.knots.to(x)
        kinks = torch.addcmul(x.new_ones(()), offsets, offsets).sqrt()
        return Activations(basis, inputs, projected, offsets, kinks, self._amplitudes(basis))

    def _sum(self, at: Activations, basis: Tensor, amplitudes: Tensor) -> tuple[Tensor, ...]:
        """V under these functions of time, and the gradients of its form and its plain terms."""
        timed = (basis[:, :, None] * at.projected[:, None]).flatten(1)
        of_form = timed @ self._quadratic(basis).flatten(0, 1)
        of_plain = basis @ self._preconditioned(self.linear.to(basis))
        total = dot(of_form, at.projected) / 2 + dot(of_plain, at.inputs)
        if self.diagonal is not None:
            of_diagonal = (basis @ self.diagonal.to(basis)) * at.inputs
            total = total + dot(of_diagonal, at.inputs) / 2
            of_plain = of_plain + of_diagonal
        total = self.size * (total + (amplitudes * at.kinks).sum((1, 2)))
        return total + basis @ self.constant.to(basis), of_form, of_plain

    def _value_and_slopes(self, at: Activations) -> tuple[Tensor, Tensor, Tensor]:
        """V, its gradient in the inputs, and the slope of each ridge's profile."""
        value, of_form, of_plain = self._sum(at, at.basis, at.amplitudes)
        if self.projection is not None:
            of_form = of_form @ self._projection(of_form)
        by_ridge = (at.amplitudes * at.offsets / at.kinks).sum(1)
        by_input = torch.addmm(of_form + of_plain, by_ridge, self._directions(of_form))
        return value, by_input * self.size, by_ridge

    def _trace(self, first: Tensor, sigma: Tensor, at: Activations) -> Tensor:
        """½Tr(σσᵀ∇²) in the inputs, whose `first` derivatives carry the noise to them."""
        problem = self.problem
        directions = self._directions(first)
        form = self._quadratic(first)
        variances = problem.variances(sigma)[:, self.inputs.axes] * first.square()
        if problem.independent_noises and not self.inputs.angles:  # This costs O(d) a point.
            projection = self._projection(first)
            along_ridges = variances @ directions.square().T
            of_form = variances @ (form @ projection * projection).sum(1).T
        else:
            noise = problem.matrix(sigma)[:, self.inputs.axes] * first[..., None]
            projected = noise if self.projection is None else self._projection(first) @ noise
            along_ridges = (directions @ noise).square().sum(2)
            of_form = (projected @ projected.mT).flatten(1) @ form.flatten(1).T
        if self.diagonal is not None:
            of_form = of_form + variances @ self.diagonal.T.to(variances)
        of_ridges = ((at.amplitudes / at.kinks**3).sum(1) * along_ridges).sum(1)
        return self.size / 2 * (of_ridges + (of_form * at.basis).sum(1))

    def _directions(self, like: Tensor) -> Tensor:
        return self._preconditioned(self.directions.to(like)) * self.direction_gain

    def _projection(self, like: Tensor) -> Tensor:
        if self.projection is None:
            return torch.eye(len(self.inputs.axes)).to(like)
        return self._preconditioned(self.projection.to(like)) * self.direction_gain

    def _quadratic(self, like: Tensor) -> Tensor:
        return (self.quadratic + self.quadratic.mT).to(like) * (self.quadratic_gain / 2)

    def _amplitudes(self, basis: Tensor) -> Tensor:
        amplitudes = self.amplitudes.flatten(1).to(basis) * self.amplitude_gain
        return (basis @ amplitudes).unflatten(1, self.amplitudes.shape[1:])

    def _preconditioned(self, rows: Tensor) -> Tensor:
        common_modes = self.common_modes.to(rows)
        return rows - rows @ common_modes @ common_modes.T


def _common_modes(inputs: Tensor) -> Tensor:
    """C such that 1 − CCᵀ shrinks the directions in which many coordinates move as one.

    Along those a step in the weights would count up to √d times too much.
    """
    _, sizes, axes = torch.svd_lowrank(inputs / len(inputs) ** 0.5, min(inputs.shape[1], 4))
    return (axes * (1 - LARGEST_MODE / sizes).clamp(min=0).sqrt()).float()
