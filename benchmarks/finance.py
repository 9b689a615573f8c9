"""Races against tools that solve one kind of stopping problem. Run them with OMP_NUM_THREADS=1."""

from dataclasses import dataclass

import numpy as np
import torch

import mdtorch as md
from benchmarks.field import dates, stopping
from benchmarks.harness import timed, unchecked
from mdtorch.evaluation.points import relative


def quantlib():
    """The American put at t = 0, against the most precise scheme of QuantLib's own."""
    import QuantLib as ql

    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (0.05, 0.075))
    noise = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count)
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(spot := ql.SimpleQuote(100)), *curves, noise
    )
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(today, today + 365)
    )
    x = torch.linspace(70, 115, 46).double()

    def priced(engine):
        put.setPricingEngine(engine)
        return torch.tensor([(spot.setValue(price), put.NPV())[1] for price in x.tolist()]).double()

    fixed_point = ql.QdFpAmericanEngine
    truth = priced(fixed_point(process, fixed_point.highPrecisionScheme()))
    for name, engine in {
        "fixed point": fixed_point(process),
        "finite differences, 100 × 100": ql.FdBlackScholesVanillaEngine(process, 100, 100),
        "finite differences, 800 × 800": ql.FdBlackScholesVanillaEngine(process, 800, 800),
    }.items():
        found, seconds = timed(priced, engine)
        yield {
            "by": f"QuantLib, {name}",
            "seconds": seconds,
            "value": relative(found - truth, truth),
        }
    yield from _ours(stopping.american().problem, x[:, None], truth)


def swing():
    """The swing option at 21 prices with all three of its rights, against backward induction."""
    import QuantLib as ql

    # Under this count each month is a twelfth of a year.
    today, count = ql.Date(15, 1, 2020), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (0.02, 0.14))
    noise = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.4, count)
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(spot := ql.SimpleQuote(30)), *curves, noise
    )
    months = ql.SwingExercise([today + ql.Period(k, ql.Months) for k in range(1, 13)])
    option = ql.VanillaSwingOption(ql.PlainVanillaPayoff(ql.Option.Put, 30), months, 0, 3)
    case = dates.rights()
    x = torch.tensor([[price, 3.0] for price in range(20, 41)]).double()
    truth = case.value(0, x)

    def priced(engine):
        found = []
        for price in x[:, 0].tolist():
            spot.setValue(price)
            option.setPricingEngine(engine)  # This option does not notice a new price by itself.
            found.append(option.NPV())
        return torch.tensor(found, dtype=torch.float64)

    for steps, points in ((50, 100), (400, 800)):
        found, seconds = timed(priced, ql.FdSimpleBSSwingEngine(process, steps, points))
        yield {
            "by": f"QuantLib, finite differences, {steps} × {points}",
            "seconds": seconds,
            "value": relative(found - truth, truth),
        }
    yield from _ours(case.problem, x, truth)


def finhjb():
    """The firm that is liquidated. FinHJB is told where to look for the barrier, and V there."""
    case, x = stopping.firm(), torch.linspace(0.01, 0.3, 200).double()[:, None]
    truth = case.value(0 * x[:, 0], x)
    for run in ("first", "second"):  # the first compiles
        grid, seconds = timed(_searched, stopping.Firm())
        nodes, values = np.asarray(grid.s), np.asarray(grid.v)
        found = torch.tensor(np.interp(x[:, 0], nodes, values)) + (x[:, 0] - nodes[-1]).relu()
        yield {
            "by": f"FinHJB, {run} run",
            "seconds": seconds,
            "value": relative(found - truth, truth),
        }
    yield from _ours(case.problem, x, truth)


def _ours(problem, x, truth):
    unchecked(md.problems.disc(), iterations=1)  # imports are nobody's solving time
    for solver in ("fdm", "galerkin"):
        solution, seconds = timed(unchecked, problem, solver)
        yield {
            "by": solver,
            "seconds": seconds,
            "value": relative(solution.value(0, x) - truth, truth),
        }


def _searched(firm):
    import finhjb as peer

    @dataclass
    class Sides(peer.AbstractBoundary):
        @staticmethod
        def compute_v_right(s_max, p):
            return firm.at_payout(s_max)

    @dataclass
    class Investment(peer.AbstractPolicy):
        @staticmethod
        def initialize(grid, p):
            return {"i": 0 * grid.s + 0.1}

        @staticmethod
        @peer.explicit_policy(order=1)
        def best(grid):
            grid.policy["i"] = firm.investment(grid.s, grid.v, grid.dv)
            return grid

    @dataclass
    class Equation(peer.AbstractModel):
        @staticmethod
        def hjb_residual(v, dv, d2v, s, policy, jump, boundary, p):
            i = policy["i"]
            return firm.drift(s, i) * dv + firm.sigma**2 / 2 * d2v - firm.discount(i) * v

        @staticmethod
        def boundary_condition():
            return [peer.BoundaryConditionTarget("s_max", lambda grid: grid.d2v[-1], 0.1, 0.5)]

    sides = Sides(p=peer.AbstractParameter(), s_min=0.0, s_max=0.2, v_left=firm.scrap)
    solver = peer.Solver(boundary=sides, model=Equation(policy=Investment()), number=1000)
    return solver.boundary_search(method="bisection").grid
