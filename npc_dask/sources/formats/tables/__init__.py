"""Tables."""

from npc_dask.sources.formats.entry import Format

FORMATS = (
    Format(
        name="tables (.csv, .tsv, .txt, .gct)",
        suffixes=(".csv", ".tsv", ".tab", ".txt", ".gct", ".dat", ".psv"),
        compressed=True,
        open=f"{__name__}.table:table_source",
    ),
    Format(
        name="spreadsheet",
        suffixes=(".xlsx", ".xls", ".ods"),
        refusal="{path} is a spreadsheet: save the sheet as CSV.",
    ),
)
