"""Stopping and interventions on a grid: a node that acts has V = its cost + V where it lands."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mdtorch.equation import Options, Transitions, advantage
from mdtorch.equation.options.stop import Stop
from mdtorch.grid.kinks import stopping_on_kinks
from mdtorch.grid.linear import System, solve
from mdtorch.grid.nodes import Grid
from mdtorch.support import caps

GROWTH = 4.0  # of the penalty in each round
EXACT = 3.0  # times the rate at which a node is left: a penalty that gives way to the exact form
NEGLIGIBLE = 1e-6  # a weight of interpolation that only rounding has given to a node
LEAK = 1e-13  # the least chance of ending in one move that rounding cannot explain


class Obstacles:
    """The controller's obstacle and then the adversary's, as far as each has one."""

    def __init__(self, grid: Grid, options: Options) -> None:
        self.grid = grid
        self.options = options
        self.each = [Obstacle(grid, own) for own in options.by_player]

    @property
    def exact(self) -> bool:
        """Whether the last system had the exact form."""
        return all(obstacle.exact for obstacle in self.each)

    @property
    def is_still(self) -> bool:
        """Whether the same nodes acted in it as in the one before."""
        return all(obstacle.is_still for obstacle in self.each)

    def begin_level(self, gain: float) -> None:
        """`gain` is about one over the time step."""
        for obstacle in self.each:
            obstacle.begin_level(gain)

    def gaps(self, t: Tensor, values: Tensor) -> Tensor:
        """Those of all the ways to act at the unknowns, (n, ways)."""
        return _ways(self.grid, self.options, t, values)[1].T

    def impose(self, t: Tensor, values: Tensor, system: System, diagonal: Tensor) -> System:
        """The system of waiting, in which the nodes that act under these values have their rows."""
        for obstacle in self.each:
            system = obstacle.impose(t, values, system, diagonal)
        return system

    def just_before(self, time: float, data: Tensor) -> Tensor:
        """V at the horizon or before a date, since one may still move before the data are due."""
        t, ones = torch.full_like(data, time), torch.ones_like(data)
        at_once = Obstacles(self.grid, replace(self.options, kinked=()))  # Nobody can wait for one.
        values, waiting = data, System(sparse.csr_array((len(data), len(data))), None, data)
        for _ in caps.rounds("the moves at the horizon", 100):
            system = at_once.impose(t, values, waiting, ones)
            values, before = solve(system, values, ones, direct=True), values
            if (before - values).abs().max() <= 1e-9 * data.abs().max():
                break
        return values


class Obstacle:
    """Howard's algorithm, which would shrink the region that acts by just one node a round.

    So wherever that may have far to go, it begins with the penalty method: nodes act at a `rate`.
    """

    def __init__(self, grid: Grid, options: Options) -> None:
        self.grid, self.options = grid, options
        self.sign = options.all[0].sign
        self.rate = math.inf
        self.retreats = 0
        self._kinks: tuple[float, System, Tensor] | None = None  # at the last time
        self.exact = True
        self.is_still = True
        self.acts = self._acted = torch.zeros(len(grid.nodes), dtype=torch.bool)

    def begin_level(self, gain: float) -> None:
        self.retreats = (self.retreats + 1) * bool((self._acted & ~self.acts).any())
        self._acted, far = self.acts, self.retreats > 1 or not gain
        self.rate = max(gain, self.options.rate) if far else math.inf

    def impose(self, t: Tensor, values: Tensor, waiting: System, diagonal: Tensor) -> System:
        """Each node takes the row of the option that does best for these values."""
        x = self.grid.nodes
        ways, gaps = _ways(self.grid, self.options, t, values)
        forced = self.options.forced(t, x, ways, gaps)
        gap, best = gaps.masked_fill(forced, -torch.inf).min(0)
        chosen = ways.pick(best)
        speeds, targets, costs = chosen.rates[0], chosen.targets[0], chosen.costs[0]
        exits = chosen.ends[0]
        is_forced = forced.any(0)
        # A row of the system is divided by its diagonal, so its residual is already a cost.
        residual = self.sign * (waiting.apply(values) - values) - 1e-14 * values.abs()
        advantages = advantage(residual, gap, rate=1.0)
        acts = advantages > 0
        onward = self._onward(targets, acts & ~exits)
        # Moves that lead in a circle never get anywhere, and would make the system singular.
        circles = _closed_classes(onward > NEGLIGIBLE, leaks=~acts | exits)
        acts &= is_forced | ~_weakest_links(circles, advantages)
        self.is_still = torch.equal(acts, self.acts)
        self.acts = acts

        odds = self.rate * speeds / diagonal
        self.rate *= GROWTH
        self.exact = bool((odds[acts] > EXACT).all())
        share = torch.where(acts, torch.where(is_forced | self.exact, 1, odds / (1 + odds)), 0)
        system = _blended(waiting, System(onward, None, costs.where(acts, 0)), share)
        for stop in self.options.kinked_stops:
            system = self._with_kinks(system, stop, t, values)
        return self._with_an_end(system, t, values) if self._may_never_end else system

    def _with_kinks(self, system: System, stop: Stop, t: Tensor, values: Tensor) -> System:
        """The system in which a node beside a kink waits for that, if this does better."""
        if self._kinks is None or self._kinks[0] != t[0]:
            self._kinks = float(t[0]), *stopping_on_kinks(self.grid, stop, t)
        _, rows, is_beside_one = self._kinks
        pays = stop.sign * (system.apply(values) - rows.apply(values)) > 0
        return _blended(system, rows, (pays & is_beside_one).double())

    @property
    def _may_never_end(self) -> bool:
        """Whether stopping may be all that ends a path."""
        problem = self.options.problem
        discounted = problem.discount and not callable(problem.discount)
        return bool(self.options.stop) and problem.stationary and not discounted

    def _onward(self, targets: Tensor, moves: Tensor) -> sparse.csr_array:
        """The chances (n, n) with which each node that `moves` lands on each other node."""
        nodes = self.grid.nodes
        unknowns, weights = self.grid.around(torch.where(moves[:, None], targets, nodes))
        entries = (weights * moves).T.flatten().numpy()
        starts = np.arange(0, len(entries) + 1, len(weights))
        shape = len(nodes), len(nodes)
        return sparse.csr_array((entries, unknowns.T.flatten().numpy(), starts), shape=shape)

    def _with_an_end(self, system: System, t: Tensor, values: Tensor) -> System:
        """The system with one end, the cheapest, in each set of nodes that paths never leave.

        Any V that is low enough would solve it there. Where waiting is free, one end is never to
        stop, at no cost.
        """
        chances = system.moves if system.jumps is None else system.moves + system.jumps
        leaks = torch.from_numpy(abs(1 - chances.sum(1)) > LEAK)
        classes = _closed_classes(chances > 0, leaks)
        costs = self.options.problem.stop_cost(t, self.grid.nodes)
        ends = torch.zeros_like(costs)
        for label in classes[classes >= 0].unique():
            own = classes == label
            if not system.right[own].any():
                costs = costs.where(~own, costs.clamp(max=0))
            ends[(costs - values).where(own, torch.inf).argmin()] = 1
        return _blended(system, System(sparse.csr_array(chances.shape), None, costs), ends)


def _ways(grid: Grid, options: Options, t: Tensor, values: Tensor) -> tuple[Transitions, Tensor]:
    """The ways to act at the unknowns, and their gaps (ways, n) under these values."""

    def value(_: Tensor, x: Tensor) -> Tensor:
        return grid.interpolated(values, x)

    ways = options.on_a_grid(t, grid.nodes, value, grid.spacings)
    return ways, options.gaps_on_a_grid(t, grid.nodes, ways, value, values)


def _blended(waiting: System, acting: System, share: Tensor) -> System:
    """The system in which each node has this `share` of its acting row, and waits otherwise."""
    taken, kept = sparse.diags_array(share.numpy()), sparse.diags_array(1 - share.numpy())
    jumps = None if waiting.jumps is None else kept @ waiting.jumps
    right = (1 - share) * waiting.right + share * acting.right
    return System(kept @ waiting.moves + taken @ acting.moves, jumps, right)


def _weakest_links(classes: Tensor, advantages: Tensor) -> Tensor:
    """Whether each node has the least advantage in its closed class. If it waits, that opens."""
    least = advantages.new_full([len(classes)], torch.inf)
    is_in_one = classes >= 0
    least.scatter_reduce_(0, classes[is_in_one].long(), advantages[is_in_one], "amin")
    return is_in_one & (advantages <= least[classes.clamp(min=0)])


def _closed_classes(links: sparse.csr_array, leaks: Tensor) -> Tensor:
    """For each node, the number of its closed class, or −1 if a path can leave it for good.

    A class is closed if no link leads out of it, and none of its nodes `leaks`.
    """
    count, labels = connected_components(links, connection="strong")
    origins, ends = (labels[index] for index in links.nonzero())
    is_open = np.zeros(count, dtype=bool)
    is_open[origins[origins != ends]] = True
    is_open[labels[leaks.numpy()]] = True
    return torch.from_numpy(np.where(is_open[labels], -1, labels))
