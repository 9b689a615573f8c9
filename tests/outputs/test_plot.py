"""What a user sees in Python: figures, a summary and a progress bar."""

import io
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import Written, make_problem, solve
from scipy.stats import norm

import mdtorch as md
from mdtorch.outputs.distribution import Distribution

WEIGHTS = torch.tensor([1.0, 10.0, 100.0, 1000.0])


def written(dim, **changes):
    sets = {"domain": md.domains.Ball(dim, 2.0), "actions": md.actions.Ball(dim, 1.0)}
    problem = make_problem(**sets | changes)
    return Written(
        problem, lambda t, x: t + x @ WEIGHTS[:dim].to(x), lambda gradient: -gradient / 2000
    )


def test_the_figures_show_the_chosen_axes_and_time_through_the_start():
    start = torch.tensor([0.5, 0.0, -0.3, 0.0])
    figures = md.plot(written(4, start=lambda n: start + 1e-4 * torch.randn(n, 4)), (3, 1), 0.25)
    picture = figures["value"].axes[0]
    assert (picture.get_xlabel(), picture.get_ylabel(), picture.get_aspect()) == ("x₄", "x₂", 1.0)
    mesh, _, boundary = picture.collections
    corners = mesh.get_coordinates()
    across, up = (corners[70, 90] + corners[71, 91]) / 2
    assert mesh.get_array()[70, 90] == pytest.approx(0.75 - 30 + 1000 * across + 10 * up, abs=0.01)
    radii = np.hypot(*boundary.get_paths()[0].vertices.T)
    np.testing.assert_allclose(radii, math.sqrt(4 - 0.25 - 0.09), rtol=1e-3)
    assert list(figures) == ["value", "policy", "paths", "distribution"]
    assert figures._repr_html_().count("data:image/png") == 4


def test_a_path_without_noise_is_drawn_with_its_cost():
    figures = md.plot(written(1, diffusion=0.0, start=[1.0]), time=0.5)
    x, value = figures["value"].axes[0].lines[0].get_data()
    np.testing.assert_allclose(value, x + 0.5)
    (t, state), _, (_, cost) = (axes.lines[0].get_data() for axes in figures["paths"].axes)
    np.testing.assert_allclose(state, 1 - np.asarray(t) / 2000, rtol=1e-5)
    assert float(cost[-1]) == pytest.approx((0.8 - 1 / 2000) ** 2, rel=1e-4)


def test_curves_ranges_and_names():
    solution = written(3, state_names=["u", "v", "w"], action_names=["p", "q", "r"], start=[0] * 3)
    figures = md.plot(solution, ["w"], 0.5, ranges={"w": (0, 1)}, curves={"v": [0.1, 0.2]})
    picture = figures["value"].axes[0]
    assert [line.get_label() for line in picture.lines] == ["v = 0.1", "v = 0.2"]
    assert (picture.get_xlabel(), picture.get_xlim()) == ("w", (0, 1))
    w, value = picture.lines[1].get_data()
    np.testing.assert_allclose(value, 2.5 + 100 * w)
    assert [axes.get_title()[-1] for axes in figures["policy"].axes] == ["p", "q", "r"]


def test_open_space_is_shown_where_the_paths_go_and_up_to_a_side_that_is_near():
    sets = {"domain": md.domains.Box(-0.5, math.inf, "reflect"), "start": [0.0]}
    solution = written(1, diffusion=0.2, **sets)
    solution.problem = solution.problem.around(torch.tensor([[-0.5], [600], [-1], [1]]).double())
    low, high = md.plot(solution, time=0)["value"].axes[0].get_xlim()
    assert low == -0.5 and 0.3 < high < 0.7


