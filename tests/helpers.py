import contextlib
import functools
import io
import json
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import torch

import mdtorch as md
from mdtorch.evaluation import estimate
from mdtorch.evaluation.known import true_value
from mdtorch.runs.cli import main

ROOT = Path(__file__).resolve().parents[1]
SAVED_RUNS = sorted(
    f"{answers.parent.name}/{answers.stem}" for answers in ROOT.glob("tests/fixtures/*/*.npz")
)
TINY = ["solver.iterations=3", "solver.batch_size=200", "solver.width=6", "evaluate=false"]
LONG = [*TINY, "solver.iterations=60", "logger=csv", "trainer.checkpoint_seconds=0"]
QUICK = {"iterations": 35, "batch_size": 800, "width": 12}
solve = functools.partial(md.solve, check=False)  # a verdict takes longer than a small solve


def make_problem(**changes):
    arguments = {
        "domain": md.domains.Ball(dim=2, radius=1.0),
        "actions": md.actions.Ball(dim=2, radius=1.0),
        "horizon": 1.0,
        "drift": lambda t, x, a: a,
        "diffusion": 0.7,
        "running_cost": lambda t, x, a: 0.5 * a.square().sum(-1),
        "terminal_cost": lambda x: (x - 0.2).square().sum(-1),
    }
    return md.Problem(**{**arguments, **changes})


def rough_disc(dim):
    """Saved runs name this and the next two, so they never change."""
    return make_problem(domain=md.domains.Ball(dim, 3.0), terminal_cost=lambda x: x.abs().sum(-1))


def fined_disc(dim):
    return make_problem(domain=md.domains.Ball(dim, 3.0), exit_cost=lambda t, x: 20 + 0 * t)


def saver(dim):
    """Its utility levels off at a constant, and what is left of V is below 1e-6."""
    return md.Problem(
        domain=md.domains.Box([0] * dim, [math.inf] * dim, boundary="constrain"),
        actions=md.actions.Box([0] * dim, [math.inf] * dim),
        horizon=math.inf,
        discount=0.05,
        drift=lambda t, x, a: 0.03 * x - a,
        diffusion=lambda t, x: 0.1 * x.diag_embed(),
        running_reward=lambda t, x, a: 1e-10 - (a**-3).sum(-1),
        start=lambda n: 1e5 * (1 + torch.rand(n, dim)),
    )


class Written(md.Solution):
    """A value and a policy given by formulas. The policy gets ∇V."""

    precision = torch.float64

    def __init__(self, problem, value, policy):
        super().__init__(problem)
        self.formula, self.policy = value, policy

    def _value_at(self, t, x):
        return self.formula(t, x)

    def choice_at(self, t, x):
        return self.problem.actions.lift(self.policy(self._gradient_at(t, x)))

    def state(self):
        raise NotImplementedError


def regulator(dim, extra=0.0):
    """Neither limit binds, so V* is the Riccati solution and the best action is −∇V*/2."""
    problem = make_problem(
        domain=md.domains.Ball(dim, 12.0),
        actions=md.actions.Ball(dim, 30.0),
        diffusion=1.0,
        running_cost=lambda t, x, a: a.square().sum(-1),
        terminal_cost=lambda x: x.square().sum(-1) + extra,
        start=[1.0] * dim,
    )
    return problem, lambda t, x: x.square().sum(-1) / (2 - t) + dim * (2 - t).log() + extra


def manufactured(**arguments):
    problem = md.problems.manufactured(**arguments)
    return problem, true_value(problem)


def points(problem, n=2000):
    return problem.sample_times(n), problem.domain.sample(n)


def error_beyond_data(solution, exact):
    t, x = points(solution.problem)
    truth = exact(t, x)
    return float(
        (solution.value(t, x) - truth).norm() / (truth - solution.problem.terminal_cost(x)).norm()
    )


