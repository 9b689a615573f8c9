"""DeepXDE on the HJB equation, with exact boundary values, scaled inputs, and Adam then L-BFGS."""

import contextlib
import io
import os
import time

import torch

from mdtorch.preparation.traits import equation_of
from mdtorch.support.calculus import dot

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde  # noqa: E402

POINTS = 2000


def best_action(problem, curvature, t, x, gradient):
    """The closed form that a user would write: both problems have diagonal quadratic costs."""
    zero = torch.zeros(len(x), problem.actions.dim, requires_grad=True)
    (push,) = torch.autograd.grad(dot(problem.drift(t, x, zero), gradient).sum(), zero)
    return problem.actions.project(-push / curvature)


def train(problem, budget, score):
    """Return (seconds, score(value function)) through the run. Scoring is off the clock."""
    dde.config.set_random_seed(0)
    domain, dim = problem.domain, problem.domain.dim
    t, x = (
        problem.sample_times(POINTS),
        torch.cat([domain.sample(POINTS // 2), domain.sample_all_depths(POINTS // 2)]),
    )
    anchors = torch.cat([x, t[:, None]], 1).float()
    sigma = problem.diffusion(t, x)[0].float()
    curvature = equation_of(problem).traits.action_curvature.float()
    size = float(problem.terminal_cost(x).std())

    def residual(points, value):
        x, t = points[:, :-1].detach(), points[:, -1].detach()
        gradient = dde.grad.jacobian(value, points, i=0)
        spatial, trace = gradient[:, :-1], 0
        for column in sigma.T:
            (second,) = torch.autograd.grad((spatial @ column).sum(), points, create_graph=True)
            trace = trace + second[:, :-1] @ column
        # At a minimum, its derivative drops out.
        a = best_action(problem, curvature, t, x, spatial.detach())
        return (
            gradient[:, -1]
            + trace / 2
            + dot(problem.drift(t, x, a), spatial)
            + problem.running_cost(t, x, a)
        )[:, None] / size

    def exact_data(points, output):
        x, left = points[:, :-1], 1 - points[:, -1:] / problem.horizon
        return (
            problem.terminal_cost(x)[:, None]
            + size * left * domain.walls(x).prod(1, keepdim=True) * output
        )

    net = dde.nn.FNN([dim + 1, 48, 48, 48, 1], "tanh", "Glorot normal")
    net.apply_feature_transform(
        lambda p: torch.cat([domain.to_unit(p[:, :-1]), 2 * p[:, -1:] / problem.horizon - 1], 1)
    )
    net.apply_output_transform(exact_data)
    box = dde.geometry.Hypercube(anchors.amin(0).tolist(), anchors.amax(0).tolist())
    model = dde.Model(dde.data.PDE(box, residual, [], anchors=anchors.numpy()), net)
    curve, spent = [], 0.0

    class Clock(dde.callbacks.Callback):
        def on_epoch_begin(self):
            self.began = time.perf_counter()

        def on_epoch_end(self):
            nonlocal spent
            spent += time.perf_counter() - self.began
            self.model.stop_training = spent > limit
            if not curve or spent > 1.2 * curve[-1][0] or spent > limit:
                with torch.no_grad():
                    curve.append(
                        (
                            spent,
                            score(lambda t, x: net(torch.cat([x, t[:, None]], 1).float())[:, 0]),
                        )
                    )

    dde.optimizers.set_LBFGS_options(maxiter=10**6, ftol=0, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=25, fun_per_step=32)
    with contextlib.redirect_stdout(io.StringIO()):
        for optimizer, limit in (("adam", budget / 3), ("L-BFGS", budget)):  # noqa: B007
            model.compile(optimizer, lr=3e-3 if optimizer == "adam" else None)
            model.train(iterations=10**7, display_every=10**7, callbacks=[Clock()])
    return curve
