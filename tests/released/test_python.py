"""A program written against the released Python interface. It only ever grows.

It imports released names alone, and no helper of the other tests, so it also runs on a release.
"""

import importlib
import inspect
import math
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import mdtorch as md
from mdtorch.actions.barrier import NewtonSet
from mdtorch.gym import ProblemEnv, ProblemVectorEnv, from_env

pytestmark = pytest.mark.filterwarnings("ignore:Not within the accuracy")

SAVED = Path(__file__).parents[1] / "fixtures" / "format-1"

# Each callable's arguments in their order. Those after * can only be given by name.
SIGNATURES = {
    "mdtorch": {
        "solve": "problem solver seed * accelerator devices",
        "load": "path problem * trust",
        "export": "solution path * points times overwrite",
        "mirror_descent": "objective actions step_size steps start",
        "Problem": "* domain actions horizon drift diffusion running_cost terminal_cost tau "
        "reference_policy discount exit_cost start",
        "Solution.value": "self t x",
        "Solution.action": "self t x",
        "Solution.probabilities": "self t x",
        "Solution.save": "self directory * overwrite",
    },
    "mdtorch.actions": {
        "ActionSet": "radii",
        "Ball": "dim radius",
        "Barrier": "barrier inside",
        "Box": "low high",
        "Ellipsoid": "matrix centre",
        "Finite": "points",
        "Polytope": "A b",
        "Product": "factors",
        "Simplex": "dim",
    },
    "mdtorch.domains": {
        "Domain": "centre radii",
        "Ball": "dim radius centre",
        "Box": "low high",
        "LevelSet": "function low high",
    },
    "mdtorch.evaluation": {
        "Costs": "samples",
        "Costs.interval": "self level",
        "compare": "first second seed",
        "errors": "solution exact seed",
        "estimate_error": "solution points seed",
        "lqr_baseline": "problem",
        "simulate": "solution x t * paths steps graded seed control_variate",
    },
    "mdtorch.gym": {
        "ProblemEnv": "problem dt",
        "ProblemVectorEnv": "problem num_envs dt",
        "from_env": "env steps * dt tau discount copies",
    },
    "mdtorch.problems": {
        "bounded_1d": "bound sigma",
        "disc": "dim radius bound sigma horizon control_cost terminal_cost tau",
        "disc_finite": "points radius bound sigma horizon control_cost terminal_cost tau",
        "han_jentzen_e": "dim",
        "linear_quadratic": "m1 m2 m3 n radius bound horizon tau",
        "liquidation": "assets rate_limit impact risk_aversion correlation flow leftover_cost",
        "manufactured": "dim controls domain action_set correlation",
        "obstacle": "target obstacle_radius thrust sigma control_cost crash_cost horizon",
        "vortex": "target rotation radius bound sigma control_cost horizon tau",
        "zhou_eikonal": "dim",
        "zhou_lqr": "dim",
    },
}


# What the second release added. An entry here stands in for the one above.
SECOND_RELEASE = {
    "mdtorch": {
        "solve": "problem solver seed * accelerator devices accuracy check progress",
        "plot": "solution axes time",
        "Problem": SIGNATURES["mdtorch"]["Problem"]
        + " running_reward terminal_reward exit_reward average",
    },
    "mdtorch.actions": {"Space": "dim"},
    "mdtorch.domains": {
        "Ball": "dim radius centre boundary",
        "Box": "low high boundary",
        "LevelSet": "function low high boundary",
        "Space": "dim",
    },
    "mdtorch.evaluation": {"check": "solution accuracy"},
    "mdtorch.solution": {"Verdict": "ok value regret reason"},
    "mdtorch.problems": {
        "execution": "price impact urgency penalty",
        "growth": "productivity elasticity wear aversion discount",
        "merton": "rate mean sigma power wealth",
        "pendulum": "gravity sigma effort horizon",
        "queues": "dim holding speed",
        "regulator": "dim seed noisy",
        "wells": "dim seed sigma bound",
    },
}

THIRD_RELEASE = {
    "mdtorch": {
        "solve": SECOND_RELEASE["mdtorch"]["solve"] + " initial logger",
        "plot": "solution axes time * ranges curves",
        "paths": "solution n x t until steps seed",
        "distribution": "solution t",
        "interpolate": "x xp fp",
        "Problem": SECOND_RELEASE["mdtorch"]["Problem"]
        + " recursive jumps stop_cost stop_reward interventions state_names action_names",
        "Jump": "rate to size cost reward",
        "Switching": "axis rates",
        "Impulse": "to cost reward sizes",
        "Push": "direction cost reward",
        **{f"Solution.{name}": "self t x" for name in ("gradient", "hessian", "stops", "moves_to")},
    },
    "mdtorch.domains": {"Parameter": "low high", "Discrete": "values"},
}
RELEASED = [*SIGNATURES.items(), *SECOND_RELEASE.items(), *THIRD_RELEASE.items()]


