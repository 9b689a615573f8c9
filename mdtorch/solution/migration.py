"""All that only the files of earlier formats need. A record is brought up to date as it is read."""

import re
from functools import partial
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor

from mdtorch.equation import Transitions
from mdtorch.equation.terms.jumps import landed
from mdtorch.problem import Problem, Task, fingerprint
from mdtorch.problem.fingerprint import Answers, Probes
from mdtorch.problem.jumps import CheckedJump
from mdtorch.support import seeded
from mdtorch.support.laws.numbers import USUAL_REACH, ContinuousRule, trapezoid_rule

Record = dict[str, Any]
FURTHER_TERMS = "recursive", "bounds", "jumps", "values", "stopping", "impulses", "pushes"
MOST_NOISES, MOST_OUTCOMES = 256, 64  # that a fingerprint of format 3 holds
RENAMED_WEIGHTS = {
    r"network\.glides$": "network.velocities",
    r"network\.heights$": "network.amplitudes",
    r"network\.tilts$": "network.linear",
    r"network\.forms$": "network.quadratic",
    r"network\.squares$": "network.diagonal",
    r"network\.view$": "network.projection",
    r"network\.crowded$": "network.common_modes",
    r"network\.levels$": "network.constant",
    r"^critic\.tracker\.": "critic.sampler.",
    r"^critic\.sampler\.hot\.": "critic.sampler.adaptive.",
}


def upgrade(record: Record, version: int) -> Record:
    """A record of any format, in today's."""
    if "critic.rounds" in (module := record.get("training", {}).get("module", {})):
        module.setdefault("critic.precision", torch.zeros((), dtype=torch.float64))
    if version <= 2:
        record = _to_format_3(record)
    if version <= 4:
        record = _to_format_5(record)
    return record


def _to_format_5(record: Record) -> Record:
    """Blueprints name the kinds of their parts. Earlier ones showed those by their keys.

    Earlier policies searched for H's minimum. They go on doing so, and keep their answers.
    """
    state = record["state"]
    if "traits" in state:
        state["traits"] |= {"structure": None, "game": None, "kinked_stops": []}
    if record["kind"] == "galerkin":
        state["blueprint"] = _named_kinds(state["blueprint"])
        _rename_weights(record, {r"network\.mlp\.": "network.backbone."})
    if record["kind"] == "td":
        state["blueprint"]["greedy_update"] = state["blueprint"].pop("eta") is None
    return record | {"own_network": None}


def _named_kinds(old: Record) -> Record:
    if "wide" in old:
        network = {"kind": "ridges", **old["wide"]}
    else:
        network = {"kind": "ansatz", "scales": old["scales"], "forcing": old.get("forcing")}
        network["width"], network["depth"] = old["value"]

    policy = dict(zip(("width", "depth", "points"), old["actor"], strict=False))
    if old["eta"]:
        policy["kind"] = "plain actor" if "policy" in old else "actor"
    elif "policy" in old:
        sizes = old["policy"]
        policy = {
            "kind": "resolvent actor",
            "width": sizes["width"],
            "stiffness": sizes["firmness"],
        }
    else:
        policy["kind"] = "bounded greedy" if old.get("bounded_step") else "greedy"
    return {
        "critic": "martingale" if "wide" in old else "residual",
        "greedy_update": not old["eta"],
        "restart": old.get("restart", 0),
        "network": network,
        "policy": policy,
        "own_network": None,
    }


def _rename_weights(record: Record, renamed: dict[str, str]) -> None:
    for owner, key in ((record["state"], "weights"), (record.get("training", {}), "module")):
        for old, new in renamed.items() if key in owner else ():
            owner[key] = {re.sub(old, new, name): part for name, part in owner[key].items()}


def _to_format_3(record: Record) -> Record:
    """Formats 1 and 2 kept only the traits that shape V, so the others are measured on loading.

    A key may be missing in either, since a resumed run keeps the networks of its first format.
    """
    record = {"verdict": None, "window": None} | record
    state, saved = record["state"], record["fingerprint"]
    plain = {"boundary": torch.zeros(1), "average": torch.zeros(())}
    saved["answers"] = plain | saved["answers"]
    if record["kind"] == "fdm":
        state["mesh"].setdefault("margin", 1.0)
        state.setdefault("average", 0.0)
    state["traits"] = {}
    if scales := state.get("blueprint", state).get("scales"):
        walls = list(scales.pop("rough_walls", ()))
        state["traits"] = {
            "nonsmooth_data": scales.pop("rough", False) and not walls,
            "nonsmooth_walls": walls,
            "degenerate_boundary": scales.pop("silent", False),
        }
        scales["output_scaling"] = scales.pop("envelope", None)
        scales.setdefault("corner_width", 0.0)
        scales.pop("sharp", None)
    if record["kind"] == "td":
        _upgrade_td(record, state["blueprint"])
    _rename_weights(record, RENAMED_WEIGHTS)
    if "critic.sampler.t" in (module := record.get("training", {}).get("module", {})):
        module["critic.loss"] = torch.ones(())
    return record


