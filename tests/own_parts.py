"""A user's own network, critic and update. Saved runs name these, so they never change."""

import torch
from torch import nn

import mdtorch as md


def network(inputs, width=6, activation=nn.GELU):
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.LayerNorm(width),
        activation(),
        nn.Linear(width, width),
        activation(),
        nn.Linear(width, 1),
    )


class Collocation(md.critics.Critic):
    """The mean size of the Bellman residual, by Adam. It counts its steps in a buffer."""

    def __init__(self, learning_rate=0.02):
        super().__init__()
        self.learning_rate = learning_rate
        self.register_buffer("steps", torch.tensor(0))

    def setup(self):
        self.adam = torch.optim.Adam(self.network.parameters())
        return [self.adam]

    def fit(self, batch, choice, progress):
        linear = self.equation.linearise(batch.t, batch.x, choice)
        loss = linear.residual(linear.expand(self.network, batch.t, batch.x)).abs().mean()
        self.adam.param_groups[0]["lr"] = self.learning_rate * (1 - progress)
        self.adam.zero_grad()
        loss.backward()
        self.adam.step()
        self.steps += 1
        return {"critic_loss": loss, "steps": self.steps}


class Extragradient(md.updates.Update):
    """Mirror prox: the explicit step, with the gradient that is found one such step ahead."""

    def __init__(self, eta=0.5):
        self.eta = eta

    def step(self, hamiltonian, choice):
        choose = hamiltonian.actions.choose
        ahead = choose(choice.dual - self.eta * hamiltonian.gradient(choice))
        return choose(choice.dual - self.eta * hamiltonian.gradient(ahead))