@pytest.mark.parametrize(("module", "signatures"), RELEASED)
def test_arguments_keep_their_names_and_places(module, signatures):
    for name, released in signatures.items():
        found = importlib.import_module(module)
        assert name.split(".")[0] in found.__all__
        for part in name.split("."):
            found = getattr(found, part)
        ordered, _, named = (words.split() for words in released.partition("*"))
        now = inspect.signature(found).parameters
        assert list(now)[: len(ordered)] == ordered, name
        assert all(now[key].kind is not inspect.Parameter.KEYWORD_ONLY for key in ordered), name
        assert set(named) <= set(now), name
        for new in (now[key] for key in now if key not in ordered + named):
            assert new.default is not new.empty or new.kind is new.VAR_KEYWORD, name


def test_names_stay_at_their_paths():
    from mdtorch.errors import DivergedError, InputError, MdtorchError, StorageError
    from mdtorch.problem import Problem
    from mdtorch.solution import Solution

    assert (Problem, Solution, MdtorchError) == (md.Problem, md.Solution, md.MdtorchError)
    assert (InputError, StorageError) == (md.InputError, md.StorageError)
    assert DivergedError is md.DivergedError and DivergedError().solution is None
    kinds = {InputError: ValueError, StorageError: OSError, DivergedError: RuntimeError}
    for ours, builtin in kinds.items():
        assert issubclass(ours, MdtorchError) and issubclass(ours, builtin)
    assert {"actions", "domains", "evaluation", "problems"} <= set(md.__all__)
    assert md.__version__


class Interval(md.domains.Domain):
    """A user's domain, with the abstract methods and nothing more."""

    def __init__(self):
        super().__init__(torch.zeros(1).double(), torch.ones(1).double())

    def walls(self, x):
        return 1 - x.square()

    def nearest_boundary(self, x):
        return torch.ones_like(x).copysign(x)

    def sample(self, n):
        return 2 * torch.rand(n, 1).double() - 1


class Throttle(md.actions.ActionSet):
    """A user's action set, likewise: |a| ≤ 1 under the binary entropy."""

    def __init__(self):
        super().__init__(torch.ones(1).double())

    def forward(self, z):
        return z.tanh()

    def potential(self, a):
        return (torch.xlogy(1 + a, 1 + a) + torch.xlogy(1 - a, 1 - a)).sum(-1) / 2

    def dual(self, a):
        return a.atanh()

    def contains(self, a):
        return (a.abs() <= 1).all(-1)

    def resolve(self, y, stiffness):
        z = y.sign() * (y.abs() - stiffness).clamp(min=0)
        for _ in range(12):
            z = z + (y - z - stiffness * z.tanh()) / (1 + stiffness * (1 - z.tanh() ** 2))
        return self.choose(z)


class Lever(NewtonSet):
    """The same set from a barrier alone."""

    def __init__(self):
        super().__init__(torch.tensor([0.2]).double())

    def potential(self, a):
        return -(1 - a.square()).log().sum(-1)


@pytest.mark.parametrize(
    ("actions", "solver", "settings"),
    [
        (Throttle, "galerkin", {"iterations": 15, "batch_size": 300, "width": 6}),
        (Throttle, "fdm", {"points": 65}),
        (Lever, "fdm", {"points": 65}),
    ],
)
@pytest.mark.slow
def test_a_users_own_domain_and_action_set(actions, solver, settings):
    """Leave (−1, 1) soon. With σ = 1, V(x) = 1 − |x| + (e⁻² − e^(−2|x|))/2."""
    problem = md.Problem(
        domain=Interval(),
        actions=actions(),
        horizon=math.inf,
        drift=lambda t, x, a: a,
        diffusion=1.0,
        running_cost=lambda t, x, a: 1 + 0 * t,
        terminal_cost=lambda x: 0 * x[:, 0],
    )
    solution = md.solve(problem, solver, **settings)
    truth = 0.5 + (math.exp(-2) - math.exp(-1)) / 2
    assert solution.value(0, [0.5]) == pytest.approx(truth, rel=0.01)
    assert solution.action(0, [-0.5]).tolist() == pytest.approx([-1], abs=0.01)
    solution.save("mine")
    assert md.load("mine", problem=problem).value(0, [0.5]) == solution.value(0, [0.5])


def test_every_action_set_is_a_mirror_map():
    sets = md.actions
    for one in (
        sets.Ball(dim=2, radius=1.0),
        sets.Box(low=[0, 0], high=[1, 2]),
        sets.Ellipsoid(matrix=[[2, 0], [0, 1]], centre=[1, 1]),
        sets.Polytope(A=[[-1, 0], [0, -1], [1, 1]], b=[0, 0, 1]),
        sets.Simplex(dim=2),
        sets.Finite(points=[[0.0], [1.0]]),
        sets.Product(sets.Ball(1, 1.0), sets.Box([0], [1])),
        sets.Barrier(barrier=lambda a: -(1 - a.square().sum(-1)).log(), inside=[0.0, 0.0]),
    ):
        z = torch.tensor([[0.3, -0.2]]).double()
        a = one(z)
        assert isinstance(one, torch.nn.Module) and isinstance(one, sets.ActionSet)
        torch.testing.assert_close(one(one.dual(a)), a)
        torch.testing.assert_close(one.potential(a) + one.conjugate(z), (z * a).sum(-1))
        assert one.divergence(z, -z) > 0
    found = md.mirror_descent(
        objective=lambda a: (a - 0.5).square().sum(-1),
        actions=sets.Ball(1, 1.0),
        step_size=0.5,
        steps=100,
        start=[0.0],
    )
    assert found.tolist() == pytest.approx([0.5], abs=1e-3)