def relative(value, truth):
    return float(torch.as_tensor(value - truth).norm() / torch.as_tensor(truth).norm())


def run(*arguments):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return SimpleNamespace(returncode=code, stdout=out.getvalue(), stderr=err.getvalue())


def run_fresh(*arguments):
    """The command line in a new interpreter, for what depends on its start: that takes seconds."""
    command = [sys.executable, str(ROOT / "train.py"), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


class Apart:
    """The command line in a process of its own, forked from one that has done the imports."""

    def __init__(self, *arguments, env=os.environ):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["mdtorch.runs.cli", "lightning", "torch._dynamo", "wandb"])
        self.streams = Path(tempfile.mkdtemp(dir=Path.cwd().parent))
        self.process = context.Process(
            target=_be_the_command, args=(arguments, dict(env), self.streams)
        )
        self.process.start()

    def result(self):
        self.process.join(300)
        stdout, stderr = ((self.streams / name).read_text() for name in "12")
        return SimpleNamespace(returncode=self.process.exitcode, stdout=stdout, stderr=stderr)


def _be_the_command(arguments, env, streams):
    estimate.POINTS = 128
    os.environ.clear()
    os.environ.update(env)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (1, 2):
        os.dup2(os.open(streams / str(number), os.O_WRONLY | os.O_CREAT), number)
    sys.exit(main([str(argument) for argument in arguments]))


def run_apart(*arguments, **options):
    return Apart(*arguments, **options).result()


def metrics(directory):
    return json.loads((Path(directory) / "metrics.json").read_text())


def wait_for(pattern, alive):
    while not (found := list(Path().glob(pattern))):
        assert alive()
        time.sleep(0.01)
    return found[0]


def exported(solution, suffix):
    """A function from t and x to the file's outputs, as a runtime without mdtorch gives them."""
    md.export(solution, file := f"policy{suffix}")
    if suffix == ".pt2":
        return torch.export.load(file).module()
    import onnxruntime

    session = onnxruntime.InferenceSession(file)

    def run(t, x):
        outputs = session.run(None, {"time": t.numpy(), "state": x.numpy()})
        return torch.from_numpy(outputs[0]) if len(outputs) == 1 else map(torch.from_numpy, outputs)

    return run


def tangled_value(t, x):
    return (2 - t) * (x.square().sum(1) + x[:, 0].sin() * x[:, 1] * x[:, 2].cos())


def tangled(noise=0.0, controlled=True, dim=4):
    """A coupled problem whose running cost is made to give it the `tangled_value`."""

    def idle(x):
        return x.roll(1, 1).sin() - x

    def running_cost(t, x, a=None):
        sin, cos = x.sin().unbind(1), x.cos().unbind(1)
        product = sin[0] * x[:, 1] * cos[2]
        slopes = [cos[0] * x[:, 1] * cos[2], sin[0] * cos[2], -sin[0] * x[:, 1] * sin[2]]
        gradient = 2 * x + torch.nn.functional.pad(torch.stack(slopes, 1), (0, dim - 3))
        gradient = (2 - t)[:, None] * gradient
        laplacian = (2 - t) * (2 * dim - 2 * product)
        rest = x.square().sum(1) + product - (idle(x) * gradient).sum(1) - noise**2 / 2 * laplacian
        return rest if a is None else rest + (a.square() + gradient.square()).sum(1) / 2

    common = {
        "domain": md.domains.Space(dim),
        "horizon": 1.0,
        "diffusion": noise,
        "terminal_cost": lambda x: tangled_value(1.0, x),
        "start": lambda n: 2 * torch.rand(n, dim) - 1,
    }
    if not controlled:
        return md.Problem(
            drift=lambda t, x: idle(x), running_cost=lambda t, x: running_cost(t, x), **common
        )
    return md.Problem(
        actions=md.actions.Space(dim),
        drift=lambda t, x, a: idle(x) + a,
        running_cost=running_cost,
        **common,
    )
