"""A table read in pieces gives what it gives when read whole: values, labels and refusals."""

import gzip
import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from npc_dask.sources.formats.tables import pieces, reading
from npc_dask.sources.formats.tables.spool import SpooledArray

VALUES = np.random.default_rng(0).normal(size=(120, 9)) * np.logspace(-20, 4, 9)
VALUES[[3, 50, 50, 90], [1, 0, 8, 4]] = np.nan
GENES, SAMPLES = [f"gène_{i}" for i in range(120)], [f"S{i}" for i in range(9)]
FRAME = pd.DataFrame(VALUES, pd.Index(GENES, name="symbol"), SAMPLES)
CLEAN = FRAME.to_csv()
HEADER, *ROWS = CLEAN.splitlines()


def lines(*parts):
    return "\n".join(parts) + "\n"


def with_line(text):
    return lines(HEADER, *ROWS[:60], text, *ROWS[60:])


def with_leading(column):
    return FRAME.assign(note=column).iloc[:, [9, *range(9)]].to_csv()


@pytest.fixture(params=["by columns", "as one column", "line by line"])
def table(request, monkeypatch, tmp_path, describe):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 3000)
    monkeypatch.setattr(reading, "SHORT_BYTES", 0)
    monkeypatch.setattr(reading, "_HEAD_LINES", 14)
    if request.param == "as one column":
        monkeypatch.setattr(pieces, "_MOST_COLUMNS", 1)
    if request.param == "line by line":
        monkeypatch.setattr(pieces.BodyParser, "_compiled", lambda *_: None)

    def open_text(content, memory=20_000):
        (tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return describe(tmp_path / "x.csv", memory=memory)

    return open_text


SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "R": FRAME.to_csv(sep=" ", index_label=False, quoting=2, na_rep="NA"),
    "wide blanks": FRAME.to_csv(sep=" ", na_rep="NA").replace(" -", "  -"),
    "all quoted": FRAME.to_csv(quoting=1),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "titles": lines(*["Instrument,A7"] * 3, HEADER, *ROWS, "", "Source: ours"),
    "a comment": with_line("# more"),
    "a blank line": with_line(""),
    "an empty row": with_line("," * 9),
    "a spacer": with_line("---" + "," * 9),
    "a row of text": with_line("group" + ",a" * 9),
    "a tally": with_line("N_unmapped" + ",900" * 9),
    "a total": lines(HEADER, *ROWS, "Total" + ",1.5" * 9),
    "text that begins late": with_leading([""] * 30 + ["kinase"] * 90),
    "separators in text": with_leading(["a"] * 60 + ["a,b"] * 60),
}


@pytest.mark.parametrize("form", SAVED)
def test_values_are_exact_and_never_held_whole(table, contents, labels, form):
    source = table(SAVED[form])
    assert_array_equal(contents(source), VALUES)
    assert (labels(source, "rows"), labels(source, "columns")) == (GENES, SAMPLES)
    assert isinstance(source.data.storages()[0].values, SpooledArray)


def test_line_breaks_inside_cells(table, contents):
    text = with_leading(["a"] * 60 + ["b\nc"] * 60)
    assert_array_equal(contents(table(text, memory=10**6)), VALUES)
    with pytest.raises(InputError, match="read whole: raise memory="):
        table(text)


@pytest.mark.parametrize(("header", "index"), [(True, True), (False, True), (False, False)])
def test_labels_that_are_numbers_or_absent(table, contents, header, index):
    assert_array_equal(
        contents(table(pd.DataFrame(VALUES).to_csv(header=header, index=index))), VALUES
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line("x" + ",1" * 8 + ",oops"), r"'oops' in row 62 \('x'\), column 10"),
        (with_line("x" + ",1" * 8 + ",1_0"), "'1_0' in row 62"),
        (with_line("x" + ",1" * 8 + ",0x10"), "'0x10' in row 62"),
        (with_line("x" + ",1" * 8), "Line 62 .* has 9 fields"),
        (with_line("x" + ",1" * 10), "Line 62 .* has 11 fields"),
        (with_line('"x' + ",1" * 9), "quotation mark on line 62"),
        (with_line("#x" + ",1" * 9), "Line 62 .* data or a comment"),
        (lines(HEADER, *ROWS[:20], *["x" + ",1" * 8 + ",low"] * 200), "'low' in row 22"),
        (CLEAN[:-60], "Line 121 .* truncated"),
        (gzip.compress(CLEAN.encode())[:-40], "truncated"),
    ],
    ids=lambda value: value[-12:] if isinstance(value, str) else "",
)
def test_faults_far_down_are_located(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content)


@pytest.fixture(scope="module")
def long_table(tmp_path_factory):
    values = np.random.default_rng(1).integers(0, 9, (30_000, 100))
    path = tmp_path_factory.mktemp("long") / "x.txt"
    text = np.full((len(values), 200), ord("\t"), np.uint8)
    text[:, ::2], text[:, -1] = values + ord("0"), ord("\n")
    path.write_bytes(text.tobytes())
    return path, values


def test_what_does_not_fit_goes_to_a_file_without_a_name(long_table, tmp_path, describe):
    path, values = long_table
    tracemalloc.start()
    source = describe(path, memory=50_000_000, scratch=str(tmp_path))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 8 * values.size / 4
    assert os.name == "nt" or not list(tmp_path.iterdir())
    assert_array_equal(source.data.read((slice(7, 20_000), slice(3, 9))), values[7:20_000, 3:9])
    with pytest.raises(InputError, match="give scratch="):
        describe(path, memory=50_000_000, scratch=str(path / "below a file"))


@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_a_spooled_table_on_a_cluster(long_table):
    from distributed import Client

    path, values = long_table
    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0") as client:
        gram = npc_dask.compute_gram(path, memory="200MB", client=client)
    centred = values.T - values.mean(axis=1)
    np.testing.assert_allclose(gram.matrix, centred @ centred.T / len(values), atol=1e-10)
