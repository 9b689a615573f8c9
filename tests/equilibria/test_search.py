"""The search and its verdict, on conditions whose means are formulas and need no solve."""

from types import SimpleNamespace

import numpy as np
import pytest
from crowd_models import drifters, followers

from mdtorch.equilibria import search
from mdtorch.equilibria.trials import FULL, System, Trial, Trials
from mdtorch.solution import Verdict
from mdtorch.training import Context, Monitor

FINE = Verdict(True, 1e-5, 1e-5, "Fine.")
TIMES = np.linspace(0, 1, 101)


class Formula(Trials):
    """Its means are `mean(t, p)`, off by `bias` over the effort, with `noise` in 16 groups."""

    def __init__(self, mean, guess, direct=0.0, bias=0.0, noise=0.0, verdict=FINE, **context):
        system = drifters() if callable(guess) else followers(len(guess))
        super().__init__(System(**system | {"guess": guess}), "fdm", {}, Context(**context))
        self.mean, self.direct, self.bias, self.noise = mean, direct, bias, noise
        self.verdict, self.count = verdict, 0

    def made(self, unknowns, point, effort):
        self.count += 1
        means = self.mean(unknowns.times, unknowns.basis @ point)[None] + self.bias / effort
        if self.noise:
            draws = np.random.default_rng(int(4 * effort)).standard_normal((16, 1, 1))
            means = means + 4 * self.noise * draws / effort**0.5
        direct = self.direct * np.eye(point.shape[1])[None].repeat(means.shape[1], 0)
        spread = np.sqrt(np.square(means).mean(0) + 0.01)
        solution = SimpleNamespace(verdict=self.verdict)
        return Trial(point, effort, means, spread, direct, solution=solution)


def found(*arguments, accuracy=1e-2, **options):
    return search.find(Formula(*arguments, **options), accuracy)


def ones(t):
    return t.new_ones(len(t), 1)


def integral(t, p):
    return np.vstack([0 * p[:1], np.cumsum(np.diff(t)[:, None] * (p[1:] + p[:-1]) / 2, 0)])


def below_one(t, p):
    if p[0, 0] >= 1:
        raise ValueError("saving has no end")
    return 0.02 / (1 - p) - 1


@pytest.mark.parametrize(
    ("mean", "guess", "root"),
    [
        (lambda t, p: p**3 - 8, [0.5], [2]),
        (lambda t, p: p - 700, [1.0], [700]),
        (lambda t, p: np.tanh(5 * (p - 1)), [1.5], [1]),
        (lambda t, p: 1e-6 * (p + 3e-4), [0.0], [-3e-4]),
        (lambda t, p: np.clip(p - 1, -0.2, 0.2), [1.3], [1]),
        (below_one, [0.6], [0.98]),
        (lambda t, p: p - 1, [1e-6], [1]),
    ],
)
def test_it_finds_a_root_with_no_damping_from_its_user(mean, guess, root):
    result = found(mean, guess)
    assert result.unknowns == pytest.approx(root, rel=2e-3)
    assert result.verdict.ok


def test_unknowns_of_very_different_sizes():
    def mean(t, p):
        rate, stock = p.T
        return np.c_[rate * stock - 20, 1e-4 * (stock - 4e5 * rate**2 - 840)]

    assert found(mean, [0.03, 700]).unknowns == pytest.approx([0.02, 1000], rel=2e-3)


def test_a_root_at_zero_is_judged_by_the_size_of_the_guess():
    result = found(lambda t, p: np.sinh(p), [0.7], bias=1e-5)
    assert abs(result.unknowns[0]) < 1e-3
    assert result.verdict.ok


def test_a_refused_trial_is_a_step_back():
    assert any(np.isnan(row["miss"]) for row in found(below_one, [0.6]).history)


def test_a_refused_guess_is_an_error():
    with pytest.raises(ValueError, match="saving has no end"):
        found(below_one, [1.5])


@pytest.mark.parametrize(
    ("mean", "cause", "words"),
    [
        (lambda t, p: p**2 + 1, "no sign change", "column 0 was positive in all"),
        (lambda t, p: 0 * p - 1, "no sign change", "column 0 was negative in all"),
        (lambda t, p: np.sign(p - 0.3) + 0.1 * p, "cycle", "changes its sign"),
        (lambda t, p: 0 * below_one(t, p) + p - 2, "refused", "ValueError: saving has no end"),
    ],
)
def test_a_search_that_fails_says_how(mean, cause, words):
    result = found(mean, [0.6])
    assert (result.verdict.ok, result.verdict.cause) == (False, cause)
    assert words in result.verdict.reason
    assert result.history[-1]["effort"] == FULL


def total(p):
    return p.sum(1, keepdims=True) - 3