def _upgrade_td(record: Record, blueprint: Record) -> None:
    blueprint["wall_step"] = blueprint.pop("stride", None)
    if blueprint.pop("levels", None) is None:
        horizon = float(record["fingerprint"]["answers"]["horizon"])
        levels = torch.zeros(round(horizon / blueprint["dt"]))
        record["state"]["weights"]["levels"] = levels
        if "training" in record:
            owners = "model", "critic.model", "critic.exits.model"
            record["training"]["module"] |= {f"{owner}.levels": levels for owner in owners}


def differences_until_format_3(task: Task, saved: Record) -> list[str]:
    """The names of the parts in which a task differs from a fingerprint that has eight points."""
    (t, x, a), then = saved["points"], dict(saved["answers"])
    if (x.shape[1], a.shape[1]) != (task.domain.dim, task.actions.dim):
        return ["dimension"]
    v, sizes = 0 * t, dict[str, Tensor]()
    if isinstance(task, Problem):
        v += 2 * task.aggregator.typical if task.recursive else 0
        sizes |= {jump.name: seeded(0)(jump.draw)(len(x)) for jump in task.jumps}
        sizes |= {one.name: seeded(0)(one.sizes.sample)(len(x)) for one in task.impulses}
    probes = Probes(t, x, a, v, sizes)
    now = fingerprint.answers(task, probes)

    if "recursive" in then:
        del then["running_cost"]
    if (sigma := then.pop("diffusion", None)) is not None and sigma.shape[2] < MOST_NOISES:
        then["diffusion"] = fingerprint.noise_summary(sigma)
    if isinstance(task, Problem):
        now |= _impulses_in_format_3(task, probes)
        if task.jumps and "jumps" in then:
            now["jumps"], then["jumps"] = _jumps_in_format_3(task.as_given(), probes, then)
        elif task.jumps:
            return ["jumps"]
    then = {name: answer for name, answer in then.items() if name not in ("targets", "lumps")}
    compared = {name: now[name] for name in now if name in then or name in FURTHER_TERMS}
    return fingerprint.changed(compared, then)


def _impulses_in_format_3(problem: Problem, probes: Probes) -> Answers:
    if not problem.impulses:
        return {}
    ends = [(one, (probes.t, probes.x, probes.sizes[one.name])) for one in problem.impulses]
    return {
        "impulses": torch.cat([one.cost(*at) for one, at in ends]),
        "impulse targets": torch.cat([one.to(*at) for one, at in ends]),
    }


def _jumps_in_format_3(problem: Problem, probes: Probes, then: Answers) -> tuple[Tensor, Tensor]:
    """The moments of the first jumps' outcomes, now and then.

    They end before the first jump whose nodes came from random draws, which no machine can repeat.
    """
    parts = list(takewhile(bool, (_outcomes(problem, jump, probes) for jump in problem.jumps)))
    saved = [then[name] for name in ("jumps", "targets", "lumps")]
    now = [part[:0] for part in saved]
    if parts:
        whole = Transitions.join(list(filter(None, parts)))
        now = [part[:MOST_OUTCOMES] for part in (whole.rates, whole.targets, whole.costs)]
    if len(parts) < len(problem.jumps):
        saved = [part[: len(now[0])] for part in saved]

    def moments(rates: Tensor, targets: Tensor, lumps: Tensor) -> Tensor:
        effects = torch.cat([(targets - probes.x), lumps[..., None]], 2)
        columns = [1 + 0 * effects[..., :1], effects.clamp(min=0), effects.clamp(max=0)]
        return (rates[..., None] * torch.cat(columns, 2)).sum(0).flatten()

    found, wanted = moments(*now), moments(*saved)
    # The two tables of quantiles differ a little, and so do tails that count for nothing.
    alike = (found - wanted).abs() <= 2e-3 * wanted.abs() + 1e-5 * wanted.abs().max()
    return wanted.where(alike, found), wanted


def _outcomes(problem: Problem, jump: CheckedJump, probes: Probes) -> Transitions | None:
    """Those of one jump under format 3's rule, if it has no size or one with an inverse."""
    at, n = probes[:3], len(probes.t)
    z, weights = probes.x.new_zeros(1, 1), probes.x.new_ones(1, 1)
    if size := jump.size:
        try:
            size.law.icdf(torch.tensor(0.5, dtype=torch.float64))
        except NotImplementedError:
            return None
        if size.shape or len(size.parts) != 1 or not size.parts[0].is_continuous:
            return None
        table, absorbs = ContinuousRule(size.parts[0], torch.zeros_like), problem.domain.absorbs
        edge = table.score_of_zero(partial(jump.depth, *at)) if absorbs else None
        spacing = 2 * USUAL_REACH / (32 if absorbs else 12)
        scores, weights = trapezoid_rule((-USUAL_REACH, USUAL_REACH), spacing, 0.5 + z[0], edge)
        z = table.quantile(scores)
    k = z.shape[1]
    t, x, a = (torch.cat([part] * k) for part in at)
    z = z.T.expand(-1, n).flatten()
    found = landed(problem, t, x, jump.to(t, x, a, z), jump.cost(t, x, a, z), k)
    return found.scaled(weights.T * jump.rate(*at).clamp(min=0))
