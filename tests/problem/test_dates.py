"""Dates as their user writes them, and a stage between two as a problem of its own."""

import math

import numpy as np
import pytest
import torch
from helpers import solve

import mdtorch as md
from mdtorch.problem import fingerprint
from mdtorch.problem.stage import Stage


def bermudan(**changes):
    arguments = {
        "domain": md.domains.Space(1),
        "horizon": 1.0,
        "diffusion": 0.5,
        "stop_cost": lambda t, x: x[:, 0].sin(),
        "stop_times": [0.25, 0.5, 1.0],
        "start": [0.0],
    }
    return md.Problem(**arguments | changes)


@pytest.mark.parametrize(
    "dates",
    [
        [1.0, 0.25, 0.5],
        (0.5, 0.25, 1, 0.5),
        {0.25, 0.5, 1},
        np.array([0.25, 0.5, 1], "f4"),
        torch.tensor([0.5, 1.0, 0.25]),
        [0.25, 0.1 + 0.2 + 0.2, sum([0.1] * 10), 1 + 1e-12],
    ],
)
def test_dates_come_in_any_order_and_container(dates):
    assert bermudan(stop_times=dates).calendar.dates.tolist() == pytest.approx([0.25, 0.5, 1])


def test_a_range_a_lone_date_and_no_dates():
    assert bermudan(horizon=3, stop_times=range(3)).calendar.ends.tolist() == [0, 1, 2, 3]
    assert bermudan(stop_times=0.5).calendar.dates.tolist() == [0.5]
    european = bermudan(stop_times=[])
    assert not (european.calendar or european.has_decisions)


def shift(t, x):
    return x + 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"stop_times": [0.5, 1.5]},
            r"stop_times: expected dates from 0 to the horizon, 1; got 1.5",
        ),
        ({"stop_times": [1 / 3, 0.33333]}, "0.33333 and 0.333333333 are too near to tell apart"),
        ({"stop_times": [-0.1]}, "expected dates from 0"),
        ({"stop_times": [math.nan]}, "stop_times: expected finite numbers"),
        ({"stop_times": ["June"]}, "stop_times: expected dates as numbers"),
        ({"stop_times": [[0.5, 1.0]]}, r"stop_times: expected .* shape"),
        ({"horizon": math.inf, "discount": 0.1}, "stop_times: dates need a finite horizon"),
        ({"stop_cost": None, "terminal_cost": 1.0}, "stop_times: there is no stop_cost"),
        ({"jumps": [md.Jump(1.0, shift, at=[0.5])]}, r"jumps\[0\]: it has both a rate and dates"),
        ({"jumps": [md.Jump(to=shift)]}, r"jumps\[0\]: expected a `rate`.* or its dates"),
        ({"jumps": [md.Jump(at=[0.5])]}, r"jumps\[0\]: it does nothing"),
        ({"jumps": [md.Jump(at=[2], to=shift)]}, r"jumps\[0\].at: expected dates from 0"),
        ({"interventions": [md.Impulse(shift, at=[2])]}, r"interventions\[0\].at: expected dates"),
        (
            {"actions": md.actions.Box(0, 1), "jumps": [md.Jump(at=[1], to=lambda t, x, a: x + a)]},
            r"jumps\[0\].to\(t, x\)",
        ),
    ],
)
def test_bad_dates_are_refused(changes, message):
    with pytest.raises(md.InputError, match=message):
        bermudan(**changes)


def test_a_bill_that_a_constraint_would_cancel_is_refused():
    problem = md.Problem(
        domain=md.domains.Box(0, 5, boundary="constrain"),
        horizon=1.0,
        drift=lambda t, x: 1 - x / 5,
        terminal_reward=lambda x: x[:, 0],
        jumps=[md.Jump(at=[0.5], to=lambda t, x: x - 2)],
    )
    with pytest.raises(md.InputError, match=r"jumps\[0\].* may cross a constraining side"):
        solve(problem, "fdm")


@pytest.mark.parametrize("solver", ["td", "tabular"])
def test_the_learners_refuse_dates_by_name(solver):
    with pytest.raises(md.InputError, match=f"stop_times, at: {solver} cannot take dates"):
        md.solve(bermudan(), solver)


def test_the_functions_of_an_event_are_called_on_its_dates_alone():
    coupons = {1: 3.0, 2: 5.0}

    def coupon(t, x):
        return x.new_tensor([coupons[date] for date in t.tolist()])

    problem = md.Problem(
        domain=md.domains.Box(-1, 1, boundary="reflect"),
        horizon=2,
        diffusion=0.1,
        jumps=[md.Jump(at=list(coupons), reward=coupon)],
    )
    solution = solve(problem, "fdm", points=17)
    assert solution.value([0, 1, 1.5, 2], [0.0]) == pytest.approx([8, 8, 5, 5])
    solution.save("bond")


@pytest.mark.parametrize(
    "changes",
    [
        {"stop_times": [0.25, 0.6, 1.0]},
        {"stop_times": None},
        {"jumps": [md.Jump(at=[0.4], to=shift)]},
        {"jumps": [md.Jump(at=[0.5], to=lambda t, x: x + 2)]},
        {"jumps": [md.Jump(2.0, shift)]},
    ],
)
def test_other_dates_make_another_problem(changes):
    dividend = {"jumps": [md.Jump(at=[0.5], to=shift)]}
    saved = fingerprint.fingerprint(bermudan(**dividend))
    assert not fingerprint.differences(bermudan(**dividend, stop_times=[1, 0.5, 0.25]), saved)
    assert fingerprint.differences(bermudan(**dividend | changes), saved)


@pytest.mark.parametrize("recursive", [False, True])
def test_every_function_of_a_stage_runs_on_its_clock(recursive):
    def running_cost(t, x, a, *value):
        return t * a[:, 0] ** 2 + sum(-0.1 * t * one for one in value)

    whole = md.Problem(
        domain=md.domains.Box(-3, 3),
        actions=md.actions.Box(-1, lambda t, x: 1 + t[:, None]),
        horizon=2.0,
        drift=lambda t, x, a: a * t[:, None],
        diffusion=lambda t, x: 1 + t[:, None] + 0 * x,
        discount=lambda t, x, a: 0.1 * t,
        running_cost=running_cost,
        recursive=recursive,
        exit_cost=lambda t, x: t,
        stop_cost=lambda t, x: 5 - t,
        tau=0.1,
        reference_policy=lambda t, x: 0.3 + 0.1 * t[:, None],
        jumps=[
            md.Jump(lambda t, x, a: t, lambda t, x, a: x * t[:, None], cost=lambda t, x, a: t),
            md.Jump(at=[0.5, 1.5], cost=1.0),
        ],
        interventions=[
            md.Impulse(lambda t, x: t[:, None] + 0 * x, cost=lambda t, x: 9 + t),
            md.Push([1.0], cost=lambda t, x: 1 + t),
        ],
    )
    stage = Stage(whole, 1, None, whole.terminal_cost)
    probes = fingerprint.probes_for(whole)
    probes = probes._replace(t=0.99 * probes.t / 2)
    own = fingerprint.answers(stage, probes)
    wholes = fingerprint.answers(whole, probes._replace(t=probes.t + 0.5))
    assert stage.horizon == 1
    if recursive:  # The fingerprint asks the user's own function, and the solvers ask this one.
        t, *rest = probes[:4]
        own["recursive"] = stage.recursive_cost(t, *rest)
    changed = [name for name in fingerprint.changed(own, wholes) if "jumps[1]" not in name]
    assert changed == ["horizon"]
