"""A task's data and its answers at some points, which tell it from another without its code."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mdtorch.actions import Finite
from mdtorch.actions.pair import Pair
from mdtorch.errors import InputError
from mdtorch.problem.definition import Problem
from mdtorch.problem.interventions import CheckedImpulse
from mdtorch.problem.jumps import CheckedJump
from mdtorch.problem.task import Task
from mdtorch.support import seeded

POINTS, NUMBERS = 128, 2**13  # probes, and the most coordinates that their states may have in all
MOST_COMBINATIONS = 4096  # of the discrete states and actions that are each probed
# What rounding may change: these shares of an answer, of a typical one, and of the largest.
RELATIVE, TYPICAL, LARGEST = 1e-4, 1e-5, 1e-9
NEARLY_ZERO = 1e-12  # what one processor may make of another's 0
Answers = dict[str, Tensor]


class Probes(NamedTuple):
    """The arguments at which a task's functions are tried, with a row for each point."""

    t: Tensor
    x: Tensor
    a: Tensor
    v: Tensor  # for a recursive cost
    sizes: dict[str, Tensor]  # for each jump and impulse, by its name


def fingerprint(task: Task) -> dict[str, Any]:
    """Plain data by which `require_same` knows this task."""
    probes = probes_for(task)
    return {"probes": probes._asdict(), "answers": answers(task, probes)}


def require_same(task: Task, saved: dict[str, Any]) -> None:
    """Refuse a task other than the one that has this fingerprint."""
    refuse_if_any(differences(task, saved))


def refuse_if_any(different: list[str]) -> None:
    if different:
        raise InputError(
            f"problem: it differs from the one that was solved in its {', '.join(different[:8])}. "
            "Pass the original problem"
        )


def differences(task: Task, saved: dict[str, Any]) -> list[str]:
    """The names of the parts in which a task differs from a fingerprint."""
    probes, then = Probes(**saved["probes"]), saved["answers"]
    if misfits := _misfits(task, probes):
        return misfits
    return changed(answers(task, probes), then)


def changed(now: Answers, then: Answers) -> list[str]:
    """The names of the answers that differ beyond rounding, or that only one of the two has."""
    # The reference policy is often 0 but for rounding, so the action set gives it its scale.
    scales = {"reference_policy": float(then["actions"].abs().max())}
    shared = now.keys() & then.keys()
    return [
        name
        for name in then | now
        if name not in shared or not _close(now[name], then[name], scales.get(name, 0.0))
    ]


