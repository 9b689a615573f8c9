"""Learns how likely an exit is, and what it costs."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.optimisers.gauss_newton import Fitter, GaussNewton
from mdtorch.simulation import Experience
from mdtorch.simulation.experience import draw, remember
from mdtorch.solvers.td.model import AdvantageModel
from mdtorch.support import dot

KEPT = 2**16
BATCH = 2048


class ExitRecord(nn.Module):
    """Every exit, and a thin sample of the other steps. Neither fit depends on the policy.

    Batches hold as many exits as other steps. That shifts the log-odds by a known constant,
    `exit_odds`, and changes nothing else.
    """

    def __init__(self, model: AdvantageModel, transitions: int) -> None:
        super().__init__()
        self.model, self.thinning = model, min(1.0, KEPT / transitions)
        self.kept: dict[str, Experience] = {}
        self.counts = {"exits": 0, "others": 0}

    def fitters(self) -> list[Fitter]:
        chance = GaussNewton(self.model.exit_chance, medians=math.inf, least_damping=1e-3)
        cost = GaussNewton(self.model.exit_cost, medians=math.inf, least_damping=1e-2)
        return [chance, cost]

    def add(self, fresh: Experience, exited: Tensor) -> None:
        if landing := self.model.landing:
            features = self.model.features(fresh.t, fresh.x)
            landing.learn(fresh.x, fresh.next_x, features, self._terms(fresh))
        others = ~exited & ~fresh.done
        for name, rows, share in (("exits", exited, 1.0), ("others", others, self.thinning)):
            chosen = rows & (torch.rand(len(rows)) < share)
            if chosen.any():
                kept = remember(self.kept.get(name), fresh.rows(chosen), 4 * KEPT)
                self.kept = {**self.kept, name: kept}
            self.counts = {**self.counts, name: self.counts[name] + int(rows.sum())}

    def fit(self, fitters: list[Fitter], progress: float) -> None:
        if "exits" not in self.kept:
            return
        model, exits = self.model, draw(self.kept["exits"], BATCH)
        both = Experience.join([exits, draw(self.kept.get("others", exits), BATCH)])
        model.exit_odds.fill_(math.log(self.counts["exits"] / max(self.counts["others"], 1e-3)))
        features = model.features(both.t, both.x)
        terms = self._terms(both)
        exited = (torch.arange(2 * BATCH) < BATCH).float()

        def chance() -> Tensor:
            log_odds = model.exit_log_odds(both.x, features)(lambda part: dot(part, terms)[:, None])
            return (log_odds[:, 0] - model.exit_odds).sigmoid()

        # With these weights a Gauss-Newton step is a step of logistic regression.
        weight = (chance() * (1 - chance()) + 1e-3).rsqrt()
        fitters[0].fit(lambda: weight * (chance() - exited), progress=progress)

        def miss() -> Tensor:
            charge = dot(model.exit_charge(features[:BATCH]), terms[:BATCH])
            return (charge - (exits.cost - model.cost_level)) / model.cost_scale

        fitters[1].fit(miss, progress=progress)

    def _terms(self, steps: Experience) -> Tensor:
        return nn.functional.pad(self.model.exit_basis.at(steps.action), (1, 0), value=1.0)

    def get_extra_state(self) -> dict[str, Any]:
        return {"counts": self.counts, "kept": {key: list(rows) for key, rows in self.kept.items()}}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.counts = state["counts"]
        self.kept = {name: Experience(*columns) for name, columns in state["kept"].items()}
