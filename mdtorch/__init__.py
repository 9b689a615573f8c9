"""Mirror descent for stochastic control with constrained actions."""

from mdtorch.collector import rare_collections

with rare_collections():
    from mdtorch import actions, critics, domains, evaluation, problems, updates
    from mdtorch.api import distribution, equilibrium, load, plot, solve
    from mdtorch.equation.static_descent import mirror_descent
    from mdtorch.errors import (
        AccuracyWarning,
        DivergedError,
        InputError,
        MdtorchError,
        StorageError,
    )
    from mdtorch.evaluation.sensitivity import sensitivities
    from mdtorch.outputs.exporting import export
    from mdtorch.outputs.paths import paths
    from mdtorch.problem import Adversary, Impulse, Jump, Problem, Push, Switching
    from mdtorch.solution import Solution
    from mdtorch.solution.equilibrium import Equilibrium
    from mdtorch.support.tables import interpolate

__version__ = "0.4.0"
__all__ = ["actions", "critics", "domains", "evaluation", "problems", "updates"]
__all__ += ["Problem", "Solution", "export", "load", "mirror_descent", "plot", "solve"]
__all__ += ["Adversary", "Impulse", "Jump", "Push", "Switching"]
__all__ += ["Equilibrium", "distribution", "equilibrium", "interpolate", "paths", "sensitivities"]
__all__ += ["AccuracyWarning", "DivergedError", "InputError", "MdtorchError", "StorageError"]
