"""A solution keeps its answers, whatever becomes of its user's variables."""

import math
import sys
import threading

import pytest
import torch
from helpers import solve

import mdtorch as md

LEVEL = 1.0


class Model:
    level = 1.0

    def cost(self, t, x):
        return self.level + 0 * t


def constant(cost):
    """V is the cost itself, which the grid adds to its table at each query."""
    return md.Problem(domain=md.domains.Box(0, 1), horizon=math.inf, diffusion=1.0, exit_cost=cost)


def solved(cost):
    return solve(constant(cost), "fdm", points=9)


def global_cost(t, x):
    return LEVEL + 0 * t


def test_a_loop_variable():
    solutions = []
    for level in (1.0, 2.0):
        solutions.append(solved(lambda t, x: level + 0 * t))  # noqa: B023
    assert [one.value(0, [0.5]) for one in solutions] == pytest.approx([1, 2])
    solutions[0].save("first")
    assert md.load("first", constant(1.0)).value(0, [0.5]) == pytest.approx(1)
    with pytest.raises(md.InputError, match="differs"):
        md.load("first", constant(2.0))


def test_a_global_variable_a_tensor_a_network_and_an_attribute(monkeypatch):
    tensor, layer, model = torch.ones(1), torch.nn.Linear(1, 1), Model()
    layer.load_state_dict({"weight": torch.zeros(1, 1), "bias": torch.ones(1)})
    model.level = 1.0
    costs = global_cost, lambda t, x: tensor + 0 * t, lambda t, x: layer(x), model.cost
    solutions = list(map(solved, costs))
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    tensor += 1
    layer.bias.data += 1
    model.level = 2.0
    assert [one.value(0, [0.5]) for one in solutions] == pytest.approx([1] * 4)
    assert [solved(cost).value(0, [0.5]) for cost in costs] == pytest.approx([2] * 4)


def test_a_loaded_solution_keeps_its_answers_too():
    levels = [1.0]
    solved(1.0).save("run")
    solution = md.load("run", constant(lambda t, x: levels[0] + 0 * t))
    levels[0] = 2.0
    assert solution.value(0, [0.5]) == pytest.approx(1)


@pytest.mark.parametrize("through", ["class", "module", "lock"])
def test_what_cannot_be_copied_is_refused_while_it_is_changed(through, monkeypatch):
    module, lock = sys.modules[__name__], threading.Lock()
    costs = {
        "class": Model().cost,
        "module": lambda t, x: module.LEVEL + 0 * t,
        "lock": lambda t, x: LEVEL + lock.locked() * t,
    }
    solution = solved(costs[through])
    with monkeypatch.context() as changed:
        changed.setattr(Model, "level", 2.0)
        changed.setattr(module, "LEVEL", 2.0)
        for use in (lambda one: one.value(0, [0.5]), md.distribution, md.evaluation.simulate):
            with pytest.raises(md.InputError, match="changed since it was solved"):
                use(solution)
        solution.save("run")
    assert solution.value(0, [0.5]) == md.load("run", constant(1.0)).value(0, [0.5])
