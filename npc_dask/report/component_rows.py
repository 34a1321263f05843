"""The table of components, as HTML."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from npc_dask.errors import listing
from npc_dask.report.notebook import as_text

if TYPE_CHECKING:
    import pandas as pd

OPEN_ROWS = 12
HEADS = ("", "variance", "× noise", "stability", "goes with")
KEY = (
    "× noise: the eigenvalue in the fitted model, over the largest that noise would give. "
    "Stability: how well subsets of the samples find the component again. Goes with: the "
    "annotation that explains it best, if any does after allowing for all comparisons, and the "
    "share that it explains."
)


def components_html(table: pd.DataFrame, recommended: int) -> str:
    """`table` is `Result.components`. A long one is folded below its first rows."""
    if table.empty:
        return "<p>No component stands above the noise.</p>"
    rows = [_row(number, row, recommended) for number, row in table.iterrows()]
    shown = len(rows) if len(rows) <= OPEN_ROWS + 3 else OPEN_ROWS
    html = _table(rows[:shown])
    if rest := rows[shown:]:
        html += f"<details><summary>{len(rest):,} more</summary>{_table(rest)}</details>"
    grey = " Rows in grey lie beyond the recommended count." * (len(rows) > recommended)
    return f'{html}<p class="key">{KEY}{grey}</p>'


def _table(rows: list[str]) -> str:
    heads = "".join(f"<th>{head}</th>" for head in HEADS)
    return f'<table class="components"><thead><tr>{heads}</tr></thead>{"".join(rows)}</table>'


def _row(number: int, one: pd.Series, recommended: int) -> str:
    about = [f"{one.goes_with} ({one.explained:.0%})"] if isinstance(one.goes_with, str) else []
    about += [f"carried by {listing(one.carried_by, 5)}"] if one.carried_by else []
    cells = (
        f"{one.variance_share:.1%}" if one.variance_share >= 0.001 else "<0.1%",
        _number(one.above_noise, ".2f" if one.above_noise < 10 else ",.0f"),
        _number(one.repeats, ".0%"),
        "; ".join(about) or "–",
    )
    start = '<tr class="beyond">' if number > recommended else "<tr>"
    data = "".join(f"<td>{as_text(cell)}</td>" for cell in cells)
    return f'{start}<th scope="row">PC{number}</th>{data}</tr>'


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "–"
