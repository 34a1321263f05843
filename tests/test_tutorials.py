"""The tutorials run as typed, and the output that they show is what their code prints.

With NPC_DASK_RENEW=1, they write their output into the pages and their pictures into docs/figures.
"""

import io
import os
import re
import shlex
import textwrap
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from matplotlib import pyplot
from PIL import Image
from typer.testing import CliRunner

from npc_dask.cli import app
from tests.processes import ROOT

FIGURES = ROOT / "docs" / "figures"
PAGES = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
# A block of code, and the block of text right after it, which shows what it prints.
STEP = re.compile(
    r"```(?P<language>python|sh|yaml)\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?",
    re.DOTALL,
)


def run(language, code, names):
    """Do what the reader is told to do with a block, and return what is printed."""
    if language == "python":
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    if language == "yaml":
        Path(code.splitlines()[0].removeprefix("# ")).write_text(code, encoding="utf-8")
        return ""
    program, *arguments = shlex.split(code.replace("\\\n", ""))
    if program == "pip":
        return ""
    assert program == "npc-dask"
    outcome = CliRunner().invoke(app, arguments)
    assert outcome.exit_code == 0, outcome.output
    # The pages have shown the rows of the summary already.
    return outcome.output.partition("  Estimates")[0] + "  …"


def as_shown(printed):
    """Wrapped to fit a page, with an ellipsis for what depends on the machine."""
    printed = printed.replace(f"{Path.cwd()}{os.sep}", "…/")
    printed = re.sub(r"within [\d.]+ [kMG]B", "within … MB", printed)
    printed = re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1:…", printed)
    return "".join(
        textwrap.fill(line, 100, subsequent_indent=" " * (13 if line.startswith(" ") else 2)) + "\n"
        for line in printed.splitlines()
    )


def renew(page, text, outputs):
    def with_output(step):
        output = outputs[step.start()]
        block = f"```{step['language']}\n{step['code']}```\n"
        return f"{block}\n```text\n{output}```\n" if output else block

    page.write_text(STEP.sub(with_output, text), encoding="utf-8")
    for picture in Path().glob("*.png"):
        with Image.open(picture) as image:
            small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(FIGURES / picture.name, optimize=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    request.addfinalizer(lambda: pyplot.close("all"))
    text, names = page.read_text(encoding="utf-8"), {}
    steps = list(STEP.finditer(text))
    outputs = {step.start(): as_shown(run(step["language"], step["code"], names)) for step in steps}
    if os.environ.get("NPC_DASK_RENEW"):
        renew(page, text, outputs)
    else:
        for step in steps:
            assert outputs[step.start()].split() == (step["shown"] or "").split(), step["code"]

    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\]\(\.\./figures/(.*?)\)", text))

    methods = " ".join(re.findall(r"^> (.*)", text, re.MULTILINE))
    (answer,) = re.findall(r"(\d+) components (\(firm\)|\(range \d+ to \d+\))", methods)
    assert f"Recommended: {' '.join(answer)}" in "".join(outputs.values())
