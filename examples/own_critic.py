"""Your own critic: the one-step martingale TD loss, with Adam. It is compared with fdm on `disc`.

V(t, X) + ∫ f dt is a martingale if V is the policy's value. So the TD error, which is the cost of
one step plus the change in V over it, has mean zero.
"""

import torch

import mdtorch as md


class TemporalDifference(md.critics.Critic):
    def __init__(self, dt=1e-4, learning_rate=0.01):
        super().__init__()
        self.dt = dt
        self.learning_rate = learning_rate

    def setup(self):
        self.adam = torch.optim.Adam(self.network.parameters(), betas=(0.9, 0.99))
        return [self.adam]

    def fit(self, batch, choice, progress):
        t, x, _, gradient = batch
        domain = self.problem.domain
        linear = self.equation.linearise(t, x, choice)  # the policy's b, σ, ρ and f
        dt = (self.problem.horizon - t).clamp(max=self.dt)

        # A shock to each side along each noise gives the step's mean. To square the error of one
        # random step would bias V towards having no curvature.
        shocks = linear.sigma.permute(2, 0, 1) * (self.problem.noises * dt).sqrt()[:, None]
        ends = x + linear.drift * dt[:, None] + torch.cat([shocks, -shocks])
        after = torch.stack([self.network(t + dt, domain.clip(end)) for end in ends]).mean(0)
        value = self.network(t, x)
        error = linear.source * dt + (-linear.discount * dt).exp() * after - value

        # Each error counts against the size of a step's change. V is already exact on the exit.
        size = ((linear.drift * gradient).sum(1).abs() + value.detach().abs()) * self.dt
        stays = torch.stack([domain.contains(end) for end in ends]).all(0)
        loss = (error / (size + size.median()))[stays].abs().mean()

        self.adam.param_groups[0]["lr"] = self.learning_rate * 0.01**progress**2
        self.adam.zero_grad()
        loss.backward()
        self.adam.step()
        return loss


def main(iterations=2000):
    problem = md.problems.disc()
    solution = md.solve(problem, critic=TemporalDifference(), iterations=iterations, accuracy=0.2)
    print(solution.verdict)
    distances = md.evaluation.compare(solution, md.solve(problem, "fdm", accuracy=1e-3))
    print(f"From fdm, V is {distances['value']:.1%} away and the action {distances['action']:.1%}.")
    md.plot(solution)["convergence"].savefig("own_critic.png")
    return distances


if __name__ == "__main__":
    main()