def test_every_domain_knows_its_points():
    for domain in (
        md.domains.Ball(dim=2, radius=1.0, centre=[0.1, 0.0]),
        md.domains.Box(low=[-1, -1], high=[1, 1]),
        md.domains.LevelSet(function=lambda x: 1 - x.square().sum(-1), low=[-1, -1], high=[1, 1]),
    ):
        assert domain.contains(torch.tensor([[0.5, 0.0], [2.0, 0.0]])).tolist() == [True, False]


LEARNING = {"transitions": 1000, "dt": 0.25, "batch_size": 100}
SETTINGS = {
    "galerkin": {"iterations": 2, "tolerance": 0.0, "batch_size": 64, "width": 4, "depth": 2}
    | {"optimizer": "adam", "learning_rate": 0.01, "eta": 0.1},
    "fdm": {"scheme": "upwind", "points": 9, "steps": 4, "update": "mirror_descent"}
    | {"iterations": 2, "eta": 0.1, "extrapolate": False},
    "td": LEARNING | {"iterations": 2, "width": 4, "depth": 2, "eta": 0.1},
    "tabular": LEARNING
    | {"bins": 3, "rule": "paper", "collect": 500, "replay": 500, "gradient_steps": 1}
    | {"alpha": [0.5, 0.1], "eta": [0.1, 0.1], "polyak": 0.5, "gamma": 1.0},
}


@pytest.mark.parametrize("solver", SETTINGS)
def test_every_argument_of_a_problem_and_every_setting(solver):
    problem = md.Problem(
        domain=Interval(),
        actions=md.actions.Finite([-1.0, 1.0]),
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=lambda t, x: 0.5 + 0 * x[:, :, None],
        running_cost=lambda t, x, a: x[:, 0] ** 2,
        terminal_cost=lambda x: x[:, 0] ** 2,
        exit_cost=lambda t, x: 1 + 0 * t,
        discount=0.1,
        tau=0.1,
        reference_policy=[0.4, 0.6],
        start=lambda n: torch.rand(n, 1) - 0.5,
    )
    solution = md.solve(
        problem=problem, solver=solver, seed=1, accelerator="cpu", devices=1, **SETTINGS[solver]
    )
    assert isinstance(solution, md.Solution) and len(solution.history) == 2
    assert solution.value(t=1.0, x=np.zeros((3, 1))).shape == (3,)
    assert solution.action(t=0.0, x=torch.zeros(3, 1)).abs().eq(1).all()
    assert solution.probabilities(t=0.0, x=[0.0]).sum() == pytest.approx(1, abs=1e-5)
    assert ("cost" in solution.diagnostics) == (solver in ("td", "tabular"))


def test_evaluating_saving_and_exporting():
    solution, grid = md.load(SAVED / "galerkin"), md.load(path=SAVED / "fdm", trust=False)
    evaluation, baseline = md.evaluation, md.evaluation.lqr_baseline(solution.problem)
    assert set(evaluation.compare(solution, grid, seed=1)) >= {"value", "value_max", "action"}
    assert set(evaluation.estimate_error(grid, points=16, seed=1)) == {"value", "regret"}
    errors = evaluation.errors(baseline, lambda t, x: x.square().sum(-1), seed=1)
    assert set(errors) >= {"value", "value_beyond_data", "pointwise", "action", "regret"}
    ours, theirs = (
        evaluation.simulate(
            one, [1.0, 0.0], 0.5, paths=16, steps=8, graded=False, seed=1, control_variate=False
        )
        for one in (solution, baseline)
    )
    low, high = (gap := ours - theirs).interval(level=0.9)
    assert isinstance(gap, evaluation.Costs) and low < gap.mean < high and gap.standard_error > 0

    for _ in range(2):
        grid.save(directory="copy", overwrite=True)
        md.export(grid, "grid.npz", points=3, times=2, overwrite=True)
    assert md.load("copy").diagnostics["grid_error"] == grid.diagnostics["grid_error"]
    assert set(np.load("grid.npz")) >= {"format_version", "t", "x", "inside", "value", "action"}


def test_gymnasium_in_both_directions():
    problem = md.problems.disc_finite(points=3)
    assert ProblemVectorEnv(problem, num_envs=4, dt=0.5).reset(seed=0)[0].shape == (4, 3)
    env = ProblemEnv(problem, dt=0.5)
    assert isinstance(env, gymnasium.Env)
    simulator = from_env(env, steps=2, dt=0.5, tau=0.1, discount=0.1, copies=8)
    solution = md.solve(simulator, "tabular", transitions=40, collect=20, bins=3, batch_size=20)
    assert solution.diagnostics["cost"] > solution.diagnostics["cost_error"] > 0
