"""Training keeps to CUDA's rules, which are emulated so that no GPU is needed."""

import math
import sys

import lightning
import own_parts
import pytest
import torch
from cuda_rules import GPU, CudaRules, on_gpu
from helpers import make_problem, rough_disc, solve

import mdtorch as md
from benchmarks.field import CASES
from mdtorch.support import seeded
from mdtorch.training import trainer as training

SMALL = {"iterations": 2, "batch_size": 200, "width": 6}
FEWER = {"han_jentzen_e": {"dim": 10}, "regulator": {"dim": 10}, "disc_finite": {"points": 5}}


class OnTheGpu(lightning.Callback):
    """Does what Lightning would, between the start and the end of training."""

    steps = 0

    def on_train_start(self, trainer, module):
        self.rules = CudaRules().__enter__()
        module.to(GPU)

    def on_train_batch_end(self, trainer, module, *_):
        assert all(map(on_gpu, module.parameters()))
        self.steps += 1

    def on_train_end(self, trainer, module):
        module.to("cpu")
        self.on_exception()

    def on_exception(self, *_):
        self.rules.__exit__(None, None, None)


@pytest.fixture
def gpu(monkeypatch):
    callback, trainer = OnTheGpu(), training._trainer
    monkeypatch.setattr(training, "_trainer", lambda *given: trainer(*given, callback))
    return callback


def test_the_rules_catch_what_cuda_would():
    with CudaRules():
        x = torch.ones(3).to(GPU)
        assert (x[torch.arange(2)] * torch.tensor(2.0)).device == GPU
        for fault in (lambda: x + torch.ones(3), lambda: torch.ones(3)[x > 0], x.numpy):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                fault()


@pytest.mark.slow
@pytest.mark.parametrize("name", md.problems.__all__)
def test_the_gallery(name, gpu):
    solve(getattr(md.problems, name)(**FEWER.get(name, {})), **SMALL)
    assert gpu.steps == 2


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (rough_disc(2), {"policy": "actor"}),
        (make_problem(), {"critic": "martingale"}),
        (md.problems.regulator(4), {"critic": "costate"}),
        (make_problem(), {"optimizer": "adam", "eta": 0.1}),
        (md.problems.queues(4), {"critic": "martingale"}),
        (make_problem(), {"network": own_parts.network, "width": None}),
        (make_problem(), {"network": own_parts.network, "width": None, "critic": "martingale"}),
        (make_problem(), {"critic": own_parts.Collocation(), "update": own_parts.Extragradient()}),
    ],
)
@pytest.mark.slow
def test_each_critic_and_policy(problem, settings, gpu):
    solution = solve(problem, **SMALL | settings)
    assert gpu.steps == 2 and math.isfinite(solution.history[-1]["critic_loss"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["insurer", "market_maker", "throttle", "calls", "pillar", "cake"])
def test_further_terms_and_walls_without_noise(name, gpu):
    solve(CASES[name]().problem, **SMALL)
    assert gpu.steps == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["perpetual", "cash", "injections"])
def test_stops_and_interventions(name, gpu):
    solve(CASES[name]().problem, **SMALL)
    assert gpu.steps == 2


def test_a_seed_reaches_the_gpu_generator_and_leaves_it_as_it_was(monkeypatch):
    generator = torch.Generator().manual_seed(5)
    monkeypatch.setattr(torch.cuda, "default_generators", (generator,))
    first, second, third = (seeded(key)(torch.rand)(1, generator=generator) for key in (1, 1, 2))
    assert first == second != third and generator.initial_seed() == 5


def test_a_prompt_cannot_start_more_processes(monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(md.InputError, match="devices.*notebook.*script"):
        solve(make_problem(), devices=2)
