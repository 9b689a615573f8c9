"""Optimal open-loop controls by multiple shooting, with CasADi and IPOPT."""

from contextlib import suppress

import casadi
import numpy as np

import mdtorch as md
from benchmarks.coupled.truth import runge_kutta

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300}}
# From the last plan, IPOPT should neither push away from the bounds nor raise its barrier.
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-4, "tol": 1e-4}


class Shooting:
    """The nonlinear program of a model in so many `steps`, for any start and time left."""

    def __init__(self, model, steps, options=None):
        self.model = model
        self.steps = steps
        self.program = casadi.Opti()
        self.start = self.program.parameter(len(model.low))
        self.left = self.program.parameter()
        self.x = self.program.variable(len(model.low), steps + 1)
        self.a = self.program.variable(model.actions.dim, steps)

        after, costs = _step(model).map(steps)(self.x[:, :-1], self.a, self.left / steps)
        final = model.terminal_cost(casadi.vertsplit(self.x[:, -1]), casadi)
        self.program.minimize(casadi.sum2(costs) + final)
        self.program.subject_to([self.x[:, 0] == self.start, self.x[:, 1:] == after])
        self._keep_to(model.actions)
        ipopt = QUIET["ipopt"] | (options or {})
        self.program.solver("ipopt", QUIET | {"ipopt": ipopt, "expand": True})

    def guess(self, x, a):
        """Begin the next solve at these states and actions, in columns."""
        self.program.set_initial(self.x, x)
        self.program.set_initial(self.a, a)

    def solve(self, start, left):
        """The cost, the states and the actions of a local optimum. A failure costs infinity."""
        self.program.set_value(self.start, start)
        self.program.set_value(self.left, left)
        found = self.program.solve_limited()
        cost = found.value(self.program.f) if found.stats()["success"] else np.inf
        self.program.set_initial(self.program.lam_g, found.value(self.program.lam_g))
        return cost, found.value(self.x), found.value(self.a).reshape(-1, self.steps)

    def _keep_to(self, actions):
        if isinstance(actions, md.actions.Ball):
            self.program.subject_to(casadi.sum1(self.a**2) <= actions.radius**2)
            return
        low, high = (np.tile(end.numpy(), self.steps) for end in actions.bounding_box())
        self.program.subject_to(self.program.bounded(low, casadi.vec(self.a), high))
        if isinstance(actions, md.actions.Simplex):
            self.program.subject_to(casadi.sum1(self.a) == 1)


def least_costs(model, starts, tries=8, steps=120):
    """For each start the best of some local optima, which bounds V from above.

    The first begins on a straight line to the origin, and the others on lines that bend at random.
    """
    shooting = Shooting(model, steps)
    rng = np.random.default_rng(0)
    share = np.linspace(0, 1, steps + 1)
    middle = np.mean([end.numpy() for end in model.actions.bounding_box()], 0)
    costs = np.full(len(starts), np.inf)
    for index, start in enumerate(starts):
        for attempt in range(tries):
            bend = rng.normal(0, np.subtract(model.high, model.low) * (attempt > 0))
            line = np.outer(start, 1 - share) + np.outer(bend, 4 * share * (1 - share))
            shooting.guess(line, np.outer(middle, np.ones(steps)))
            with suppress(RuntimeError):  # IPOPT may fail from a poor guess.
                costs[index] = min(costs[index], shooting.solve(start, model.horizon)[0])
    return costs


def predictive_controller(model, steps):
    """A function from the time and one state to the first action of a plan up to the horizon."""
    shooting = Shooting(model, steps, WARM)
    middle = np.mean([end.numpy() for end in model.actions.bounding_box()], 0)

    def act(t, x):
        if t == 0:
            shooting.guess(
                np.outer(x, np.linspace(1, 0, steps + 1)), np.outer(middle, np.ones(steps))
            )
        _, states, actions = shooting.solve(x, model.horizon - t)
        shooting.guess(states, actions)
        return actions[:, 0]

    return act


def linearised(model, x, a):
    """A and B of the drift, and the Hessians of the costs in x, in a and at the end, at a point."""
    state, action = casadi.SX.sym("x", len(x)), casadi.SX.sym("a", len(a))
    parts = casadi.vertsplit(state), casadi.vertsplit(action)
    drift = casadi.vertcat(*model.drift(*parts, casadi))
    running = model.running_cost(*parts, casadi)
    matrices = [
        casadi.jacobian(drift, state),
        casadi.jacobian(drift, action),
        casadi.hessian(running, state)[0],
        casadi.hessian(running, action)[0],
        casadi.hessian(model.terminal_cost(parts[0], casadi), state)[0],
    ]
    return [one.full() for one in casadi.Function("linearised", [state, action], matrices)(x, a)]


def _step(model):
    x = casadi.SX.sym("x", len(model.low))
    a = casadi.SX.sym("a", model.actions.dim)
    dt = casadi.SX.sym("dt")

    def rates(_, x):
        parts = casadi.vertsplit(x), casadi.vertsplit(a)
        return casadi.vertcat(*model.drift(*parts, casadi)), model.running_cost(*parts, casadi)

    return casadi.Function("step", [x, a, dt], runge_kutta(rates, 0, x, dt))
