"""When a run ends, given its losses."""

from mdtorch.training.schedule import ANNEALING, WINDOW, Schedule

WHOLE = Schedule(range(120))


def losses(rate, floor, count=120):
    return [{"critic_loss": rate**k + floor} for k in range(count)]


def length(schedule, history):
    return next(k for k in range(121) if schedule.is_over(history[:k]))


def test_a_small_loss_that_has_stalled_is_annealed_and_ends():
    (stalling,), history = WHOLE.shortcuts([], accuracy=None, warm_up=15), losses(0.5, 5e-5)
    assert length(stalling, history) == 40 + ANNEALING
    progress = [stalling.progress(history[:k]) for k in range(53)]
    assert progress == sorted(progress) and progress[24] == 0.2


def test_a_loss_that_is_large_or_still_falls_gets_the_whole_run():
    (stalling,) = WHOLE.shortcuts([], accuracy=None, warm_up=15)
    assert length(stalling, losses(0.5, 1e-3)) == length(stalling, losses(0.91, 0.0)) == 120


def test_a_tiny_loss_is_annealed_as_soon_as_the_warm_up_is_over():
    (stalling,) = WHOLE.shortcuts([], accuracy=None, warm_up=15)
    assert length(stalling, losses(0.1, 1e-6)) == 15 + WINDOW + ANNEALING


def test_the_warm_up_does_not_count_towards_an_accuracy():
    first, *_ = WHOLE.shortcuts([], accuracy=1e-3, warm_up=15)
    assert length(first, losses(0.1, 0.0)) == 20


def test_a_run_that_resumes_skips_the_ends_that_it_has_passed():
    ends = WHOLE.shortcuts(losses(0.1, 1e-6, count=30), accuracy=1e-3, warm_up=15)
    assert [end.tolerance for end in ends] == [0.0]
