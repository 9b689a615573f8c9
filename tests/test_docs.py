"""The manual's code runs as it is written."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from helpers import ROOT, metrics, run, run_apart

import mdtorch as md

PAGES = "README.md", "docs/problems.md", "docs/terms.md", "docs/stopping.md", "docs/dates.md"
PAGES += "docs/games.md", "docs/results.md", "docs/equilibria.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.slow
def test_the_guide(monkeypatch):
    module, script = blocks("docs/guide.md", "python")
    Path("boat.py").write_text(module)
    monkeypatch.syspath_prepend(".")
    exec(script, {})
    del sys.modules["boat"]

    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/boat.yaml").write_text(blocks("docs/guide.md", "yaml")[0])
    for line in blocks("docs/guide.md", "sh")[0].splitlines():
        assert run_apart(*shlex.split(line)[1:]).returncode == 0
    assert metrics("boat-run")["estimated_error/value"] < 1e-2

    Path("boat-run/metrics.json").unlink()
    for untrusting in (run("evaluate", "boat-run"), run("resume=boat-run")):
        assert "not part of mdtorch" in untrusting.stderr
    assert "boat" not in sys.modules


@pytest.mark.slow
def test_the_readme_and_the_annulus():
    names = {}
    for code in (code for page in PAGES for code in blocks(page, "python")):
        exec(code, names)
    assert names["solution"].value(0.0, [3.5, 0.0]) == pytest.approx(0.25115, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(3))
def test_your_own_parts(part):
    names = {}
    exec(blocks("docs/extending.md", "python")[part], names)
    assert names["solution"].verdict.ok


def test_links_lead_somewhere_and_the_gallery_is_listed():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([\w./-]+\.(?:md|png|py))", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    gallery = (ROOT / "docs" / "problems.md").read_text()
    assert all(f"| `{name}` |" in gallery for name in md.problems.__all__)
