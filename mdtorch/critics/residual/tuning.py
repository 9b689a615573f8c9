"""How the residual critic's fit departs from the plain one, by the problem's traits."""

from dataclasses import dataclass, replace

from mdtorch.critics.base import Plan
from mdtorch.equation import Equation
from mdtorch.optimisers import Damping

MANY = 16  # The dimensions beyond which steps are expensive, and a small batch is too thin.
FIRST_SHARE = 0.2  # Of a growing batch. While V is far off, a few points show the way.
GROWN = 0.55  # The share of the run after which that batch is whole.

# For a small batch, half steps average out the noise, and each weight soon moves at its own rate.
SMALL_BATCH = Damping(
    first=0.1, early_decrease=5.0, identity_decades=24.0, middle_step=0.5, medians=1.5
)
EVEN_IDENTITY_WEIGHT = 0.2  # Weights that a batch hardly feels would otherwise be free to wander.
KINK_DAMPING = 2.0  # No network fits a kink, and it should not try to.
SKEWED_MEDIANS = 10.0  # Beside a switch residuals are skewed, so a robust loss would bias V.


@dataclass(frozen=True)
class Tuning:
    """Gauss-Newton's schedule, how the batch grows, and the reasons for those."""

    damping: Damping
    batch_grows: bool
    notes: tuple[str, ...]
    halved_until: float = 0.0  # The share of the run with half a batch, if that does not grow.

    def share_of_batch(self, progress: float) -> float:
        if not self.batch_grows:
            return 0.5 if progress < self.halved_until else 1.0
        return min(1.0, FIRST_SHARE + (1 - FIRST_SHARE) * (progress / GROWN) ** 2)


def tuning_for(equation: Equation, plan: Plan) -> Tuning:
    """The tuning that an equation's traits call for."""
    traits = equation.traits
    has_many_dimensions = equation.problem.domain.dim > MANY
    # Smooth data on a bounded domain leave no kink to find and no false solution to fall into,
    # unless an ill-conditioned H blows up the errors between a few points.
    is_benign = traits.smooth and equation.problem.bounded and not traits.ill_conditioned
    if plan.batch_may_grow and is_benign and not has_many_dimensions:
        note = "a growing batch, since no kink has to be found"
        return Tuning(SMALL_BATCH, batch_grows=True, notes=(note,))

    damping = Damping()
    notes = []
    if has_many_dimensions:
        damping = replace(damping, least_identity_weight=EVEN_IDENTITY_WEIGHT)
        notes.append("even damping, since there are more weights than points")
    if traits.weak_boundary:
        damping = replace(damping, by_residual=KINK_DAMPING)
        notes.append("more damping, since the data are not smooth")
    elif not traits.smooth:
        damping = replace(damping, medians=SKEWED_MEDIANS)
        notes.append("a less robust loss, since the policy or a coefficient may jump")
    # The warm-up only copies the guess, so it has no kink to find either.
    halved_until = plan.warm_up_share if plan.batch_may_grow and not has_many_dimensions else 0.0
    return Tuning(damping, batch_grows=False, notes=tuple(notes), halved_until=halved_until)
