"""Finds the states and the actions that matter in a problem that does not bound them."""

from collections.abc import Callable

import torch
from torch import Tensor

from mdtorch.control.hamiltonian import Hamiltonian
from mdtorch.control.mirror import minimise
from mdtorch.control.outlook import longest_time, look_ahead, terminal_slope
from mdtorch.control.paths import Policy, time_grid, typical_duration, walk
from mdtorch.control.visits import refinement
from mdtorch.errors import DivergedError, InputError
from mdtorch.problem import Problem
from mdtorch.problem.task import Window
from mdtorch.support.randomness import seeded, uniform

PATHS, STEPS = 512, 32
LEASH = 5.0  # how many windows wide a path may stray, since a poor policy may send it anywhere
ROUNDS = 8
TAIL = 0.002  # the share of the visits that a window leaves out on each side


@torch.no_grad()
@seeded(0)
def first_window(problem: Problem) -> Problem:
    """The problem around its start, as far as noise spreads and with the actions of its outlook."""
    (t, nearby), x = near_start(problem), problem.sample_start(PATHS)
    low, high = x.aminmax(dim=0)
    problem = _with_actions_for(problem, t, nearby, terminal_slope(problem, nearby))
    outlook = look_ahead(problem, t, nearby, longest_time(problem, typical_duration(problem)))
    problem = _with_actions_for(problem, t, nearby, outlook.slope + outlook.own_time * outlook.turn)

    noise = 3 * (problem.variances(t, x).mean(0) * outlook.own_time).sqrt()
    travel = problem.drift(t, x, problem.actions.sample(PATHS)).abs().mean(0) * outlook.own_time
    margin = torch.where(high - low + noise > 0, noise, travel)
    return problem.around(on_states(problem, low - margin, high + margin))


def settle(problem: Problem, draft: Callable[[Problem], Policy]) -> Problem:
    """The problem around its paths, under policies that `draft` finds for each window in turn."""
    for _ in range(ROUNDS):
        before, problem = problem, follow(problem, draft(problem))
        if _growth(before, problem) < 2 and _growth(problem, before) < 4:
            return problem
    raise DivergedError(
        "the paths blow up: under the best policy found they leave every window, the last of "
        f"which reaches {float(torch.cat(window_of(problem)[:2]).abs().max()):.3g}. Check the sign "
        "and the growth of the drift, allow stronger actions, shorten the horizon or add walls"
    )


def follow(problem: Problem, policy: Policy) -> Problem:
    """The problem around the paths of one policy."""
    t, x, actions, strays = visited(problem, policy)
    (low, high), starts = _range(torch.cat([x, strays.repeat(STEPS, 1)])), x[:PATHS]
    moved = on_states(problem, low.minimum(starts.amin(0)), high.maximum(starts.amax(0)))
    action_low, action_high = _range(actions.nan_to_num())
    if _outgrows(problem, action_low, action_high, 1e4):
        raise _no_minimum()
    return problem.around(moved._replace(action_low=action_low, action_high=action_high))


@torch.no_grad()
@seeded(0)
def visited(problem: Problem, policy: Policy) -> tuple[Tensor, ...]:
    """Times, states and actions on a policy's paths, and the states at which any left the leash."""
    starts, allowed, found = problem.sample_start(PATHS).float(), leash(problem), []
    grid = time_grid(problem, torch.zeros(1), STEPS * refinement(problem, policy, STEPS))
    for step in walk(problem, policy, starts, grid, allowed=allowed):
        kept = step.weight > torch.rand(len(step.x)) ** 3  # a few of those that hardly count
        after = problem.domain.clip(step.x + step.drift * step.dt[:, None] + step.shock)
        action, strays = problem.actions.action(step.choice.primal), after[kept & ~allowed(after)]
        found.append((step.t[kept], step.x[kept], action[kept], _within(problem, strays)))
    return tuple(map(torch.cat, zip(*found, strict=True)))


def near_start(problem: Problem, n: int = PATHS) -> tuple[Tensor, Tensor]:
    """Times, and states from the start on their way to anywhere in the window."""
    (centre, radii), x = frame(problem), problem.sample_start(n)
    moved = x.lerp(centre + radii * (2 * uniform(*x.shape) - 1), uniform(n, 1) / 2)
    return problem.sample_times(n), torch.where(problem.domain.contains(moved)[:, None], moved, x)


def leash(problem: Problem) -> Callable[[Tensor], Tensor]:
    """Whether states are near enough to the window for a draft to mean anything there."""
    centre, radii = frame(problem)
    return lambda x: ((x - centre.to(x)).abs() < LEASH * radii.to(x)).all(1)


def frame(problem: Problem) -> tuple[Tensor, Tensor]:
    """The centre and the half-widths of the window's states."""
    low, high, *_ = window_of(problem)
    return (low + high) / 2, (high - low) / 2


def window_of(problem: Problem) -> Window:
    centre, radii = problem.domain.centre, problem.domain.radii
    return problem.window or Window(centre - radii, centre + radii, *problem.actions.window())


def _with_actions_for(problem: Problem, t: Tensor, x: Tensor, slope: Tensor) -> Problem:
    """A mirror step goes at most a million radii, so a far minimum takes a few of them."""
    if problem.actions.bounded:
        return problem
    for _ in range(4):
        low, high = minimise(Hamiltonian.of(problem, t, x, slope), len(x)).primal.aminmax(dim=0)
        if _outgrows(problem, low, high, 1e9):
            break
        grows = _outgrows(problem, low, high, 100)
        problem = problem.around(window_of(problem)._replace(action_low=low, action_high=high))
        if not grows:
            return problem
    raise _no_minimum()


def _outgrows(problem: Problem, low: Tensor, high: Tensor, factor: float) -> bool:
    (least, most), radii = problem.actions.window(), problem.actions.radii
    return not problem.actions.bounded and not bool(
        ((least - low).maximum(high - most) < factor * radii).all()
    )


def _no_minimum() -> InputError:
    return InputError(
        "actions: the Hamiltonian has no minimum, for larger actions keep doing better. Bound "
        "them, or give them a cost that grows faster than their effect"
    )


def on_states(problem: Problem, low: Tensor, high: Tensor) -> Window:
    """A window on this box. An axis along which nothing moves keeps its width."""
    (least, most), radii = problem.domain.limits(), frame(problem)[1]
    margin = radii * (high - low <= 1e-6 * high.abs())
    return window_of(problem)._replace(
        low=(low - margin).maximum(least), high=(high + margin).minimum(most)
    )


def _within(problem: Problem, x: Tensor) -> Tensor:
    centre, radii = (part.to(x) for part in frame(problem))
    return torch.where(x.isnan(), centre, x).clamp(centre - LEASH * radii, centre + LEASH * radii)


def _range(rows: Tensor) -> tuple[Tensor, Tensor]:
    beyond = 1 + int(TAIL * len(rows))
    low, high = (rows.topk(beyond, 0, largest).values[-1].double() for largest in (False, True))
    return low, high


def _growth(before: Problem, after: Problem) -> float:
    """By how many times one window would have to be widened to hold another."""
    (centre, radii), (new_centre, new_radii) = frame(before), frame(after)
    return float((((new_centre - centre).abs() + new_radii) / radii).max())
