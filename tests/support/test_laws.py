"""The rules for a jump's size, against SciPy's means."""

import math

import pytest
import torch
from helpers import exported, solve
from scipy import special, stats
from torch import distributions as laws

import mdtorch as md
from mdtorch.support.laws import Quadrature


def scaled(law, factor, shift=0.0):
    return laws.TransformedDistribution(law, laws.AffineTransform(shift, torch.tensor(factor)))


def mixed(shares, components):
    return laws.MixtureSameFamily(laws.Categorical(torch.tensor(shares)), components)


def of(law):
    return law.mean(), law.var()


LAWS = [
    (laws.Bernoulli(1e-5), of(stats.bernoulli(1e-5))),
    (laws.Beta(0.1, 0.2), of(stats.beta(0.1, 0.2))),
    (laws.Binomial(1000, 0.3), of(stats.binom(1000, 0.3))),
    (laws.Categorical(torch.tensor([0.2, 0.8])), (0.8, 0.16)),
    (laws.Chi2(1.0), of(stats.chi2(1))),
    (laws.ContinuousBernoulli(0.5), (1 / 2, 1 / 12)),
    (laws.Exponential(2.0), (0.5, 0.25)),
    (laws.FisherSnedecor(5.0, 9.0), of(stats.f(5, 9))),
    (laws.Gamma(0.05, 2.0), of(stats.gamma(0.05, scale=0.5))),
    (laws.GeneralizedPareto(0.0, 1.0, 0.3), of(stats.genpareto(0.3))),
    (laws.GeneralizedPareto(0.0, 1.0, -0.3), of(stats.genpareto(-0.3))),
    (laws.Geometric(0.01), of(stats.geom(0.01, loc=-1))),
    (laws.Gumbel(0.0, 1.0), of(stats.gumbel_r())),
    (laws.HalfNormal(1.0), of(stats.halfnorm())),
    (laws.InverseGamma(4.0, 1.0), of(stats.invgamma(4))),
    (laws.Kumaraswamy(1.0, 2.0), of(stats.beta(1, 2))),
    (laws.Laplace(1.0, 1.0), (1, 2)),
    (laws.LogNormal(0.0, 2.0), of(stats.lognorm(2))),
    (laws.NegativeBinomial(3.0, 0.9), of(stats.nbinom(3, 0.1))),
    (laws.Normal(torch.tensor([1e4]), 0.01), (1e4, 1e-4)),
    (laws.Pareto(1.0, 1.2), (6, math.inf)),
    (laws.Poisson(1e5), (1e5, 1e5)),
    (laws.StudentT(3.0, 1.0), (1, 3)),
    (laws.Uniform(1.0, 2.0), (1.5, 1 / 12)),
    (laws.VonMises(0.0, 1.0), (0, stats.vonmises(1).expect(lambda z: z**2))),
    (laws.Weibull(1.0, 0.5), of(stats.weibull_min(0.5))),
    (scaled(laws.Beta(2.0, 3.0), -4.0, 1.0), (-0.6, 0.64)),
    (scaled(laws.Poisson(2.0), 0.1), (0.2, 0.02)),
    (mixed([0.3, 0.7], scaled(laws.Exponential(torch.ones(2)), [0.1, -0.2])), (-0.11, 0.0499)),
    (mixed([0.3, 0.7], laws.Poisson(torch.tensor([1.0, 50.0]))), (35.3, 539.51)),
]


@pytest.mark.parametrize(("law", "moments"), LAWS, ids=[type(law).__name__ for law, _ in LAWS])
def test_every_rule_has_the_moments_of_its_law(law, moments):
    (mean, variance), quadrature = moments, Quadrature("size", law)
    deviation = variance**0.5 if variance < math.inf else mean
    for rule in (
        quadrature.rule(1, 5, sampled=False),
        quadrature.rule(8, 12, sampled=True),
        quadrature.finer().rule(8, 12, sampled=True),
    ):
        nodes, weights = rule[0].reshape(rule[1].shape) - mean, rule[1]
        assert (weights * nodes).sum(1).abs().max() < 5e-4 * deviation
        if variance < math.inf:
            assert (weights * nodes**2).sum(1).tolist() == pytest.approx(
                [variance] * len(nodes), rel=1e-3
            )


