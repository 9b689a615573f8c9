"""A user's own parts on the command line."""

import shutil
from pathlib import Path

import own_parts
import pytest
import torch
from helpers import metrics, points, run

import mdtorch as md

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = ["solver.iterations=3", "solver.batch_size=100", "evaluate=false", "logger=csv"]
PARTS = [
    "solver.network._target_=own_parts.network",
    "solver.network.width=5",
    "solver.critic._target_=own_parts.Collocation",
    "+solver.critic.learning_rate=1e-3",
    "solver.update._target_=own_parts.Extragradient",
    "solver.update.eta=0.01",
]


def test_a_run_is_the_solve_with_the_same_objects():
    assert run(*SMALL, *PARTS, "hydra.run.dir=run").returncode == 0
    solution = md.solve(
        md.problems.disc(),
        network=lambda inputs: own_parts.network(inputs, width=5),
        critic=own_parts.Collocation(learning_rate=1e-3),
        update=own_parts.Extragradient(eta=0.01),
        iterations=3,
        batch_size=100,
        check=False,
    )
    assert md.load("run", trust=True).history == solution.history
    assert metrics("run")["recipe/critic"].startswith("Collocation")


@pytest.mark.slow
def test_nothing_is_imported_without_trust_and_with_it_the_run_resumes():
    run(*SMALL, *PARTS, "trainer.checkpoint_seconds=0", "hydra.run.dir=whole")
    shutil.copytree("whole", "part")
    for file in ("metrics.json", "solution.pt", "checkpoints/step-000000003.ckpt"):
        Path("part", file).unlink()
    for untrusting in (run("resume=part"), run("export", "whole", "table.npz")):
        assert untrusting.returncode == 2
        assert "own_parts." in untrusting.stderr and "trust" in untrusting.stderr

    assert run("resume=part", "trust=true").returncode == 0
    whole, resumed = (md.load(name, trust=True) for name in ("whole", "part"))
    t, x = points(whole.problem, 20)
    assert torch.equal(resumed.action(t, x), whole.action(t, x))
    assert run("export", "whole", "table.npz", "--points=3", "--trust").returncode == 0


@pytest.mark.slow
def test_a_config_file_names_the_librarys_own_parts_which_need_no_trust():
    Path("conf/solver").mkdir(parents=True)
    Path("conf/solver/mine.yaml").write_text(
        "defaults: [galerkin, _self_]\n"
        "critic: {_target_: mdtorch.critics.ResidualCritic}\n"
        "update: {_target_: mdtorch.updates.ExplicitStep, eta: 0.01}\n"
    )
    run("--config-dir", "conf", "solver=mine", *SMALL, "hydra.run.dir=objects")
    run(*SMALL, "solver.eta=0.01", "hydra.run.dir=names")
    Path("objects/metrics.json").unlink()
    assert run("resume=objects").returncode == 0
    assert md.load("objects").history == md.load("names").history


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["solver.network._target_=own_parts.netwrok"], "cannot import"),
        (["solver.network.width=5"], "expected a `_target_`"),
        ([PARTS[0], "solver.network.widht=5"], "Did you mean 'width'"),
        ([PARTS[4], "solver.update.etta=1"], "Did you mean 'eta'"),
        (["solver=fdm", PARTS[0]], "fdm setting"),
    ],
)
def test_a_bad_part_is_refused_before_anything_is_written(overrides, words):
    refused = run(*overrides, "logger=csv", "hydra.run.dir=run")
    assert refused.returncode == 2 and words in refused.stderr
    assert not Path("run/config.yaml").exists()
