"""Reproducible random numbers that leave the caller's own stream alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Draw from the stream named by `key`, such as (seed, iteration, rank).

    Keyed streams mean that a checkpoint needs no random state. Most draws happen on the CPU.
    """
    generators = torch.default_generator, *torch.cuda.default_generators  # none until CUDA is used
    before = [generator.get_state() for generator in generators]
    for generator in generators:
        generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
    try:
        yield
    finally:
        for generator, state in zip(generators, before, strict=True):
            generator.set_state(state)


@contextmanager
def keeping_pythons_stream() -> Iterator[None]:
    """Put the state of `random` back afterwards, since importing Lightning draws from it."""
    before = random.getstate()
    try:
        yield
    finally:
        random.setstate(before)


def directions(n: int, dim: int) -> Tensor:
    """Uniform unit vectors."""
    return torch.nn.functional.normalize(torch.randn(n, dim, dtype=torch.float64), dim=-1)


def uniform(*shape: int) -> Tensor:
    return torch.rand(shape, dtype=torch.float64)


def log_uniform(n: int, finest: float) -> Tensor:
    """Numbers in (0, 1) with an equal share in every octave above `finest`."""
    return finest * ((1 + 1 / finest) ** uniform(n) - 1)