@pytest.mark.parametrize(
    ("mean", "guess"),
    [
        (lambda t, p: np.c_[total(p), total(p) + 1e-4 * (p[:, 1:] - 2.5)], [1.0, 1.0]),
        (lambda t, p: np.c_[total(p), total(p) - 0.02], [1.0, 1.0]),
        (lambda t, p: np.c_[total(p), total(p)], [1.0, 1.0]),
        (lambda t, p: np.c_[p[:, :1] - 1, 2 * p[:, :1] - 2], [0.5, 77.0]),
        (lambda t, p: 0 * p, [1.0]),
    ],
)
def test_unknowns_that_the_condition_does_not_determine(mean, guess):
    verdict = found(mean, guess).verdict
    assert (verdict.ok, verdict.cause) == (False, "not determined")


@pytest.mark.parametrize(
    ("mean", "guess"),
    [
        (lambda t, p: p**2 + 0.09, 20.0),
        (lambda t, p: 1 / (1 + np.exp(3 * p.clip(max=99))) + 0.002, 0.3),
        (lambda t, p: np.exp(-(p**2)), 0.5),
    ],
)
def test_a_mean_that_becomes_small_but_never_0(mean, guess):
    assert not found(mean, [guess]).verdict.ok


@pytest.mark.parametrize(("slope", "ok"), [(1.0, True), (0.01, False)])
def test_a_solvers_error_counts_in_units_of_the_unknowns(slope, ok):
    result = found(lambda t, p: slope * (p - 1), [2.0], bias=1e-3)
    assert result.verdict.errors[0] == pytest.approx(abs(result.unknowns[0] - 1), rel=0.1)
    assert (result.verdict.ok, result.verdict.cause) == (ok, "" if ok else "resolution")


@pytest.mark.parametrize(("slope", "ok"), [(1.0, True), (0.01, False)])
def test_so_does_sampling_noise(slope, ok):
    verdict = found(lambda t, p: slope * (p - 1), [2.0], noise=1e-3).verdict
    assert verdict.noise[0] == pytest.approx(1e-3 / slope, rel=0.4)
    assert verdict.errors[0] >= 2 * verdict.noise[0]
    assert verdict.ok == ok


def test_noise_that_just_hides_the_answer_gets_more_paths():
    result = found(lambda t, p: p - 1, [2.0], noise=6e-3)
    assert result.history[-1]["effort"] > FULL


def test_right_unknowns_do_not_pass_a_poor_solution():
    poor = Verdict(False, 0.2, 0.1, "Far off.", "fit")
    verdict = found(lambda t, p: p - 1, [2.0], verdict=poor).verdict
    assert (verdict.ok, verdict.cause, verdict.value) == (False, "fit", 0.2)
    assert verdict.reason.startswith("Not ok") and "Far off." in verdict.reason


def test_a_path_with_a_feedback_that_plain_iteration_cannot_bear():
    def mean(t, p):
        return 2 - 8 * integral(t, p) - p

    result = found(mean, ones, direct=-1.0)
    assert result.unknowns(TIMES)[:, 0] == pytest.approx(2 * np.exp(-8 * TIMES), abs=5e-3)
    assert result.verdict.ok
    assert len(result.history) < 25


def test_a_path_that_the_condition_sees_only_through_its_integral():
    result = found(lambda t, p: integral(t, p) - np.sin(3 * t)[:, None], ones)
    t = TIMES[:-1]  # An integral says nothing of the last instant.
    assert result.unknowns(t)[:, 0] == pytest.approx(3 * np.cos(3 * t), abs=0.03)
    assert result.verdict.ok


def test_a_path_gets_the_pieces_that_it_needs():
    result = found(lambda t, p: 2 + np.sin(40 * t)[:, None] - p, ones, direct=-1.0)
    assert result.unknowns(TIMES)[:, 0] == pytest.approx(2 + np.sin(40 * TIMES), abs=0.02)
    assert result.verdict.ok


def test_a_path_that_no_spline_can_follow_is_not_ok():
    verdict = found(lambda t, p: np.sign(np.sin(60 * t))[:, None] - p, ones, direct=-1.0).verdict
    assert (verdict.ok, verdict.cause) == (False, "rough path")


def test_a_search_resumes_from_any_checkpoint_without_repeating_its_trials():
    checkpoints = []

    class Keeper(Monitor):
        def report(self, step, total, metrics, snapshot):
            checkpoints.append(snapshot())

    whole = found(below_one, [0.6], monitor=Keeper())
    for done, checkpoint in enumerate(checkpoints, 1):
        trials = Formula(below_one, [0.6], checkpoint=checkpoint)
        again = search.find(trials, 1e-2)
        assert again.unknowns == whole.unknowns
        assert again.verdict == whole.verdict
        assert trials.count <= len(checkpoints) - done + 1
