"""Coupled nonlinear problems: the errors at the start, and a race against other controllers."""

import tempfile
import time
import warnings

import numpy as np
import torch
from scipy.integrate import solve_ivp

import mdtorch as md
from benchmarks.coupled.models import HOVER, MODELS
from benchmarks.coupled.truth import path_integral, played
from benchmarks.harness import seconds, timed

STARTS = 32
RACE_STARTS = 16
RACE_STEPS = 100  # Each controller's action is held for one part in so many of the horizon.
RESTING_ACTIONS = {"drone": [HOVER, HOVER], "car": [0.0, 0.0]}


def solved(model, **settings):
    """The solution and its seconds."""
    with warnings.catch_warnings(category=md.AccuracyWarning, action="ignore"):
        return timed(md.solve, model.problem(), **settings)


def measure(name, **settings):
    from benchmarks.coupled.shooting import least_costs

    model = MODELS[name]()
    solution, spent = solved(model, **settings)
    row = {"case": name, "seconds": round(spent)}
    starts = model.starts(STARTS)
    if model.noise:
        true = np.array([path_integral(model, start) for start in starts])
    else:
        true = least_costs(model, starts)
        row["regret"] = played(model, solution.action, starts).sum() / true.sum() - 1
    error = np.linalg.norm(solution.value(0, starts) - true) / np.linalg.norm(true)
    return row | {"value": error, "claimed": solution.verdict.value, "ok": solution.verdict.ok}


def defaults():
    yield from map(measure, MODELS)


def race():
    for name in RESTING_ACTIONS:
        yield from race_on(name, solved(MODELS[name]())[0])


def race_on(name, solution):
    """Each controller's cost above the best open-loop one, and its time to act on one state."""
    from benchmarks.coupled.shooting import least_costs, predictive_controller

    model = MODELS[name]()
    starts = model.starts(RACE_STARTS)
    least = least_costs(model, starts).sum()
    controllers = {
        "mdtorch": solution.action,
        "MPC, 20 steps": predictive_controller(model, 20),
        "MPC, 60 steps": predictive_controller(model, 60),
        "saturated LQR": saturated_regulator(model, RESTING_ACTIONS[name]),
    }
    for label, act in controllers.items():
        times = []

        def policy(t, x, act=act, times=times):
            began = time.perf_counter()
            a = act(t, x[0].numpy())
            times.append(time.perf_counter() - began)
            return torch.as_tensor(a)[None]

        cost = sum(played(model, policy, x[None], RACE_STEPS, holds=True)[0] for x in starts)
        median, slowest = 1e3 * np.quantile(times, [0.5, 0.99])
        row = {"case": name, "controller": label, "excess cost": cost / least - 1}
        yield row | {"median ms": median, "99th percentile": slowest}


def latency():
    """One action of the drone, over one forward and backward pass of its network."""
    import onnxruntime

    solution, _ = solved(MODELS["drone"](), iterations=2, check=False)
    t, x = torch.zeros(1), torch.ones(1, 6)
    with tempfile.TemporaryDirectory() as folder:
        md.export(solution, f"{folder}/drone.onnx")
        session = onnxruntime.InferenceSession(f"{folder}/drone.onnx")
    tracked = x.clone().requires_grad_()
    calls = {
        "the pass": lambda: torch.autograd.grad(solution.model.value(t, tracked), tracked),
        "solution.action": lambda: solution.action(t, x),
        "onnxruntime": lambda: session.run(None, {"time": t.numpy(), "state": x.numpy()}),
    }
    times = {name: seconds(call, 1000) for name, call in calls.items()}
    for name, spent in times.items():
        yield {"by": name, "ms": 1e3 * spent, "over the pass": spent / times["the pass"]}


def saturated_regulator(model, rest):
    """The regulator of the model's linearisation at the origin, with its action cut to the box."""
    from benchmarks.coupled.shooting import linearised

    dim = len(model.low)
    a, b, q, r, final = linearised(model, np.zeros(dim), rest)
    gain = np.linalg.solve(r, b.T)

    def riccati(_, flat):
        p = flat.reshape(dim, dim)
        return (a.T @ p + p @ a - p @ b @ gain @ p + q).ravel()

    table = solve_ivp(riccati, (0, model.horizon), final.ravel(), dense_output=True, rtol=1e-8).sol
    low, high = (end.numpy() for end in model.actions.bounding_box())

    def act(t, x):
        return np.clip(rest - gain @ table(model.horizon - t).reshape(dim, dim) @ x, low, high)

    return act
