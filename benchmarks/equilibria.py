"""Equilibria with known unknowns, and the Greeks of an American put."""

import math
import runpy
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import expm

import mdtorch as md
from benchmarks.harness import timed

VEGA, RHO = 10.936, -10.333


def bonds():
    """Huggett's interest rate. The true one is that of an upwind scheme on 20,001 nodes."""

    def model(p):
        wealth = md.domains.Box(-0.15, math.inf, boundary="constrain")
        return md.Problem(
            domain=md.domains.Product(wealth, md.domains.Discrete([0.1, 0.2])),
            actions=md.actions.Box(0, math.inf),
            horizon=math.inf,
            discount=0.05,
            drift=lambda t, x, c: torch.cat([x[:, 1:] + p * x[:, :1] - c, 0 * c], 1),
            jumps=[md.Switching(axis=1, rates=[[0, 0.6], [0.5, 0]])],
            running_reward=lambda t, x, c: -1 / c,
            start=[[-0.15, 0.1], [1.0, 0.2]],
        )

    return (model, lambda t, x, c, p: x[:, :1], [0.035]), np.array([0.023455])


def crowd(turn, pull, impact, effort, urgency, final, noise, low, high, horizon):
    """A linear-quadratic crowd, whose members pay 2 x · (pull m + impact ā).

    Here m and ā are its mean state and its mean action. The unknown is ā if it has an impact, and
    otherwise m. With the mean costate y, they solve a linear system whose ends are tied.
    """
    dim = len(turn)
    one = np.eye(dim)
    price = torch.tensor(impact * one if impact else pull)

    def model(p):
        def running_cost(t, x, a):
            return (effort * a**2 + urgency * x**2 + 2 * x * (p(t) @ price.T.to(x))).sum(1)

        return md.Problem(
            domain=md.domains.Space(dim),
            actions=md.actions.Space(dim),
            horizon=horizon,
            drift=lambda t, x, a: x @ torch.tensor(turn).T.to(x) + a,
            diffusion=noise,
            running_cost=running_cost,
            terminal_cost=lambda x: final * (x**2).sum(1),
            start=lambda n: low + (high - low) * torch.rand(n, dim),
        )

    flow = np.block(
        [[turn, -one / effort], [-urgency * one - pull, impact / effort * one - turn.T]]
    )
    tie = np.hstack([-final * one, one]) @ expm(horizon * flow)  # It gives y − final · m at T.
    mean = np.full(dim, (low + high) / 2)
    first = np.append(mean, np.linalg.solve(tie[:, dim:], -tie[:, :dim] @ mean))

    def true(times):
        means, costates = np.split(np.stack([expm(t * flow) @ first for t in times]), 2, axis=1)
        return -costates / effort if impact else means

    def condition(t, x, a, p):
        return (a if impact else x) - p(t)

    return (model, condition, lambda t: t.new_zeros(len(t), dim)), true


def stampede():
    """Traders without noise, whose mean rate of selling moves the price strongly."""
    nothing = np.zeros((1, 1))
    return crowd(nothing, nothing, -0.8, 0.2, 0.1, 2.5, 0.0, 5.0, 15.0, 3.0)


def herd(dim=10):
    turn, pull = np.random.default_rng(7).standard_normal((2, dim, dim)) / dim**0.5
    return crowd(turn, pull - np.eye(dim) / 2, 0.0, 1.0, 1.0, 1.0, 0.4, 0.0, 2.0, 1.0)


def defaults():
    both = "fdm", "galerkin"
    for case, solvers in [(bonds, both), (stampede, both), (herd, ["galerkin"])]:
        for solver in solvers:
            system, true = case()
            found, seconds = timed(md.equilibrium, *system, solver)
            unknowns = found.unknowns
            if callable(true):
                times = np.linspace(0, found.solution.problem.horizon, 101)
                unknowns, true = unknowns(times), true(times)
            yield {
                "case": case.__name__,
                "solver": solver,
                "trials": len(found.history),
                "seconds": round(seconds, 1),
                "unknowns": float(np.linalg.norm(unknowns - true) / np.linalg.norm(true)),
                "claimed": found.verdict.unknowns,
                "ok": found.verdict.ok,
            }
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "aiyagari.py"))
    steady, seconds = timed(example["steady_state"])
    yield _untested("Aiyagari's steady state", steady, seconds)
    yield _untested("its transition", *timed(example["slump"], steady))


def _untested(name, found, seconds):
    return {
        "case": name,
        "solver": found.solution.kind,
        "trials": len(found.history),
        "seconds": round(seconds, 1),
        "claimed": found.verdict.unknowns,
        "ok": found.verdict.ok,
    }


def put(sigma, rate):
    return md.Problem(
        domain=md.domains.Box(0, math.inf),
        horizon=1.0,
        discount=rate,
        drift=lambda t, x: rate * x,
        diffusion=lambda t, x: sigma * x,
        stop_reward=lambda t, x: (40 - x[:, 0]).relu(),
        start=[36.0],
    )


def greeks():
    given = {"sigma": 0.2, "rate": 0.06}
    for solver in ("fdm", "galerkin"):
        solution, solving = timed(md.solve, put(**given), solver)
        found, seconds = timed(md.sensitivities, solution, put, given, [36.0])
        yield {
            "solver": solver,
            "solve seconds": round(solving, 1),
            "seconds": round(seconds, 1),
            "vega": float(found["sigma"] / VEGA - 1),
            "rho": float(found["rate"] / RHO - 1),
            "standard error": float(found.errors["sigma"] / VEGA),
        }
