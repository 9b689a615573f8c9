"""The ways to act at once: to stop, to take an impulse, and to push.

The *gap* of each is what it costs beyond V, and V solves min(residual, κ · the least gap) = 0.
`base.py` has the one rule for when to act. A new option is listed in `Options.instants`.
"""

from mdtorch.equation.options.base import Instant, Waiting, advantage
from mdtorch.equation.options.collection import Options
