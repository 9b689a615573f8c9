"""What td learns about exits from the steps that do not exit."""

import pytest
import torch

import mdtorch as md
from mdtorch.solvers.td.landing import Landing, Regression
from mdtorch.support.randomness import seeded


@seeded(0)
def test_a_regression_drops_the_columns_that_only_fit_noise():
    regression, true = Regression(40, 1), torch.tensor([[2.0], [-0.3], *[[0.0]] * 38])
    for design in torch.randn(5, 2000, 40):
        regression.add(design, design @ true + 0.5 * torch.randn(2000, 1))
    assert regression.weights[:2, 0].tolist() == pytest.approx([2.0, -0.3], abs=0.02)
    assert not regression.weights[2:].any()
    assert float(regression.covariance()) == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize("domain", [md.domains.Ball(2, 2.0), md.domains.Box([-2, -9], [2, 9])])
@seeded(0)
def test_where_a_step_lands_under_a_drift_and_a_noise_that_vary(domain):
    def travel(x, a):
        return 0.2 * a - 0.05 * x

    def deviation(x):
        return 0.1 * (1 + 0.25 * x[:, :1]).sqrt()

    landing = Landing(domain, inputs=2, terms=3, varying=3)
    for _ in range(20):
        x, a = domain.sample(8000).float(), torch.rand(8000, 2) * 2 - 1
        after = x + travel(x, a) + deviation(x) * torch.randn_like(x)
        landing.learn(x, after, domain.to_unit(x), torch.cat([a[:, :1] ** 0, a], 1))

    x, a = torch.tensor([[1.9, 0.0], [-1.7, 0.0]]), torch.tensor([[-0.5, 0.0], [-1.0, 0.0]])
    terms, overshoot = torch.cat([a[:, :1] ** 0, a], 1), landing.overshoot(x, domain.to_unit(x))
    true = ((x + travel(x, a))[:, :1].abs() - 2) / deviation(x)
    found = overshoot(lambda weights: (weights * terms).sum(1, keepdim=True))
    torch.testing.assert_close(found, true, rtol=0, atol=0.15)