def paying(law, lump):
    jump = md.Jump(1.0, lambda t, x, z: 1 - x, size=law, cost=lambda t, x, z: lump(z))
    return md.Problem(
        domain=md.domains.Discrete([0, 1]), horizon=math.inf, discount=1, jumps=[jump]
    )


@pytest.mark.parametrize(
    ("law", "lump", "mean"),
    [
        (laws.Bernoulli(1e-5), lambda z: 1e5 * z, 1),
        (laws.Laplace(0.0, 0.8), torch.exp, 1 / (1 - 0.64)),
        (laws.Cauchy(0.0, 1.0), lambda z: 1 / (1 + z**2), 1 / 2),
        (laws.VonMises(3.0, 2.0), lambda z: (z - 3).cos(), special.i1(2) / special.i0(2)),
    ],
)
def test_the_mean_of_a_lump(law, lump, mean):
    assert solve(paying(law, lump), "fdm").value(0, [0]) == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "lump"),
    [
        (laws.Cauchy(0.0, 1.0), torch.abs),
        (laws.Pareto(1.0, 1.5), torch.square),
        (laws.Bernoulli(torch.tensor([1e-6, 0.5])), lambda z: z[:, 0]),
    ],
)
def test_a_law_that_cannot_be_integrated_is_refused_by_name(law, lump):
    with pytest.raises(md.InputError, match=rf"jumps\[0\].size, a {type(law).__name__}"):
        md.solve(paying(law, lump), "fdm")


def insured(claims, premium, power=1):
    """One keeps the claims, or pays the premium."""
    kept = md.Jump(1.0, lambda t, x, a, z: x, claims, cost=lambda t, x, a, z: a[:, 0] * z**power)
    return md.Problem(
        domain=md.domains.Box(-1, 1, boundary="reflect"),
        actions=md.actions.Finite([0.0, 1.0]),
        horizon=math.inf,
        discount=1.0,
        diffusion=0.3,
        jumps=[kept],
        running_cost=lambda t, x, a: premium * (1 - a[:, 0]),
    )


@pytest.mark.parametrize("loading", [0.99, 1.01])
@pytest.mark.parametrize(
    ("claims", "mean"),
    [
        (mixed([0.9, 0.1], laws.Normal(torch.tensor([1.0, 6.0]), 0.1)), 1.5),
        (laws.Geometric(0.1), 9),
    ],
)
def test_the_action_knows_the_mean_of_a_claim(claims, mean, loading):
    solution = solve(insured(claims, loading * mean), "fdm", points=9)
    assert solution.action(0, [0.0]) == (loading > 1)
    assert solution.value(0, [0.0]) == pytest.approx(min(loading, 1) * mean, rel=1e-3)


def test_the_verdict_does_not_share_the_solvers_rule(monkeypatch):
    """Two nodes take the fourth moment of a normal law for 1, and it is 3."""
    problem = insured(laws.Normal(0.0, 1.0), premium=2.0, power=4)
    monkeypatch.setattr("mdtorch.equation.terms.jumps.STEERING_NODES", 2)
    monkeypatch.setattr("mdtorch.support.laws.numbers.PartRule.is_accurate", lambda *_: True)
    solution = solve(problem, "fdm", points=9)
    assert solution.action(0, [0.0]) == 1 and not md.evaluation.check(solution).ok


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize("law", [laws.Geometric(0.1), laws.Dirichlet(torch.ones(3))])
def test_an_export_has_the_rule_of_its_solution(law, suffix):
    def lump(t, x, a, z):
        return a[:, 0] * z.reshape(z.shape[0], -1)[:, 0] / law.mean.flatten()[0]

    problem = md.Problem(
        domain=md.domains.Box(0, 2, boundary="reflect"),
        actions=md.actions.Finite([0.0, 1.0]),
        horizon=math.inf,
        discount=1.0,
        diffusion=0.3,
        jumps=[md.Jump(1.0, lambda t, x, a, z: x, law, cost=lump)],
        running_cost=lambda t, x, a: x[:, 0] * (1 - a[:, 0]),
    )
    solution, x = solve(problem, "fdm", points=17), torch.linspace(0, 2, 200)[:, None]
    found = exported(solution, suffix)(0 * x[:, 0], x)
    assert torch.equal(found, solution.action(0, x)) and found.mean() == pytest.approx(
        0.5, abs=0.04
    )
