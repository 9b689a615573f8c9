"""`solve`, `equilibrium` and `load`, which give solutions; `distribution`, and `plot`."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from torch import Tensor

from mdtorch.equilibria import search
from mdtorch.equilibria.trials import Model, System, Trials, problem_at
from mdtorch.errors import AccuracyWarning, InputError, StorageError
from mdtorch.evaluation import verdict
from mdtorch.networks import MakeNetwork
from mdtorch.outputs.distribution import Distribution, laws_at
from mdtorch.outputs.paths import Paths
from mdtorch.problem import Task
from mdtorch.problems import factories
from mdtorch.solution import Solution, Verdict, require_solution, storage
from mdtorch.solution.equilibrium import Equilibrium, saved_unknowns
from mdtorch.solution.snapshot import snapshot
from mdtorch.solvers import registry
from mdtorch.solvers.parts import ConfiguredNetwork
from mdtorch.solvers.progress import LoggedProgress
from mdtorch.solving import solve_until_ok
from mdtorch.support import checks, with_autograd
from mdtorch.support.randomness import keeping_pythons_stream
from mdtorch.support.terminal import status, watched_stream
from mdtorch.training import Context

if TYPE_CHECKING:
    from mdtorch.outputs.figures import Figures


@with_autograd
@keeping_pythons_stream()
def solve(
    problem: Task,
    solver: str = "galerkin",
    seed: int = 0,
    *,
    accuracy: float | None = None,
    check: bool = True,
    initial: Solution | None = None,
    progress: bool = True,
    accelerator: str = "cpu",
    devices: int = 1,
    num_nodes: int = 1,
    logger: Any = None,
    **settings: Any,
) -> Solution:
    """Solve a problem and return its value function, policy and verdict. No files are written.

    Args:
        problem: a `Problem`, or for the model-free solvers also a `Simulator`.
        solver: "galerkin" (mesh-free), "fdm" (a grid), or the model-free "td" and "tabular".
        seed: the same seed gives the same result.
        accuracy: the relative error that you can accept. Unless you fix the solver's budget, it
            stops once it is safely there, and does up to four times its usual work to get there.
            If it does not, it warns. Without one it does its usual work, and is judged at 1e-2.
        check: without it there is no verdict, and so no more work and no warning.
        initial: a solution to start from, by any solver, of a problem with the same dimensions.
        progress: show a progress bar, if this is a terminal or a notebook.
        accelerator: "cpu" or "cuda", for galerkin.
        devices: the number of processes that share the galerkin solver's samples, on each machine.
        num_nodes: the number of machines. With more than one, start the program with torchrun.
        logger: a Lightning logger or a list of them, for the settings, the losses and the verdict.
        settings: the solver's own, as in `conf/solver`. Defaults are derived from the problem.
            Among them, `network`, `critic` and `update` take your own parts.
    """
    accuracy = None if accuracy is None else verdict.require_accuracy(accuracy)
    check = checks.flag("check", check)
    bar = LoggedProgress(watched_stream() if checks.flag("progress", progress) else None, logger)
    if not (initial is None or isinstance(initial, Solution)):
        raise InputError(f"initial: expected a Solution; got {initial!r}. Open a run with load")
    context = Context(
        seed, accelerator, devices, bar, initial=initial, accuracy=accuracy, num_nodes=num_nodes
    )
    solution = None
    try:
        bar.begin()
        plan = registry.prepare(problem, solver, settings, context)
        bar.describe({"solver": solver, "seed": context.seed, "accuracy": accuracy, **plan.chosen})
        solution = solve_until_ok(plan, context) if check else plan.solve(context)
    finally:
        bar.finish(solution)
    if solution.verdict and not solution.verdict.ok:
        warnings.warn(solution.verdict.reason, AccuracyWarning, stacklevel=4)
    return solution


@with_autograd
@keeping_pythons_stream()
def equilibrium(
    model: Model,
    condition: Callable[..., Tensor],
    guess: Any,
    solver: str = "galerkin",
    seed: int = 0,
    *,
    accuracy: float | None = None,
    progress: bool = True,
    accelerator: str = "cpu",
    logger: Any = None,
    **settings: Any,
) -> Equilibrium:
    """Unknowns p at which a condition has mean 0 under the optimal law of `model(p)`.

    The result has the `unknowns`, the `solution` at them, a `history` and a `verdict`. If the
    search fails, it warns and returns its nearest miss, whose verdict says how it failed.

    Args:
        model: a function from p to a `Problem`.
        condition: a function of (t, x, a, p) with shape (n, k), where there are k unknowns.
            A path that has ended stays at its last state, and its action is 0.
        guess: k numbers, or a function from t to shape (n, k). With numbers, p is a tensor (k,),
            and the law is that at the horizon or in the long run. With a function, p is such a
            function too, and the condition has to hold at all times.
        solver: "galerkin" or "fdm".
        accuracy: the relative error that you can accept, in the solution and in the unknowns.
        logger: a Lightning logger or a list of them, which gets a row for each trial.
        seed, progress, accelerator, settings: as in `solve`.
    """
    accuracy = None if accuracy is None else verdict.require_accuracy(accuracy)
    bar = LoggedProgress(watched_stream() if checks.flag("progress", progress) else None, logger)
    context = Context(seed, accelerator, monitor=bar, accuracy=accuracy)
    trials = Trials(System(model, condition, guess), solver, settings, context)
    found = None
    try:
        bar.begin()
        bar.describe({"solver": solver, "seed": context.seed, "accuracy": accuracy})
        found = search.find(trials, accuracy or verdict.ACCURACY)
    finally:
        bar.finish(found)
    if not found.verdict.ok:
        warnings.warn(found.verdict.reason, AccuracyWarning, stacklevel=4)
    return found


@overload
def distribution(solution: Solution, t: float | None = None) -> Distribution: ...
@overload
def distribution(solution: Solution, t: Sequence[float]) -> list[Distribution]: ...
@with_autograd
def distribution(solution: Solution, t: Any = None) -> Distribution | list[Distribution]:
    """The law at time `t` of the paths from the start. Those that have exited stay where they did.

    The default is the horizon, and so without one the long run. Several times give a list of laws,
    from one pass forward. A grid that holds the law solves the forward equation, and otherwise
    paths are simulated. If they leave the region in which their policy was solved, the same solver
    first solves it over a wider one.
    """
    horizon = require_solution(solution).problem.horizon

    def checked(time: Any) -> float:
        # The last of a range of times is often rounded past the horizon.
        if time is None or (isinstance(time, float) and math.isclose(time, horizon, rel_tol=1e-6)):
            return horizon
        return checks.number("t", time, at_least=0, at_most=horizon)

    def solve_again(wider: Task) -> Solution:
        return solve(wider, solution.kind, progress=False)

    t = t.tolist() if hasattr(t, "tolist") else t
    is_one = not isinstance(t, list | tuple | range)
    times = [checked(time) for time in ([t] if is_one else t)]
    with status("finding the distribution", watched_stream()):
        laws = laws_at(solution, times, solve_again)
    return laws[0] if is_one else laws


@with_autograd
def plot(
    solution: Solution | Equilibrium | Paths | Distribution,
    axes: Sequence[int | str] | None = None,
    time: float | Sequence[float] | None = None,
    *,
    ranges: Mapping[int | str, Sequence[float]] | None = None,
    curves: Mapping[int | str, Sequence[float]] | None = None,
) -> "Figures":
    """Matplotlib figures by name: "value", "policy", "adversary", "decision", "paths",
    "distribution" and "convergence", as far as the problem has them. An equilibrium has its
    solution's and "unknowns", and its "convergence" is that of its search.

    A notebook shows them all. Elsewhere, call `savefig` on one.

    Args:
        solution: from `solve`, `equilibrium` or `load`. Paths or a distribution give their own
            figure alone.
        axes: the one or two coordinates of the state to show, by name or counted from 0. The
            others are held at the start. The default is the first two.
        time: one time or several. The default is the start and one near the horizon.
        ranges: (low, high) for some coordinates. The default is where the paths go.
        curves: some values of one other coordinate, or of "t", each of which gets a curve.
    """
    from mdtorch.outputs import figures  # matplotlib is slow to import

    return figures.overview(solution, time, axes, ranges, curves)


@with_autograd
def load(
    path: str | PathLike[str],
    problem: Task | Model | None = None,
    *,
    network: MakeNetwork | None = None,
    trust: bool = False,
) -> Any:
    """The `Solution` or `Equilibrium` in a run directory, a saved directory or a checkpoint file.

    Nothing in the files is executed. A problem from the gallery is rebuilt; your own is either
    passed as `problem`, or imported from the `_target_` that the run names if you `trust` it.
    The same goes for your own `network`. A critic or an update is not needed. For an equilibrium,
    pass its model as the `problem`.
    """
    file = Path(path).expanduser()
    if not file.exists():
        raise StorageError(f"{file} does not exist. Give a run directory or a checkpoint")
    if file.is_dir():
        file = file / storage.SOLUTION_FILE
        if not file.exists():
            raise StorageError(
                f"{file.parent} holds no finished solution. If it is a run that stopped early, "
                "resume it, or load one of its checkpoints/*.ckpt"
            )
    record = storage.read(file)
    if "trials" in record:
        raise StorageError(
            f"{file} holds the trials of an equilibrium, and no solution yet. Resume its run"
        )
    if own := record.get("equilibrium"):
        problem = _model_at(saved_unknowns(own), problem, record["recipe"], trust)
    solution = from_record(record, problem, network=network, trust=trust)
    return Equilibrium.restored(own, solution) if own else solution


def _model_at(unknowns: Any, given: Any, recipe: dict[str, Any] | None, trust: bool) -> Any:
    """The problem of a saved equilibrium, from the model that is `given` or that its run names."""
    if given is not None:
        return problem_at(given, unknowns) if callable(given) else given
    if recipe is None:
        raise InputError(
            "this equilibrium's model was written in Python, and code is never saved. "
            "Pass it in: load(path, problem=model)"
        )
    made = factories.call(recipe, trusted=trust)
    if isinstance(made, Mapping):
        made = problem_at(System.of(made).model, unknowns)
    return factories.as_task(made, recipe)


def from_record(
    record: dict[str, Any],
    problem: Any,
    *,
    network: MakeNetwork | None = None,
    trust: bool = False,
) -> Solution:
    """The solution that a file's contents describe. The arguments are those of `load`."""
    network = _network_for(record["own_network"], network, trust)
    if problem is None:
        if record["recipe"] is None:
            raise InputError(
                "this solution's problem was written in Python, and code is never saved. "
                "Pass it in: load(path, problem=problem)"
            )
        problem = factories.build(record["recipe"], trusted=trust)
    if not isinstance(problem, Task):
        raise InputError(f"problem: expected a Problem; got {type(problem).__name__}")
    storage.require_same(problem, record["fingerprint"])
    problem = snapshot(problem).around(record["window"])
    solution = registry.find(record["kind"], problem).restore(problem, record["state"], network)
    solution.history = record["history"]
    solution.diagnostics = record["diagnostics"]
    solution.hold = record["hold"]
    solution.verdict = record["verdict"] and Verdict(**record["verdict"])
    return solution.pinned()


def _network_for(
    own: dict[str, Any] | None, given: MakeNetwork | None, trust: bool
) -> MakeNetwork | None:
    """The function that builds a saved solution's module, if it has one of its user's `own`."""
    if own is None and given is not None:
        raise InputError("network: this solution has none of your own. Drop it")
    if own is None or given is not None:
        return given
    if own["config"] and trust:
        return ConfiguredNetwork(own["config"])
    remedy = "Pass it in: load(path, network=...)"
    if own["config"]:
        remedy += ". If you trust the run, let it be imported instead: --trust, or trust=True"
    raise InputError(
        f"this solution's network is built by {own['name']}, and code is never saved. {remedy}"
    )
