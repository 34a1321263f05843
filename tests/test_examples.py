"""The examples and the manual's Python run, and say what they claim."""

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
        ("genotypes.py", ["Warning:", "\n3 components (", "North and south alone: 1"]),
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


def test_the_readmes_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("npc-dask")
    ]
    assert len(commands) >= 3
    for command in commands:
        assert CliRunner().invoke(app, command).exit_code == 0, command


def test_the_readmes_output_is_real(shared):
    shown = blocks(ROOT / "README.md", "text")[0].partition("\n")[2]
    outcome = CliRunner().invoke(app, ["estimate", str(shared / "golub.csv")])
    printed = (outcome.stdout + outcome.stderr).replace(f"{shared}/", "")
    assert shown.split() == printed.split()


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
