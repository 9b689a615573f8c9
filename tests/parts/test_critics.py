"""What every critic has to pass, on every kind of network. List a new one in `CRITICS`."""

import copy
import runpy

import own_parts
import pytest
import torch
from helpers import ROOT, make_problem, points, relative, solve

import mdtorch as md
from mdtorch.critics import CostateCritic, MartingaleCritic, RegressionCritic, ResidualCritic
from mdtorch.solvers import registry
from mdtorch.solvers.galerkin.settings import CRITICS as PRESETS
from mdtorch.training import Context, Monitor

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "own_critic.py"))["TemporalDifference"]
# Each with the settings at which it should be within a few percent.
CRITICS = {
    "residual": (ResidualCritic(), {"iterations": 25}),
    "residual by Adam": (ResidualCritic(), {"iterations": 400, "optimizer": "adam"}),
    "martingale": (MartingaleCritic(), {"iterations": 40, "batch_size": 1000}),
    "costate": (CostateCritic(), {"iterations": 12, "batch_size": 6000, "learning_rate": 1e-2}),
    "the example's": (EXAMPLE(dt=1e-3), {"iterations": 300}),
    "a user's": (own_parts.Collocation(), {"iterations": 400}),
}
# These take no action, and so only evaluate.
EVALUATORS = {"regression": (RegressionCritic(), {"iterations": 30, "batch_size": 2000})}
NETWORKS = {"built in": {"width": 8}, "own": {"network": own_parts.network}}


@pytest.fixture(params=CRITICS)
def critic(request):
    critic, budget = CRITICS[request.param]
    return {"critic": critic, "batch_size": 300} | budget


@pytest.fixture(params=CRITICS | EVALUATORS)
def evaluator(request):
    critic, budget = (CRITICS | EVALUATORS)[request.param]
    return {"critic": critic, "batch_size": 300} | budget


@pytest.fixture(params=NETWORKS)
def network(request):
    return NETWORKS[request.param]


def walker(true_value, **terms):
    """A diffusion on an interval, whose exits cost what the true V has there."""
    return md.Problem(
        domain=md.domains.Box(-2, 2),
        horizon=1.0,
        diffusion=0.5,
        terminal_cost=lambda x: x[:, 0] ** 2,
        exit_cost=lambda t, x: true_value(1 - t, x[:, 0]),
        start=lambda n: 2 * torch.rand(n, 1) - 1,
        **terms,
    )


def error_at_the_start(solution, true_value):
    x = torch.linspace(-1, 1, 21).double()
    return relative(solution.value(0, x[:, None]), true_value(1 + 0 * x, x))


def test_every_preset_is_in_the_suite():
    assert set(PRESETS.values()) <= {type(critic) for critic, _ in (CRITICS | EVALUATORS).values()}


@pytest.mark.slow
def test_it_finds_what_a_given_policy_costs(evaluator, network):
    def true_value(left, x):
        square = (-2 * left).exp() * x**2 + (1 - (-2 * left).exp()) / 8
        return (-0.3 * left).exp() * square + (1 - (-0.3 * left).exp()) / 0.3

    problem = walker(true_value, drift=lambda t, x: -x, discount=0.3, running_cost=1.0)
    assert error_at_the_start(solve(problem, **evaluator, **network), true_value) < 5e-2


@pytest.mark.slow
def test_it_leads_to_the_optimum(critic, network):
    def riccati(left, x):
        return x**2 / (1 + left) + (1 + left).log() / 4

    steering = {"drift": lambda t, x, a: a, "running_cost": lambda t, x, a: a[:, 0] ** 2}
    problem = walker(riccati, actions=md.actions.Box(-3, 3), **steering)
    assert error_at_the_start(solve(problem, **critic, **network), riccati) < 5e-2


@pytest.mark.slow
def test_it_resumes_to_the_same_result_and_is_left_as_it_was_given(critic, network):
    checkpoints = []

    class Recorder(Monitor):
        def report(self, step, total, metrics, snapshot):
            checkpoints.append(copy.deepcopy(snapshot()))

    settings = critic | network | {"iterations": 3, "batch_size": 100, "coarse_grid": False}
    before = copy.deepcopy(settings["critic"].state_dict())
    plan = registry.prepare(make_problem(), "galerkin", settings, Context())
    whole = plan.solve(Context(monitor=Recorder()))
    resumed = plan.solve(Context(checkpoint=checkpoints[1]))

    t, x = points(whole.problem, 20)
    assert resumed.history == whole.history
    assert torch.equal(resumed.value(t, x), whole.value(t, x))
    torch.testing.assert_close(settings["critic"].state_dict(), before)
    whole.save("run")
    loaded = md.load("run", make_problem(), network=network.get("network"))
    assert torch.equal(loaded.action(t, x), whole.action(t, x))


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.slow
def test_a_name_is_a_preset(name):
    sizes = {"iterations": 2, "batch_size": 100, "width": 4}
    problem = walker(lambda left, x: x**2) if name in EVALUATORS else make_problem()
    by_name = solve(problem, critic=name, **sizes)
    assert by_name.history == solve(problem, critic=PRESETS[name](), **sizes).history


@pytest.mark.slow
def test_the_verdict_sees_a_term_that_a_critic_leaves_out():
    """The example's takes no notice of the transitions."""
    problem = walker(lambda left, x: x**2, jumps=[md.Jump(2.0, lambda t, x: 0 * x, cost=1.0)])
    solution = solve(problem, critic=EXAMPLE(dt=1e-3), iterations=100, batch_size=200, width=8)
    verdict = md.evaluation.check(solution, accuracy=0.1)
    assert not verdict.ok and verdict.value > 0.5


class Silent(own_parts.Collocation):
    def fit(self, batch, choice, progress):
        super().fit(batch, choice, progress)


class Forgetful(own_parts.Collocation):
    def setup(self):
        super().setup()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (own_parts.Collocation, "an instance of"),
        (Silent(), "return its loss"),
        (Forgetful(), "list of its optimisers"),
    ],
)
def test_a_bad_critic_is_refused(given, words):
    with pytest.raises(md.InputError, match=words):
        solve(make_problem(), critic=given, iterations=1, batch_size=50, width=4)
