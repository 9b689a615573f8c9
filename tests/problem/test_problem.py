import math

import numpy as np
import pytest
import torch
from helpers import make_problem

import mdtorch as md

OPEN = {"domain": md.domains.Space(2), "start": [0.0, 0.0]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"drift": lambda t, x, a: a[:, 0]}, r"drift.*\(n, 2\).*\(509,\)"),
        ({"drift": lambda t, x, a: t * a}, "drift.*raised RuntimeError"),
        ({"drift": lambda x, a: a}, "drift.*TypeError"),
        ({"drift": lambda t, x, a: a.numpy()}, "drift.*tensor.*ndarray"),
        ({"drift": lambda t, x, a: a.detach()}, "drift.*autograd"),
        ({"drift": lambda t, x, a: a / a.norm()}, "drift.*each row"),
        ({"drift": lambda t, x, a: x.add_(a)}, "drift.*in place"),
        ({"running_cost": lambda t, x, a: a.sum(-1, keepdim=True)}, r"running_cost.*\(n,\)"),
        ({"running_cost": lambda t, x, a: x[:, 0].log()}, "running_cost.*finite.*nan"),
        ({"terminal_cost": 3.0}, "terminal_cost.*function.*3.0"),
        (
            {"terminal_cost": lambda x: torch.tensor(x.detach().numpy()[:, 0])},
            "terminal_cost.*autograd",
        ),
        ({"diffusion": [[1, 0, 0]]}, r"diffusion.*\(2, m\).*\(1, 3\)"),
        ({"diffusion": math.nan}, "diffusion.*nan"),
        ({"diffusion": lambda t, x: x}, r"diffusion.*\(n, 2, m\)"),
        ({"tau": -0.1}, "tau.*at least 0.*-0.1"),
        ({"horizon": 0}, "horizon.*above 0"),
        ({"discount": -1}, "discount"),
        ({"domain": md.actions.Ball(2, 1)}, "domain.*mdtorch.domains"),
        ({"reference_policy": [1.0, 0.5]}, r"reference_policy.*inside.*\[1.0, 0.5\]"),
        ({"reference_policy": [1.0, 0.0]}, "reference_policy.*strictly"),
        ({"reference_policy": lambda t, x: 3 * x}, "reference_policy.*inside"),
        ({"start": [2.0, 0.0]}, "start.*inside"),
        ({"start": lambda n: torch.zeros(n, 3)}, r"start.*\(509, 2\)"),
        ({"start": lambda n: np.random.rand(n, 2) / 2}, "start.*torch"),
        ({"horizon": math.inf, "exit_cost": lambda t, x: t}, "terminal_cost.*never paid"),
        ({"running_cost": None}, "running_cost.*function.*None"),
        ({"exit_reward": lambda t, x: t}, "terminal_cost, exit_reward.*not both"),
        ({"domain": md.domains.Box([0, 0], [1, math.inf])}, "start.*unbounded"),
        (OPEN | {"exit_cost": lambda t, x: t}, "exit_cost.*no boundary is absorbing"),
        (OPEN | {"horizon": math.inf, "discount": 0.1}, "terminal_cost.*no exit"),
    ],
)
def test_bad_problems_are_refused(changes, words):
    with pytest.raises(md.InputError, match=words):
        make_problem(**changes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_functions_may_close_over_either_precision(dtype):
    gain = torch.tensor([[1.0, 2.0], [0.0, 1.0]], dtype=dtype)
    problem = make_problem(drift=lambda t, x, a: a @ gain)
    for a in (torch.ones(1, 2), torch.ones(1, 2).double()):
        torch.testing.assert_close(problem.drift(a[:, 0], a, a), a.new_tensor([[1, 3]]))


def test_a_random_start_is_cut_at_the_boundary():
    problem = make_problem(start=lambda n: torch.randn(n, 2))
    assert all(problem.domain.contains(problem.sample_start(1)) for _ in range(30))
