import math

import pytest
import torch

import mdtorch as md
from mdtorch.domains import Ball, Box, Domain, LevelSet


def ring(x):
    return (x.square().sum(-1) - 0.25) * (1 - x.square().sum(-1))


def outside_discs(x):
    centres = x.new_tensor([[0.0, 0.0], [6.0, 1.0]])
    return (x[:, None] - centres).square().sum(-1) - x.new_tensor([4.0, 0.01])


OPEN_SPACE = LevelSet(outside_discs, [-math.inf] * 2, math.inf)
DOMAINS = {
    "open space": OPEN_SPACE.around(*torch.tensor([[-20.0, -20.0], [20.0, 20.0]]).double()),
    "far from an obstacle": OPEN_SPACE.around(*torch.tensor([[99.0, 0], [100.0, 1]]).double()),
    "above a parabola": LevelSet(lambda x: x[:, 1] - x[:, 0] ** 2, [-math.inf, 0], math.inf),
    "ball": Ball(3, 2.0, centre=[1, 0, -1]),
    "interval": Ball(1, 2.0),
    "box": Box([0, -1, 3], [1, 4, 3.5]),
    "half space": Box([0, -1, -math.inf], [math.inf, 4, 3.5]),
    "annulus": LevelSet(ring, [-1, -1], [1, 1]),
    "obstacle": md.problems.obstacle().domain,
}


@pytest.fixture(params=DOMAINS)
def domain(request):
    return DOMAINS[request.param]


def test_samples_lie_inside(domain):
    assert domain.contains(domain.sample(500)).all()
    assert domain.contains(domain.sample_all_depths(500)).all()


def test_boundary_points_lie_on_a_wall(domain):
    x = domain.sample(300)
    edge = domain.boundary_from(x)
    beyond = torch.cat(
        [domain.centre.lerp(edge, 1.5), edge + 0.01 * torch.nn.functional.normalize(edge - x)]
    )
    outside = beyond[~domain.contains(beyond)]
    for edge in (domain.boundary_from(x), domain.nearest_boundary(x), domain.clip(outside)):
        assert domain.walls(edge).amin(1).abs().quantile(0.98) < 1e-8
    assert torch.equal(domain.clip(x), x)


@pytest.mark.parametrize("name", ["ball", "box", "half space"])
def test_closed_form_derivatives_match_autograd(name):
    domain = DOMAINS[name]
    x, sigma = domain.sample(9), torch.randn(9, 3, 4).double()
    torch.testing.assert_close(
        domain.wall_derivatives(x, sigma), Domain.wall_derivatives(domain, x, sigma)
    )
    torch.testing.assert_close(domain.wall_noise(x, sigma), Domain.wall_noise(domain, x, sigma))


def test_samples_are_uniform():
    assert Ball(5, 2.0).sample(40_000).square().sum(-1).mean() == pytest.approx(4 * 5 / 7, rel=0.01)
    assert DOMAINS["annulus"].sample(40_000).square().sum(-1).mean() == pytest.approx(
        0.625, rel=0.01
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Ball(10**9, 1), "dim.*4,096"),
        (lambda: Ball(2, float("nan")), "radius.*nan"),
        (lambda: Box([math.nan], [0]), "low.*nan"),
        (lambda: LevelSet(outside_discs, [-math.inf] * 2, math.inf, "reflect"), "finite box"),
        (lambda: LevelSet(outside_discs, [0, -math.inf], math.inf), "Widen the box"),
        (lambda: LevelSet(lambda x: -1 - x[:, 0] ** 2, -math.inf, math.inf), "sign"),
        (lambda: Box([1], [0]), "low < high"),
        (lambda: LevelSet(lambda x: -1 - x[:, 0] ** 2, [-1], [1]), "sign"),
        (lambda: LevelSet(ring, [-0.8, -1], [1, 1]), "Widen the box"),
    ],
)
def test_bad_domains_are_refused(build, words):
    with pytest.raises(md.InputError, match=words):
        build()


def test_a_chart_can_be_differentiated_far_out_on_a_plain_axis():
    domain = md.domains.Box([0, -math.inf], [math.inf] * 2, boundary="constrain")
    chart = domain.around(
        torch.tensor([1.0, -1e6]).double(), torch.tensor([5.0, 1e6]).double()
    ).chart
    x = chart.from_unit(torch.rand(20, 2).double() - 0.5).requires_grad_()
    (gradient,) = torch.autograd.grad(chart.from_unit(chart.to_unit(x)).sum(), x)
    torch.testing.assert_close(gradient, torch.ones_like(x))
