"""The derivatives of V in a problem's parameters, with their standard errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mdtorch.equation import Equation
from mdtorch.equation.work import mirror_step_work
from mdtorch.errors import InputError
from mdtorch.evaluation.defect import Defect
from mdtorch.evaluation.sensitivity.envelope import Envelope
from mdtorch.evaluation.sensitivity.variations import STEP, Make, variations
from mdtorch.problem.start import check_states
from mdtorch.simulation import path_length
from mdtorch.solution import Solution, require_solution
from mdtorch.support import checks, seeded, with_autograd
from mdtorch.support.terminal import status, watched_stream

FEWEST_STEPS = 12
REFINING = 4  # The factor between the steps of one walk and of the next.
MOST_STEPS = 200  # Of a walk that is refined.
NEGLIGIBLE = 1e-3  # A correction to the elasticity of V that does not matter.
SMALL = 0.03  # A correction for the steps' length, over the derivative, that leaves little bias.
STANDARD_ERRORS = 2.0
# From all the states together, by solver, so that they take less time than its usual solve.
PATHS = {"fdm": 2**14, "galerkin": 2**15}
CHEAP = 4  # With more dimensions than this, or more work in a mirror step, there are fewer.
SEARCH_WORK = 8  # That of a step which searches for the size of an impulse or a push.
FEWEST_PATHS = 128  # From each state.
BATCH = 2**13  # Pairs of paths.


class Sensitivities(dict[str, np.ndarray]):
    """∂V/∂θ by the parameter's name. `errors` has the standard error of each."""

    errors: dict[str, np.ndarray]


@with_autograd
@torch.no_grad()
def sensitivities(
    solution: Solution,
    make: Make,
    parameters: Mapping[str, float],
    x: Any = None,
    t: float = 0.0,
    *,
    paths: int | None = None,
    seed: int = 0,
) -> Sensitivities:
    """∂V/∂θ at some states for each parameter θ, from simulated paths and no further solve.

    Under a long-run average it is the derivative of that average.

    Args:
        make, parameters: `make(**parameters)` has to be the problem that was solved.
        x: a state (d,) or states (k, d), for results of shape () or (k,). The default is the
            states of the start or, if those are drawn, the mean over them. They are held, so a
            parameter of the start has no effect.
        t: the time.
        paths: their number from each state. By default all the states share some thousands.
    """
    problem = require_solution(solution).equation.problem
    if solution.hold:
        raise InputError("solution: a learner's V has no equation to vary. Use galerkin or fdm")
    t = checks.number("t", t, at_least=0, at_most=problem.horizon) * (not problem.stationary)
    varied = variations(solution, make, parameters)
    states, shape = _states(solution, x, t)
    count = 1 if states is None else len(states)
    if paths is None:
        paths = max(round(PATHS[solution.kind] / _work(solution.equation) / count), FEWEST_PATHS)
    pairs = checks.integer("paths", paths, at_least=FEWEST_PATHS) // 2

    seed = checks.integer("seed", seed, at_least=0)
    with seeded(seed), status("finding the sensitivities", watched_stream()):
        starts = problem.sample_start(pairs) if states is None else states.repeat(pairs, 1)
        envelope = Envelope(solution, list(varied.values()))
        samples = _samples(envelope, t, starts.to(solution.precision), count)
    spreads, means = torch.std_mean(problem.signed(samples), 1)

    found = Sensitivities()
    found.errors = {}
    for (name, (equation, step)), mean, spread in zip(varied.items(), means, spreads, strict=True):
        of_the_baseline = (equation.problem.baseline(t) - problem.baseline(t)) / step
        found[name] = (mean + of_the_baseline).numpy().reshape(shape)
        found.errors[name] = (spread / pairs**0.5).numpy().reshape(shape)
    return found


def _work(equation: Equation) -> float:
    """That of a path, where 1 is a cheap one's."""
    of_a_step = max(equation.problem.domain.dim, mirror_step_work(equation), CHEAP) / CHEAP
    return of_a_step * (SEARCH_WORK if equation.options.move_the_state else 1)


def _states(solution: Solution, x: Any, t: float) -> tuple[Tensor | None, tuple[int, ...]]:
    """The states (k, d), or None for the mean over a start that is drawn; and a result's shape."""
    problem = solution.equation.problem
    if x is None:
        start = problem.start
        return (start, (len(start),)) if isinstance(start, Tensor) else (None, ())
    shape = solution.value(t, x).shape  # A query warns of a state that is beyond its reach.
    return check_states("x", x, problem.domain), tuple(shape)


def _samples(envelope: Envelope, t: float, starts: Tensor, count: int) -> Tensor:
    """Some (parameters, pairs, count), from `starts` that repeat so many states.

    They are extrapolated to steps of no length, from two walks. Those are refined for as long as
    that correction is large. Paths that move at once do so late, by the root of a step, so their
    error falls more slowly.
    """
    fall = REFINING**0.5 if envelope.equation.options.move_the_state else REFINING
    longer = envelope.length / path_length(envelope.equation)
    least = min(round(FEWEST_STEPS * Defect(envelope.solution).refinement * longer), MOST_STEPS)
    size = envelope.solution.height_at(torch.full_like(starts[:, 0], t), starts).abs().mean()
    negligible = (
        size * NEGLIGIBLE * STEP / torch.tensor([abs(one.step) for one in envelope.variations])
    )

    def walked(steps: int) -> Tensor:
        batches = [
            envelope.samples(torch.full_like(x[:, 0], t), x, steps) for x in starts.split(BATCH)
        ]
        return torch.cat(batches, 1).view(len(envelope.variations), -1, count)

    steps, fine = least, walked(least)
    while True:
        steps *= REFINING
        coarse, fine = fine, walked(steps)
        corrections = (fine - coarse) / (fall - 1)
        if steps > MOST_STEPS or _are_small(corrections, fine, negligible):
            return fine + corrections


def _are_small(corrections: Tensor, samples: Tensor, negligible: Tensor) -> bool:
    """Whether each parameter's correction is a small share of its derivative, or mere noise."""
    spread, mean = torch.std_mean(corrections, 1)
    noise = STANDARD_ERRORS * spread.norm(dim=1) / corrections.shape[1] ** 0.5
    allowed = SMALL * samples.mean(1).norm(dim=1) + noise + negligible
    return bool((mean.norm(dim=1) <= allowed).all())
