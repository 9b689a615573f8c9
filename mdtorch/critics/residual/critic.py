"""Collocation: fit V to the on-policy Bellman residual, as a PINN or the DGM does."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.optim import Optimizer

from mdtorch.actions import Choice
from mdtorch.critics.base import Batch, Critic
from mdtorch.critics.residual import boundary
from mdtorch.critics.residual.interior import interior_residuals
from mdtorch.critics.residual.sampling import Sampler
from mdtorch.critics.residual.tuning import tuning_for
from mdtorch.critics.residual.weights import residual_weights
from mdtorch.equation import (
    Hamiltonian,
    LinearEquation,
    Policy,
    Strategy,
    acting_on,
    with_gradient,
)
from mdtorch.errors import DivergedError
from mdtorch.networks import Ansatz
from mdtorch.optimisers import Adam, Fitter, GaussNewton, Residual, adam
from mdtorch.preparation.guess import TrustRegion
from mdtorch.support import parallel

# The warm-up adds rate · (guess − V) to the residual, which is an implicit step in a pseudo-time.
# The rate begins so high that V stays on the guess's branch, and ends too low to bias V.
FIRST_PSEUDO_RATE = 10  # In a typical time.
PSEUDO_RATE_FALL = 1e-3  # The last rate over the first.
# Where V's level is open it is pulled to the guess, at a rate in a typical time. So much of the
# guess's error stays. A rough fit could hide a step in V, so the rate is a multiple of the loss.
LEVEL_GAIN = 60
LEVEL_RATES = 0.03, 1.0  # The least and the most.
# The trust radius is the least plus the gain over the loss, so the run ends as policy iteration.
LEAST_TRUST = 2.0
TRUST_GAIN = 0.05
# A gap's weight is the least plus the gain over the root of the loss. A rough V would stick to an
# obstacle that was firm from the start.
LEAST_GAP_WEIGHT = 0.5
GAP_WEIGHT_GAIN = 0.1
SMALLEST_LOSS = 1e-6  # Float32 reaches no lower.
BLOW_UP = 1e4  # Times V's expected size.


class ResidualCritic(Critic):
    """Least-squares collocation of the Bellman residual, by Gauss-Newton or Adam.

    It is the more accurate of the two critics wherever a small network can hold V. It takes every
    term and every kind of boundary. Its loss is the residual, relative to the equation's terms.
    """

    network: Ansatz
    loss: Tensor  # that of the last iteration
    fitter: Fitter

    def setup(self) -> list[Optimizer]:
        """The one optimiser, of the network's backbone."""
        plan = self.plan
        self.equation = self.network.equation.sampled
        self.tuning = tuning_for(self.equation, plan)
        self.notes = self.tuning.notes
        self.trust = plan.guess and TrustRegion.around(self.equation, plan.guess, radius=0.0)
        self.register_buffer("loss", torch.ones(()))
        self.sampler = Sampler(self.network, plan.batch_size, plan.guess, plan.visits)
        if plan.optimizer == "adam":
            self.fitter = Adam(self.network.backbone, plan.learning_rate or adam.LEARNING_RATE)
        else:
            self.fitter = GaussNewton(self.network.backbone, self.tuning.damping)
        return [self.fitter]

    def collect(self, policy: Policy, progress: float) -> Batch:
        """The sampler's next points. The batch's data are ∇V there."""
        if self.equation.options.move_the_state:
            self.sampler.intervene(self._given_strategy(progress) or self._own_strategy(policy))
        t, x = map(parallel.shard, self.sampler(self.tuning.share_of_batch(progress)))
        v = self.equation.derivatives(self.network, t, x)
        if not self.equation.is_linear:
            v = v._replace(value=self._linearisation_point(t, x, progress))
        hamiltonian = self._within_trust(self.equation.hamiltonian(t, x, v), t, x, progress)
        return Batch(t, x, hamiltonian, data=v.gradient)

    @torch.no_grad()
    def fit(self, batch: Batch, choice: Choice, progress: float) -> float:
        """The loss before one step on the residuals in the interior and on the boundary.

        The sampler's particles take a step under this `choice` too.
        """
        t, x, _, gradient = batch
        linear = self.equation.local_part(t, x, choice, self._linearisation_point(t, x, progress))
        self.sampler.advance(linear, self.problem.actions.action(choice.primal.to(x)))
        linear += LinearEquation(transitions=self.equation.transitions(t, x, choice))

        guess = self.plan.guess
        weights = residual_weights(
            self.network, guess, t, x, linear, gradient, self.sampler.on_paths
        )
        inside = self._interior(t, x, linear, weights, progress)
        on_the_boundary = boundary.residuals(self.network, self.sampler, guess, t, x, weights)
        loss = self.fitter.fit(*inside, *on_the_boundary, progress=progress)

        self.loss.fill_(loss)
        self.sampler.follow(t, x, inside)
        self._require_bounded(t, x)
        return loss

    def _interior(
        self, t: Tensor, x: Tensor, linear: LinearEquation, weights: Tensor, progress: float
    ) -> list[Residual]:
        """The weighted residuals of min(the policy's equation, κ · gap) = 0, in chunks.

        The `weights` are one over the size of the equation's terms at each point.
        """
        scales = self.network.scales
        size = self.network.size(x)
        linear = self._with_the_guessed_level(t, x, linear)
        if self.plan.is_warming_up(progress):
            fall = PSEUDO_RATE_FALL ** (progress / self.plan.warm_up_share)
            rate = FIRST_PSEUDO_RATE * fall / scales.time
            linear = linear.with_pseudo_time(self._guessed_value(t, x), rate)
            weights = 1 / (1 / weights + rate * scales.value * size)  # The step is one more term.
            row_weights = weights  # The guess is worth copying far from the paths too.
        else:
            row_weights = weights * self.sampler.relevance(x)

        # κ follows the size of the equation's other terms, of which a weight is the inverse.
        gap_weight = LEAST_GAP_WEIGHT + GAP_WEIGHT_GAIN / float(self.loss + SMALLEST_LOSS) ** 0.5
        gap_rates = gap_weight / (weights * scales.value * size)
        strategy = self._given_strategy(progress)
        return interior_residuals(self.network, t, x, linear, row_weights, gap_rates, strategy)

    def _with_the_guessed_level(
        self, t: Tensor, x: Tensor, linear: LinearEquation
    ) -> LinearEquation:
        """The equation with a weak pull towards the guess, if it leaves V's level open.

        It does where waiting is free and only a stop ends the path. Any V below the stopping cost
        would solve it there, and the obstacle turns each error that way.
        """
        if not (self.plan.guess and self.problem.ends_by_stopping_alone):
            return linear
        waiting_is_free = linear.source == 0
        pull = float((LEVEL_GAIN * self.loss).clamp(*LEVEL_RATES))
        rate = pull / self.network.scales.time * waiting_is_free
        return linear.with_pseudo_time(self._guessed_value(t, x), rate)

    def _within_trust(
        self, hamiltonian: Hamiltonian, t: Tensor, x: Tensor, progress: float
    ) -> Hamiltonian:
        """The same H, which admits the guess's action in place of a step that is not trusted."""
        if not (self.plan.guess and self.trust):
            return hamiltonian
        anchor = self.plan.guess.policy(t, x)
        radius = LEAST_TRUST + TRUST_GAIN / float(self.loss + 1e-30)
        trust = replace(self.trust, radius=0.0 if self.plan.is_warming_up(progress) else radius)
        # Under an average, paths that a rough V let out of the truncated domain would pay nothing.
        # So its outer half keeps the guess's policy for the first half of the run.
        domain = self.problem.domain
        is_held = domain.beside_artificial(domain.chart, x, 0.5)
        is_held &= self.problem.average and progress < 0.5

        def admit(choice: Choice) -> Choice:
            return anchor.where(is_held, trust(t, x, hamiltonian.admit(choice), anchor))

        return replace(hamiltonian, admit=admit)

    def _guessed_value(self, t: Tensor, x: Tensor) -> Tensor:
        assert self.plan.guess is not None
        return self.plan.guess.value(t, x) / self.problem.unit

    def _given_strategy(self, progress: float) -> Strategy | None:
        """The guess's strategy during the warm-up, and None after it."""
        guess = self.plan.guess
        return guess.strategy if guess and self.plan.is_warming_up(progress) else None

    def _own_strategy(self, policy: Policy) -> Strategy:
        acting = acting_on(self.equation, self.network, with_gradient(policy, self.network))
        assert acting.strategy is not None
        return acting.strategy

    def _linearisation_point(self, t: Tensor, x: Tensor, progress: float) -> Tensor | None:
        """V for a nonlinear term. The guess's stands in wherever the network's cannot yet serve."""
        if self.equation.is_linear:
            return None
        if self.plan.guess is None:
            return self.network(t, x)
        guessed = self._guessed_value(t, x)
        if self.plan.is_warming_up(progress):
            return guessed
        return self.problem.admissible(self.network(t, x), otherwise=guessed)

    def _require_bounded(self, t: Tensor, x: Tensor) -> None:
        """Raise if V has blown up. The weights fall as V grows, so the loss would hide that."""
        scales = self.network.scales
        height = self.network(t, x) / self.network.size(x)
        height = height - (0 if scales.output_scaling else scales.data_low)
        typical = parallel.gather(height).abs().median()
        if typical > BLOW_UP * (scales.value + scales.data_range):
            raise DivergedError(f"the value grew to {typical:.3g}")
