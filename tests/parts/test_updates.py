"""What every update has to pass. List a new one in `UPDATES`."""

import pytest
import torch
from helpers import make_problem, points, relative, solve
from own_parts import Extragradient

import mdtorch as md
from mdtorch.equation import Derivatives
from mdtorch.preparation.traits import equation_of
from mdtorch.updates import (
    PRESETS,
    ExplicitStep,
    PolicyIteration,
    ProjectedGradient,
    ProximalStep,
)

UPDATES = {
    "proximal": ProximalStep(),
    "short proximal": ProximalStep(length=3.0),
    "explicit": ExplicitStep(0.5),
    "projected gradient": ProjectedGradient(0.5),
    "policy iteration": PolicyIteration(),
    "a user's": Extragradient(0.5),
}
SETS = {
    "ball": md.actions.Ball(2, 1.0),
    "box": md.actions.Box([-1, -1], [1, 1]),
    "space": md.actions.Space(2),
    "finite": md.actions.Finite([[0.0, 0.0], [1.0, 0.0], [0.0, -1.0]]),
}
TINY = {"iterations": 3, "batch_size": 100, "width": 4}


@pytest.fixture(params=UPDATES)
def update(request):
    return UPDATES[request.param]


def hamiltonian_and_minimum(actions):
    """H = a·p + |a|²/2, whose minimum is the point of the set that is nearest to −p."""
    equation = equation_of(make_problem(actions=actions))
    t, x = points(equation.problem, 40)
    gradient = 1.5 * torch.randn_like(x)
    if isinstance(actions, md.actions.Finite):
        best = actions.points[torch.cdist(-gradient, actions.points).argmin(1)]
    else:
        best = actions.project(-gradient)
    least = (best * gradient).sum(1) + best.square().sum(1) / 2
    return equation.hamiltonian(t, x, Derivatives(gradient)), least


def test_every_preset_is_in_the_suite():
    assert set(PRESETS.values()) <= set(map(type, UPDATES.values()))


@pytest.mark.parametrize("name", SETS)
def test_its_steps_keep_to_the_set_and_lead_down_to_the_minimum(update, name):
    actions = SETS[name]
    hamiltonian, least = hamiltonian_and_minimum(actions)
    choice = hamiltonian.reference.expand(len(least))
    for _ in range(1 if update.is_greedy else 300):
        before = hamiltonian(choice)
        choice = update(hamiltonian, choice)
        assert actions.contains(choice.primal).all()
        assert (hamiltonian(choice) <= before + 1e-9).all()
    assert (hamiltonian(choice) - least).max() < (1e-4 if update.is_greedy else 2e-2)


def test_its_step_keeps_the_state_constraints(update):
    problem = make_problem(
        domain=md.domains.Box([0, 0], [1, 1], boundary="constrain"),
        actions=SETS["box"],
        diffusion=0.0,
    )
    on_a_side = torch.tensor([[0.0, 0.5]]).double()
    outwards = Derivatives(torch.ones_like(on_a_side))
    hamiltonian = equation_of(problem).hamiltonian(on_a_side[:, 0], on_a_side, outwards)
    across, along = update(hamiltonian, hamiltonian.reference).primal[0]
    assert across > -1e-6 and along < -0.1


@pytest.mark.slow
def test_on_a_grid_it_leads_to_the_optimal_value(update):
    problem = make_problem()
    grid = {"points": 9, "steps": 4}
    t, x = points(problem, 200)
    best = solve(problem, "fdm", **grid, iterations=6).value(t, x)
    first, last = (solve(problem, "fdm", **grid, update=update, iterations=k) for k in (0, 25))
    assert relative(last.value(t, x), best) < relative(first.value(t, x), best) / 10


@pytest.mark.parametrize("policy", ["greedy", "actor"])
@pytest.mark.slow
def test_its_solution_loads_without_it(update, policy):
    problem = make_problem()
    solution = solve(problem, update=update, policy=policy, **TINY)
    solution.save("run")
    t, x = points(problem, 20)
    assert torch.equal(md.load("run", problem).action(t, x), solution.action(t, x))


@pytest.mark.slow
def test_networks_reach_the_optimum_by_it(update):
    problem = make_problem()
    t, x = points(problem, 500)
    best = solve(problem, "fdm", accuracy=1e-3)
    solution = solve(problem, update=update, iterations=60, batch_size=500, width=10)
    assert relative(solution.value(t, x), best.value(t, x)) < 5e-3
    assert relative(solution.action(t, x), best.action(t, x)) < 0.1


@pytest.mark.slow
def test_a_learner_takes_it(update):
    budget = {"transitions": 1000, "iterations": 2, "batch_size": 100, "width": 4}
    solution = solve(make_problem(), "td", update=update, **budget)
    assert solution.model.is_greedy == update.is_greedy and len(solution.history) == 2


@pytest.mark.parametrize(
    ("named", "given"),
    [
        ({}, ProximalStep()),
        ({"eta": 0.3}, ExplicitStep(0.3)),
        ({"update": "projected_gradient", "eta": 0.3}, ProjectedGradient(0.3)),
    ],
)
@pytest.mark.slow
def test_a_name_is_a_preset(named, given):
    by_name = solve(make_problem(), **named, **TINY)
    assert by_name.history == solve(make_problem(), update=given, **TINY).history


def test_an_update_may_change_over_the_run():
    shares = []

    class Slowing(ExplicitStep):
        def at(self, progress):
            shares.append(progress)
            return ExplicitStep(self.eta * (1 - progress))

    solve(make_problem(), update=Slowing(0.3), **TINY | {"iterations": 4})
    assert shares == [0, 0.25, 0.5, 0.75]


class Careless(md.updates.Update):
    def step(self, hamiltonian, choice):
        return choice.dual


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"update": "proximl"}, "Did you mean 'proximal'"),
        ({"update": "explicit"}, "eta, the step of explicit"),
        ({"update": "proximal", "eta": 0.1}, "takes no step"),
        ({"update": ExplicitStep(0.1), "eta": 0.1}, "Drop eta"),
        ({"update": ExplicitStep}, "an instance of"),
        ({"update": Careless()}, "return a Choice"),
    ],
)
def test_a_bad_update_is_refused(settings, words):
    with pytest.raises(md.InputError, match=words):
        solve(make_problem(), **settings, **TINY)
