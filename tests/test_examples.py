"""The manual's commands and Python run, and say what they claim."""

import os
import re
import shlex
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from npc_dask.cli import app
from tests.processes import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", ["README.md", "docs/results.md"])
def test_the_python_of_a_page(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(ROOT / name, "python"):
        exec(block, names)
    assert names["result"].n_components == 3


def test_the_readmes_commands_print_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [transcript] = blocks(ROOT / "README.md", "text")
    for step in transcript.split("$ npc-dask ")[1:]:
        command, _, shown = step.partition("\n")
        outcome = CliRunner().invoke(app, shlex.split(command))
        words = shown.removesuffix("…\n").split()
        assert (outcome.exit_code, outcome.output.split()[: len(words)]) == (0, words)
    assert (tmp_path / "report.html").exists()


def test_the_counts_that_the_page_on_choosing_quotes(shared):
    _, shown = blocks(ROOT / "docs" / "choosing.md", "text")[0].split("\n", 1)
    printed = CliRunner().invoke(app, ["estimate", str(shared / "golub.csv")]).stdout
    assert printed.split()[: len(shown.split())] == shown.split()


def test_the_accuracy_benchmark_runs(shared):
    command = [sys.executable, ROOT / "benchmarks" / "accuracy.py", "real", "--runs", "1"]
    settings = os.environ | {"NPC_DASK_DATA": str(shared), "OPENBLAS_NUM_THREADS": "1"}
    header, *rows = re.findall(
        r"^\| (.*) \|$", subprocess.check_output(command, env=settings, text=True), re.MULTILINE
    )
    table = {row.split(" | ")[0]: row.split(" | ") for row in rows}
    assert table["pops"][header.split(" | ").index("auto")] == "1.00"


def test_a_clone_needs_nothing_beside_it():
    files = [*PAGES, *ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")]
    outside = re.compile(r'\.\./shared|"shared"|install "?npc-dask')
    found = {file.name for file in files if outside.search(file.read_text("utf-8"))}
    assert found - {"architecture.md"} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in titles
            ]
