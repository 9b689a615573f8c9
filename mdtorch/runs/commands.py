"""Commands that use saved runs: evaluate, plot, compare and export."""

import argparse
import json
from pathlib import Path
from typing import NoReturn

from mdtorch import api
from mdtorch.errors import InputError
from mdtorch.evaluation.verdict import ACCURACY, check
from mdtorch.outputs import exporting
from mdtorch.runs import summary
from mdtorch.runs.config import RunConfig
from mdtorch.runs.directory import RunDirectory
from mdtorch.runs.experiments.compare import side_by_side
from mdtorch.runs.report import Report, save_figures
from mdtorch.solution import Solution
from mdtorch.solution.equilibrium import Equilibrium, solution_of
from mdtorch.support import ValueFunction


def evaluate(options: argparse.Namespace) -> None:
    """Simulate a run's policy, and print its errors and a fresh verdict."""
    saved = api.load(options.run, trust=options.trust)
    solution = solution_of(saved)
    exact, config = _true_value(options, solution), _config(options)
    accuracy = (config and config.accuracy) or ACCURACY
    accuracy = accuracy if options.accuracy is None else options.accuracy
    solution.verdict = check(solution, accuracy)
    metrics = summary.summarise(solution, exact, accuracy)
    if isinstance(saved, Equilibrium) and solution.verdict.ok:
        metrics |= summary.of_an_equilibrium(saved)
    if options.json:
        print(json.dumps(metrics, indent=2))
    else:
        print(Report(metrics))
        summary.announce(metrics)


def plot(options: argparse.Namespace) -> None:
    """Draw a run's value, policy, sample paths and convergence."""
    drawn = api.plot(api.load(options.run, trust=options.trust), options.axes, options.time)
    folder = options.out or _run_directory(options.run).path / "plots"
    print(*save_figures(drawn, folder), sep="\n")


def compare(options: argparse.Namespace) -> None:
    """Set two runs of one problem side by side."""
    paths = [options.run, options.other]
    pair = [solution_of(api.load(path, trust=options.trust)) for path in paths]
    seconds = [RunDirectory(path).read_metrics().get("solve_seconds") for path in paths]
    names = [f"{path.resolve().name} ({one.kind})" for path, one in zip(paths, pair, strict=True)]
    report = Report()
    side_by_side(pair, names, seconds, _true_value(options, pair[0]), report)
    inside = _run_directory(options.run).path / f"against-{options.other.resolve().name}"
    out = RunDirectory(options.out or inside)
    report.write(out)
    print(f"{report}\n\nfiles: {out.path}")


def export(options: argparse.Namespace) -> None:
    """Write a run's policy as .pt2 or .onnx, or its values and actions on a grid as .npz."""
    solution = solution_of(api.load(options.run, trust=options.trust))
    grid = {"points": options.points, "times": options.times}
    exporting.export(solution, options.file, **grid, overwrite=options.overwrite)
    print(options.file)


NAMES = {command.__name__: command for command in (evaluate, plot, compare, export)}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def run(arguments: list[str]) -> None:
    name, *rest = arguments
    parser = _Parser(f"mdtorch {name}", description=NAMES[name].__doc__)
    add = parser.add_argument
    add("run", type=_path, help="a run directory or a checkpoint")
    add("--trust", action="store_true", help="import the problem and network that the run names")
    if name == "evaluate":
        add("--json", action="store_true", help="print JSON rather than a table")
        add("--accuracy", type=float, help="the relative error to judge by; by default the run's")
    if name == "plot":
        add("--time", type=float, action="append", help="a time to draw; may be repeated")
        add("--axes", type=int, nargs=2, help="the state's coordinates to show, counted from 0")
    if name == "compare":
        add("other", type=_path, help="the run to measure against")
    if name in ("plot", "compare"):
        add("--out", type=_path, help="the directory to write; by default one inside the run")
    if name == "export":
        add("file", type=_path, help="its suffix chooses the format")
        add("--points", type=int, help="grid points along each axis, for .npz (101)")
        add("--times", type=int, help="grid times, for .npz (11)")
        add("--overwrite", action="store_true", help="replace the file if it exists")
    NAMES[name](parser.parse_args(["--trust" if word == "trust=true" else word for word in rest]))


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _run_directory(path: Path) -> RunDirectory:
    return RunDirectory(path if path.is_dir() else path.parents[path.suffix == ".ckpt"])


def _config(options: argparse.Namespace) -> RunConfig | None:
    directory = _run_directory(options.run)
    return directory.read_config()[0] if directory.config_file.exists() else None


def _true_value(options: argparse.Namespace, solution: Solution) -> ValueFunction | None:
    config = _config(options)
    target = config and config.problem.get("reference")
    maker = summary.find_reference(target, trusted=options.trust)
    return summary.reference_value(maker, solution.problem)
