"""The ways to evaluate a policy, which is to fit V to that policy's linear equation."""

from mdtorch.critics.base import Batch, Critic, Plan
from mdtorch.critics.martingale.costate import CostateCritic
from mdtorch.critics.martingale.critic import MartingaleCritic
from mdtorch.critics.regression import RegressionCritic
from mdtorch.critics.residual.critic import ResidualCritic

__all__ = ["Batch", "Critic", "Plan"]
__all__ += ["CostateCritic", "MartingaleCritic", "RegressionCritic", "ResidualCritic"]
