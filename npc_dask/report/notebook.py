"""The summaries as HTML fragments. They set no text colour, so they suit dark themes too."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from npc_dask.report import text
from npc_dask.support.advice import spelled

if TYPE_CHECKING:
    from npc_dask.records.gram_record import GramRecord
    from npc_dask.records.result_record import ResultRecord

_CELL = "text-align:left;vertical-align:top;padding:.15em 1em .15em 0"
_WARNING = "border-left:4px solid #e69f00;background:#e69f0022;padding:.4em .8em;margin:.5em 0"
# Notebooks would otherwise typeset a label such as $x_$ as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def result_html(result: ResultRecord) -> str:
    rows = [*text.answer_rows(result), *text.input_rows(result)]
    lead = f"<p>{as_text(text.recommendation_line(result))}</p>"
    return _card(text.count_phrase(result), text.method_phrase(result), result.warnings, rows, lead)


def gram_html(gram: GramRecord) -> str:
    return _card(text.gram_title(gram), "X Xᵀ/d", gram.origin.warnings, text.provenance_rows(gram))


def plan_html(rows: text.Rows) -> str:
    return _card("Plan of the pass", "from metadata alone", [], rows)


def rows_html(rows: text.Rows) -> str:
    cells = "".join(
        f'<tr><th scope="row" style="{_CELL}">{escape(label)}</th>'
        f'<td style="{_CELL};overflow-wrap:anywhere">{as_text(value)}</td></tr>'
        for label, value in rows
    )
    return f'<table style="margin-left:0;table-layout:auto">{cells}</table>'


def warnings_html(warnings: Sequence[str]) -> str:
    return "".join(
        f'<p class="warning" style="{_WARNING}"><strong>Warning:</strong> {as_text(sentence)}</p>'
        for sentence in map(spelled, warnings)
    )


def as_text(words: str) -> str:
    """Escape words that stand between tags, never in an attribute."""
    return escape(words, quote=False)


def _card(
    title: str, subtitle: str, warnings: Sequence[str], rows: text.Rows, lead: str = ""
) -> str:
    return (
        f'<div class="{_NO_MATH}" style="max-width:56em">'
        f'<p><strong style="font-size:1.4em">{as_text(title)}</strong> ({as_text(subtitle)})</p>'
        f"{lead}{warnings_html(warnings)}{rows_html(rows)}</div>"
    )