@seeded(0)
def probes_for(task: Task) -> Probes:
    """Random points, among which is every discrete state with every finite action."""
    domain, actions = task.domain, task.actions
    tables = [*domain.discrete.values()] + ([actions.points] if isinstance(actions, Finite) else [])
    picks = _covering([len(table) for table in tables], min(POINTS, max(8, NUMBERS // domain.dim)))
    n = len(picks)
    x, a = domain.sample(n), actions.sample(n)
    for column, (axis, values) in enumerate(domain.discrete.items()):
        x[:, axis] = values[picks[:, column]]
    if isinstance(actions, Finite):
        a = actions.points[picks[:, -1]].to(a)

    v, sizes = torch.zeros_like(x[:, 0]), dict[str, Tensor]()
    if isinstance(task, Problem):
        v += task.aggregator.typical * 2 ** torch.linspace(-1, 1, n) if task.recursive else 0
        sizes |= {jump.name: _sizes_across(jump, n) for jump in _every_jump(task)}
        sizes |= {impulse.name: impulse.sizes.sample(n) for impulse in _every_impulse(task)}
    return Probes(task.sample_times(n), x, a, v, sizes)


@torch.no_grad()
def answers(task: Task, probes: Probes) -> Answers:
    """Its data, and what each of its functions gives at the probes, by name."""
    task = task.as_given()
    probes = probes._replace(x=task.domain.snap(probes.x))
    found = _sets(task, probes)
    if isinstance(task, Problem):
        found |= _coefficients(task, probes) | _jumps(task, probes) | _options(task, probes)
        found |= {f"dates ({name})": dates.unique() for name, dates in task.events.dates.items()}
    return {name: answer.detach().double().clone() for name, answer in found.items()}


def noise_summary(sigma: Tensor) -> Tensor:
    """The diagonal of σσᵀ, and its product with a fixed vector, which shows any other entry."""
    vector = 2 + torch.arange(sigma.shape[1]).to(sigma).sin()
    product = (sigma * (vector @ sigma)[:, None]).sum(2)
    return torch.cat([sigma.square().sum(2), product], 1)


def _sets(task: Task, probes: Probes) -> Answers:
    domain, actions, (t, x, a, *_) = task.domain, task.actions, probes
    duals = torch.linspace(-1, 2, actions.size, dtype=torch.float64)[None]
    limits = torch.stack(domain.limits())
    found = {
        "domain": domain.walls(x) if domain.bounded else limits,
        "extent": limits,
        "outline": domain.outline(x) if domain.bounded else torch.zeros(1),
        "boundary": domain.signature(),
        "average": torch.tensor(float(task.average)),
        "actions": actions(torch.cat([duals, -duals])),
        "action bounds": torch.stack(actions.bounding_box()),
        "horizon": torch.tensor(task.horizon),
        "tau": torch.tensor(task.tau),
        "discount": rate(t, x, a) if callable(rate := task.discount) else torch.tensor(rate),
        "reference_policy": task.reference(t, x).primal,
    }
    if not domain.bounded and (levels := domain.curved_levels(x)):
        found["curved sides"] = torch.cat(levels, 1)
    if isinstance(actions, Finite):
        found["actions"] = actions.points
    if isinstance(actions, Pair):
        found["adversary.actions"] = torch.tensor(task.controls.dims)
        lists = [one.points.flatten() for one in actions.players if isinstance(one, Finite)]
        found["finite actions"] = torch.cat([torch.zeros(1), *lists])
    if domain.discrete:
        found["values"] = torch.cat(list(domain.discrete.values()))
    return found


def _coefficients(problem: Problem, probes: Probes) -> Answers:
    t, x, a, v, _ = probes
    found = {
        "drift": problem.drift(t, x, a),
        "diffusion": noise_summary(problem.sigma(t, x, a)),
        "terminal_cost": problem.terminal_cost(x),
        "exit_cost": problem.exit_cost(t, x),
    }
    if problem.recursive:
        found["recursive"] = problem.aggregator(t, x, a, v)
    else:
        found["running_cost"] = problem.running_cost(t, x, a)
    if problem.controls.placements or not problem.controls.present:
        found["bounds"] = torch.cat(problem.controls.arguments(t, x, a)[1:], 1)
    if problem.average and isinstance(problem.start, Tensor):  # it sets the level of V
        found["start"] = problem.start
    return found


def _jumps(problem: Problem, probes: Probes) -> Answers:
    found = {}
    for name, chain in problem.chains.items():
        found[f"{name}.axis"], found[f"{name}.rates"] = torch.tensor(chain.axis), chain.rates
    for jump in _every_jump(problem):
        if jump.name in problem.chains:
            continue
        at = problem.events.times_of(jump.name, probes.t), probes.x, probes.a
        z = probes.sizes[jump.name]
        found[f"{jump.name}.rate"] = jump.rate(*at)
        found[f"{jump.name}.to"] = jump.to(*at, z)
        found[f"{jump.name}.{problem.stakes}"] = jump.cost(*at, z)
        if jump.size:
            found[f"{jump.name}.size"] = jump.size.summary(z)
    return found


def _options(problem: Problem, probes: Probes) -> Answers:
    x, found = probes.x, {}
    if problem.has_a_stop:
        found["stopping"] = problem.stop_cost(problem.events.times_of("stop_times", probes.t), x)
    if problem.adversary_may_stop:
        found[f"adversary.stop_{problem.stakes}"] = problem.adversary_stop_cost(probes.t, x)
    for impulse in _every_impulse(problem):
        name, sizes, z = impulse.name, impulse.sizes, probes.sizes[impulse.name]
        t = problem.events.times_of(name, probes.t)
        found[f"{name}.to"] = impulse.to(t, x, z)
        found[f"{name}.{problem.stakes}"] = impulse.cost(t, x, z)
        found[f"{name}.sizes"] = (
            sizes.points
            if isinstance(sizes, Finite)
            else torch.cat([torch.stack(sizes.bounding_box()), sizes(z)])
        )
    if problem.pushes:
        found["pushes"] = problem.pushes.prices(probes.t, x)
        found["directions"] = problem.pushes.directions
    return found


def _every_jump(task: Task) -> list[CheckedJump]:
    return [*task.jumps, *task.events.jumps] if isinstance(task, Problem) else []


def _every_impulse(task: Task) -> list[CheckedImpulse]:
    return [*task.impulses, *task.events.impulses] if isinstance(task, Problem) else []


def _misfits(task: Task, probes: Probes) -> list[str]:
    """The parts of a task that cannot even be tried at these probes."""
    if (probes.x.shape[1], probes.a.shape[1]) != (task.domain.dim, task.actions.dim):
        return ["dimension"]
    shapes: dict[str, tuple[int, ...]]
    shapes = {jump.name: jump.size.shape if jump.size else () for jump in _every_jump(task)}
    shapes |= {impulse.name: (impulse.sizes.dim,) for impulse in _every_impulse(task)}
    saved = {name: sizes.shape[1:] for name, sizes in probes.sizes.items()}
    return [name for name in saved | shapes if saved.get(name) != shapes.get(name)]


def _covering(counts: list[int], least: int) -> Tensor:
    """Indices (n, tables) that hold every combination or, if those are many, every entry."""
    combinations = math.prod(counts)
    if not counts:
        return torch.zeros(least, 0, dtype=torch.long)
    if combinations <= MOST_COMBINATIONS:
        n = max(least, combinations * min(4, MOST_COMBINATIONS // combinations))
        return torch.stack(torch.unravel_index(torch.arange(n) % combinations, counts), 1)
    n = max(least, 4 * max(counts))
    return torch.stack([torch.randperm(n) % count for count in counts], 1)


def _sizes_across(jump: CheckedJump, n: int) -> Tensor:
    """The nodes of its rule in random order, so that rare sizes are tried too."""
    if not jump.size:
        return jump.draw(n)
    nodes = jump.size.rule(1, count=16, sampled=False)[0][0]
    return nodes[torch.randperm(n) % len(nodes)]


def _close(now: Tensor, then: Tensor, scale: float) -> bool:
    if now.shape != then.shape:
        return False
    if torch.equal(now, then):  # This is the usual case, and a query may be waiting.
        return True
    now, then = torch.atleast_1d(now.double(), then.double())
    sizes = then.abs().nan_to_num(posinf=0)
    allowed = RELATIVE * sizes + TYPICAL * sizes.median(0).values
    allowed += LARGEST * max(float(sizes.max()), scale) + NEARLY_ZERO * (now * then == 0)
    return bool(
        (((now - then).abs() <= allowed) | (now == then) | now.isnan() & then.isnan()).all()
    )