def test_bands_hold_their_share_of_the_paths():
    paths = md.paths(written(1, diffusion=0.2, start=[0.0]), 4000, steps=4)
    band = md.plot(paths)["paths"].axes[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(1.645 * 0.2, rel=0.05)


def test_a_logger_gets_the_settings_the_losses_and_the_verdict():
    from lightning.pytorch.loggers import CSVLogger

    logger = CSVLogger("logs")
    solution = md.solve(md.problems.bounded_1d(), accuracy=1, iterations=9, width=7, logger=logger)
    rows = np.genfromtxt(f"{logger.log_dir}/metrics.csv", delimiter=",", names=True)
    assert rows["critic_loss"][:9].tolist() == [row["critic_loss"] for row in solution.history]
    assert rows["verdictvalue"][-1] == solution.verdict.value
    assert "width: 7" in Path(logger.log_dir, "hparams.yaml").read_text()
    with pytest.raises(md.InputError, match="logger.*Lightning"):
        md.solve(make_problem(), logger="wandb")


def test_unlike_axes_keep_their_own_scales():
    solution = written(2, domain=md.domains.Box([0, 0], [1, 100]))
    assert md.plot(solution, time=0)["value"].axes[0].get_aspect() == "auto"


@pytest.mark.parametrize(
    "bad",
    [
        {"axes": (1, 1)},
        {"axes": (0, 2)},
        {"axes": "y"},
        {"ranges": {0: (1, 0)}},
        {"curves": {0: [0], 1: [0]}},
        {"time": 2},
        {"time": []},
    ],
)
def test_refusals(bad):
    with pytest.raises(md.InputError, match=next(iter(bad))):
        md.plot(written(2), **bad)


def test_a_solution_prints_with_its_verdict():
    solution = solve(md.problems.bounded_1d(), "fdm", points=33)
    assert "fdm: 1-d state, 1-d action, no horizon" in repr(solution)
    assert "Not checked" in str(solution)
    solution.verdict = md.evaluation.check(solution)
    assert str(solution).endswith(solution.verdict.reason)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("progress", [True, False])
@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
@pytest.mark.slow
def test_the_progress_bar_shows_where_someone_watches(place, progress, monkeypatch):
    stream = Terminal() if place == "terminal" else io.StringIO()
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        shell = SimpleNamespace(kernel=object())
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    solve(make_problem(), iterations=3, batch_size=50, width=4, progress=progress)
    assert "3/3" in stream.getvalue() if progress and place != "pipe" else not stream.getvalue()


def test_a_histogram_resolves_the_bulk_and_says_what_it_leaves_out():
    x = np.append(norm.ppf(np.linspace(0, 1, 972)[1:-1]), np.linspace(100, 101, 30))[:, None]
    law = Distribution(x, np.full(1000, 1e-3), 1.0, make_problem())
    (picture,) = md.plot(law, axes=[0])["distribution"].axes
    density, edges, _ = picture.patches[0].get_data()
    middles = (edges[1:] + edges[:-1]) / 2
    np.testing.assert_allclose(density, 0.97 * norm.pdf(middles), atol=0.005)
    assert picture.get_legend().get_title().get_text() == "3% lies further out"


def test_an_action_has_one_colour_scale_and_hidden_actions_are_counted():
    problem = make_problem(
        actions=md.actions.Ball(6, 1.0), drift=lambda t, x, a: a[:, :2] + t[:, None] * a[:, 2:4]
    )
    figures = md.plot(solve(problem, "fdm", points=9, steps=4))
    meshes = [box.collections[0] for box in figures["policy"].axes if box.get_title()]
    limits = [mesh.get_clim() for mesh in meshes]
    assert len(limits) == 8 and limits[0::2] == limits[1::2] and limits[0] != limits[4]
    assert {figures[name].get_suptitle() for name in ("policy", "paths")} == {"4 of the 6 actions"}


def test_a_point_mass_is_drawn_as_a_probability_beside_the_density():
    x = np.append(np.linspace(0.001, 1, 700), np.zeros(300))[:, None]
    law = Distribution(x, np.full(1000, 1e-3), 1.0, make_problem())
    density, probability = md.plot(law, axes=[0])["distribution"].axes
    assert np.median(density.patches[0].get_data()[0]) == pytest.approx(0.7, rel=0.05)
    assert probability.containers[0].markerline.get_xydata()[0] == pytest.approx([0, 0.3])
