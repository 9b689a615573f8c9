import numpy as np
import pytest
import torch
from helpers import exported, make_problem, points, solve

import mdtorch as md

PLACES, ENTRIES = [-1.0, -0.2, 0.0, 0.3, 0.9, 2.0], [1.0, 3.0, 2.0, 2.5, 1.0, 4.0]


def test_it_is_numpys_with_a_gradient():
    x = torch.linspace(-2, 3, 60).double().view(3, 20).requires_grad_()
    found = md.interpolate(x, PLACES, ENTRIES)
    np.testing.assert_allclose(found.detach(), np.interp(x.detach(), PLACES, ENTRIES))
    assert torch.autograd.gradcheck(lambda x: md.interpolate(x, PLACES, ENTRIES), x)
    assert torch.equal(md.interpolate(x, PLACES, np.c_[PLACES, ENTRIES])[..., 1], found)


@pytest.mark.parametrize("table", [([1, 0], [1, 2]), ([0, 1], [1]), ([0, 1], [1, np.nan])])
def test_a_bad_table_is_refused(table):
    with pytest.raises(md.InputError, match="xp, fp"):
        md.interpolate(0.5, *table)


@pytest.mark.slow
def test_a_policy_that_reads_a_table_is_exported():
    def cost(t, x, a):
        return md.interpolate(x[:, 0] + t, PLACES, ENTRIES) * a.square().sum(-1)

    solution = solve(make_problem(running_cost=cost), iterations=3, batch_size=100, width=4)
    t, x = (part.float() for part in points(solution.problem, 50))
    np.testing.assert_allclose(exported(solution, ".onnx")(t, x), solution.action(t, x), atol=1e-4)
