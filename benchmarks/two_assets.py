"""The two-asset household of the examples, against a plain upwind script."""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import spsolve

import mdtorch as md
from benchmarks.harness import timed, unchecked

DISCOUNT, SWITCHING, KINK = 0.06, 1 / 3, 0.03
INCOMES = np.array([0.8, 1.3])
STEP = 100.0  # In a pseudo-time.


def points(n=1000):
    """States within the example's start."""
    rng = np.random.default_rng(0)
    return np.column_stack([rng.uniform([-1.5, 2], [6, 40], (n, 2)), rng.choice(INCOMES, n)])


def true_value(x, cells):
    """Richardson's extrapolation from the script, on a grid of so many cells and on half of it."""
    return 2 * script(cells)(x) - script(cells // 2)(x)


def race():
    from examples.two_assets import household

    x = points()
    truth = true_value(x, 336)
    unchecked(md.problems.disc(), "fdm", points=9, steps=4)  # Imports are nobody's solving time.

    def row(name, value, seconds):
        error = np.linalg.norm(value - truth) / np.linalg.norm(truth)
        return {"by": name, "seconds": seconds, "value": error}

    for cells in 42, 84, 168:
        value, seconds = timed(script, cells)
        yield row(f"script, {cells} cells a side", value(x), seconds)
    for settings in {"points": 49}, {}:
        solution, seconds = timed(unchecked, household, "fdm", **settings)
        yield row(f"fdm, {settings or 'default'}", solution.value(0, x), seconds)


def script(cells):
    """V by the implicit upwind scheme, with consumption and deposits upwinded apart."""
    liquid = np.linspace(-2, 40, cells + 1)
    illiquid = np.linspace(0, 70, cells + 1)
    z, a, b = np.meshgrid(INCOMES, illiquid, liquid, indexing="ij")
    db, da = liquid[1] - liquid[0], illiquid[1]
    cash = 3.6 * z + np.where(b > 0, 0.03, 0.12) * b
    growth = 0.4 * z + 0.05 * (1 - (a / 93.1) ** 9) * a
    switching = kron(SWITCHING * np.array([[-1, 1], [1, -1]]), eye_array(b[0].size))

    v = -1 / (cash + 0.05 * a) / DISCOUNT
    for _ in range(60):
        b_ahead, b_behind = _slopes(v, db, axis=2)
        a_ahead, a_behind = _slopes(v, da, axis=1)
        saved = (cash - b_ahead**-0.5).clip(0) * (b < 40)
        drawn = (b_behind**-0.5 - cash).clip(0) * (b > -2) * (saved == 0)
        withdrawn = (1 - KINK - a_behind / b_ahead).clip(0) * a / 2 * (b < 40)
        withdrawn[:, -1] = np.maximum(withdrawn, growth)[:, -1]
        paid_in = (a_ahead / b_behind - 1 - KINK).clip(0) * a / 2 * (b > -2) * (withdrawn == 0)

        deposit = paid_in - withdrawn
        proceeds = -deposit - KINK * abs(deposit) - deposit**2 / a.clip(1e-5)
        rising = (saved + proceeds.clip(0)) * (b < 40)
        moves = _generator(rising / db, (drawn - proceeds.clip(max=0)) / db, stride=1)
        net = (growth + deposit) / da
        moves += _generator(net.clip(0) * (a < 70), -net.clip(max=0), stride=cells + 1)
        matrix = (DISCOUNT + 1 / STEP) * eye_array(v.size) - moves - switching
        right = v / STEP - 1 / (cash - saved + drawn)
        v, before = spsolve(matrix.tocsc(), right.ravel()).reshape(v.shape), v
        if abs(v - before).max() < 1e-5:
            break
    return RegularGridInterpolator((liquid, illiquid, INCOMES), v.T)


def _slopes(v, spacing, axis):
    """The forward and the backward differences. At an end, each repeats the other."""
    slopes = (np.diff(v, axis=axis) / spacing).clip(1e-9)
    ends = [[(0, 0)] * axis + [end] + [(0, 0)] * (2 - axis) for end in ((0, 1), (1, 0))]
    return (np.pad(slopes, end, mode="edge") for end in ends)


def _generator(up, down, stride):
    up, down = up.ravel(), down.ravel()
    return diags_array([down[stride:], -up - down, up[:-stride]], offsets=[-stride, 0, stride])
