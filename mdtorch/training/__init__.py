"""Mirror descent on networks. Start with `module.py`, which is the algorithm in one page.

That file and `trainer.py` import Lightning, which is slow, so they are imported when needed.
"""

from mdtorch.training.context import Context, Metrics, Monitor, Snapshot
from mdtorch.training.model import Model, NeuralSolution
from mdtorch.training.schedule import Schedule
