"""What MkDocs needs to make a site that works from the disk, without a network."""

import html
import json
import re
from pathlib import Path

from latex2mathml.converter import convert

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

# Browsers start no worker from a file, but they do from a text in memory.
START_SEARCH = """if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([%s]));
  window.Worker = class extends Worker { constructor() { super(source); } };
}
"""


def on_page_content(content, page, **_):
    """Turn LaTeX into MathML, which browsers draw without a script."""

    def as_mathml(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
            raise ValueError(f"{page.file.src_uri}: latex2mathml does not know {unknown[1]}")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(as_mathml, content)


def on_post_build(config):
    site = Path(config.site_dir)
    [worker] = site.glob("assets/javascripts/workers/search.*.js")
    [script] = config.extra["polyfills"]
    (site / script).write_text(START_SEARCH % json.dumps(worker.read_text("utf-8")), "utf-8")
