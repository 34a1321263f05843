"""The examples and the manual's Python run, and say what they claim."""

import os
import re
import shlex
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from npc_dask.cli import app
from npc_dask.options import declared
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("script", "claims"),
    [
        ("image_stack.py", ["stage:", "\n3 components", "The report is"]),
        ("genotypes.py", ["Without pruning: 4", "\n3 components ("]),
        ("counts.py", ["With batch and age: 4", "\n2 components", "Regressed out"]),
        ("denoising.py", ["8 components are recommended", "closest to the truth with 8 "]),
        ("cluster_job.py", ["Chunk 0.20", "holds 5 of 8 parts", "\n4 components"]),
    ],
)
def test_an_example(tmp_path, script, claims):
    command = [sys.executable, "-X", "utf8", ROOT / "examples" / script, tmp_path]
    output = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
    assert [claim for claim in claims if claim not in output] == []


@pytest.mark.parametrize("name", ["README.md", "docs/results.md"])
def test_the_python_of_a_page(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(ROOT / name, "python"):
        exec(block, names)
    assert names["result"].n_components == 3


def replay(transcript, folder, shown_as):
    """Run each `$ npc-dask` line, and compare what it prints with the lines below it."""
    steps = transcript.split("$ npc-dask ")[1:]
    assert steps
    for step in steps:
        command, _, shown = step.partition("\n")
        outcome = CliRunner().invoke(app, shlex.split(command))
        printed = (outcome.stdout + outcome.stderr).replace(f"{folder.resolve()}/", shown_as)
        assert printed.split() == shown.split()


def test_the_readmes_commands_run_as_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    replay(blocks(ROOT / "README.md", "text")[0], tmp_path, "…/")
    lines = [line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("npc-dask")
    ]
    assert len(commands) >= 3
    for command in commands:
        assert CliRunner().invoke(app, command).exit_code == 0, command


def test_the_readmes_output_on_real_data(shared, monkeypatch):
    monkeypatch.chdir(shared)
    replay(blocks(ROOT / "README.md", "text")[1], shared, "")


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


def test_the_reference_has_every_option():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in declared() if f"| `{name}" not in reference] == []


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
