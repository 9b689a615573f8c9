"""Where the residual critic looks."""

import torch

import mdtorch as md
from mdtorch.critics.residual.sampling import Sampler
from mdtorch.equation import LinearEquation
from mdtorch.networks.ansatz import Ansatz
from mdtorch.preparation import scales
from mdtorch.preparation.traits import equation_of


def test_particles_take_turns_in_a_part_of_the_batch():
    equation = equation_of(md.problems.disc())
    sampler = Sampler(Ansatz(equation, scales.measure(equation), 4, 1), 4000, None)
    sampler.t.zero_()
    sampler.x.zero_()  # from where none exits
    for moved in (300, 600, 900, 1200):
        t, x = sampler(share=0.25)
        assert len(t) == 1000
        still = LinearEquation(drift=torch.zeros_like(x), sigma=torch.zeros(1, 2, 2))
        sampler.advance(still, actions=torch.zeros_like(x))
        assert int((sampler.t > 0).sum()) == moved
