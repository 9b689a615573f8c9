"""Learns how likely an exit is, and what it costs."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from mdtorch.optimisers import Damping, GaussNewton
from mdtorch.simulation import Experience
from mdtorch.simulation.experience import draw, remember
from mdtorch.solvers.td.model import AdvantageModel
from mdtorch.support import dot

KEPT = 2**16  # About so many steps that are no exits are kept, over the whole of a run.
BATCH = 2048
# Both fits are of means, which a robust loss would bias. Exits are few, so both are well damped.
CHANCE_DAMPING = Damping(medians=math.inf, least=1e-3)
COST_DAMPING = Damping(medians=math.inf, least=1e-2)
LEAST_VARIANCE = 1e-3  # Of an outcome, so that a sure one does not get an infinite weight.
LEAST_COUNT = 1e-3  # This keeps the odds finite if every step so far has been an exit.


class ExitRecord(nn.Module):
    """Every exit, and a thin sample of the other steps. Neither fit depends on the policy.

    Batches hold as many exits as other steps. That shifts the log-odds by a known constant,
    `exit_odds`, and changes nothing else.
    """

    def __init__(self, model: AdvantageModel, transitions: int) -> None:
        super().__init__()
        self.model = model
        self.thinning = min(1.0, KEPT / transitions)
        self.kept: dict[str, Experience] = {}
        self.counts = {"exits": 0, "others": 0}
        self.chance_fitter = GaussNewton(model.exit_chance, CHANCE_DAMPING)
        self.cost_fitter = GaussNewton(model.exit_cost, COST_DAMPING)

    @property
    def fitters(self) -> list[GaussNewton]:
        return [self.chance_fitter, self.cost_fitter]

    def add(self, fresh: Experience, exited: Tensor) -> None:
        """Count some fresh steps, and keep those that `exited` and a few of the others."""
        if landing := self.model.landing:
            features = self.model.features(fresh.t, fresh.x)
            landing.learn(fresh.x, fresh.next_x, features, self._terms(fresh))
        others = ~exited & ~fresh.done
        # New dictionaries are made, since a checkpoint may share the old ones.
        for name, rows, share in (("exits", exited, 1.0), ("others", others, self.thinning)):
            chosen = rows & (torch.rand(len(rows)) < share)
            if chosen.any():
                kept = remember(self.kept.get(name), fresh.rows(chosen), 4 * KEPT)
                self.kept = {**self.kept, name: kept}
            self.counts = {**self.counts, name: self.counts[name] + int(rows.sum())}

    def fit(self, progress: float) -> None:
        """Take one step on the chance of an exit, and one on its cost."""
        if "exits" not in self.kept:
            return
        exits = draw(self.kept["exits"], BATCH)
        both = Experience.join([exits, draw(self.kept.get("others", exits), BATCH)])
        odds = self.counts["exits"] / max(self.counts["others"], LEAST_COUNT)
        self.model.exit_odds.fill_(math.log(odds))
        features = self.model.features(both.t, both.x)
        terms = self._terms(both)
        self._fit_chance(both.x, features, terms, progress)
        self._fit_cost(exits.cost, features[:BATCH], terms[:BATCH], progress)

    def _fit_chance(self, x: Tensor, features: Tensor, terms: Tensor, progress: float) -> None:
        """The first half of the rows are exits."""
        model = self.model
        exited = (torch.arange(2 * BATCH) < BATCH).float()

        def chance() -> Tensor:
            log_odds = model.exit_log_odds(x, features)(lambda part: dot(part, terms)[:, None])
            return (log_odds[:, 0] - model.exit_odds).sigmoid()

        # With these weights a Gauss-Newton step is a step of logistic regression.
        weight = (chance() * (1 - chance()) + LEAST_VARIANCE).rsqrt()
        self.chance_fitter.fit(lambda: weight * (chance() - exited), progress=progress)

    def _fit_cost(self, costs: Tensor, features: Tensor, terms: Tensor, progress: float) -> None:
        model = self.model

        def miss() -> Tensor:
            charge = dot(model.exit_charge(features), terms)
            return (charge - (costs - model.cost_level)) / model.cost_scale

        self.cost_fitter.fit(miss, progress=progress)

    def _terms(self, steps: Experience) -> Tensor:
        return nn.functional.pad(self.model.exit_basis.at(steps.action), (1, 0), value=1.0)

    def get_extra_state(self) -> dict[str, Any]:
        return {"counts": self.counts, "kept": {key: list(rows) for key, rows in self.kept.items()}}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.counts = state["counts"]
        self.kept = {name: Experience(*columns) for name, columns in state["kept"].items()}
