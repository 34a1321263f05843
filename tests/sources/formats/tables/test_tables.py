import bz2
import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from npc_dask.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(14, 9)).round(4)
VALUES[:, 2] = (VALUES[:, 2] * 2000).round(2)
GENES, SAMPLES = [f"gène_{i}" for i in range(14)], [f"S{i}" for i in range(9)]
FRAME = pd.DataFrame(VALUES, pd.Index(GENES, name="symbol"), SAMPLES)
COUNTS = pd.DataFrame(np.random.default_rng(1).poisson(400, (14, 9)), FRAME.index, SAMPLES)
CLEAN = FRAME.to_csv()
HEADER, *ROWS = CLEAN.splitlines()


def lines(*parts):
    return "\n".join(parts) + "\n"


@pytest.fixture
def table(tmp_path, describe):
    def open_text(content, name="x.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return describe(tmp_path / name)

    return open_text


SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "tabs": FRAME.to_csv(sep="\t"),
    "bars": FRAME.to_csv(sep="|"),
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "decimal commas and tabs": FRAME.to_csv(sep="\t", decimal=","),
    "decimal commas and spaces": FRAME.to_csv(sep=" ", decimal=","),
    "decimal commas in quotes": FRAME.to_csv(decimal=","),
    "declared separator": "sep=;\n" + FRAME.to_csv(sep=";"),
    "grouped thousands": FRAME.map("{:,}".format).to_csv(),
    "true minus signs": CLEAN.replace("-", "−"),
    "aligned": FRAME.rename_axis(None).to_string(),
    "spaces after commas": CLEAN.replace(",", ", "),
    "all quoted": FRAME.to_csv(quoting=1),
    "titles": lines("Study 12, run 3", "", "Exported 2024", HEADER, *ROWS),
    "many titles": lines(*["Instrument,A7", "Exported today"] * 20, HEADER, *ROWS),
    "padded titles": lines("Study" + "," * 9, "," * 9, "Run,3" + "," * 8, HEADER, *ROWS),
    "titles and spaces": "Leukemia study\n" + FRAME.to_csv(sep=" "),
    "comments": lines('# a 3" disk, b', HEADER, *ROWS[:4], "# more", *ROWS[4:], "# end"),
    "commented header": lines("# made today", "#" + HEADER, *ROWS),
    "footer": lines(HEADER, *ROWS, "", "Source: our laboratory"),
    "empty rows": lines("", HEADER, *ROWS[:3], "", "," * 9, "  ", *ROWS[3:], "", ""),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing in the body": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing in the header": lines(HEADER + ",", *ROWS),
    "R's short header": FRAME.to_csv(index_label=False),
    "R's write.table": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "short header and trailing tabs": FRAME.to_csv(sep="\t", index_label=False).replace(
        "\n", "\t\n"
    ),
    "blank corner": FRAME.rename_axis(None).to_csv(),
    "text columns": FRAME.assign(note='a, "b"\nc', kind="x;y").iloc[:, [9, *range(9), 10]].to_csv(),
    "text rows": lines(HEADER, "group" + ",ALL" * 4 + ",AML" * 5, ",-" * 9, *ROWS),
    "a total": pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).to_csv(),
    "GEO": lines("!Series_title\tx", "!Sample_kind" + "\tRNA" * 9, FRAME.to_csv(sep="\t"), "!end"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_is_the_clean_one(table, contents, labels, form):
    source = table(SAVED[form])
    assert_array_equal(contents(source), VALUES)
    assert (labels(source, "rows"), labels(source, "columns")) == (GENES, SAMPLES)
    assert (source.sample_dim, source.warnings) == ("columns", ())


@pytest.mark.parametrize("frame", [FRAME, COUNTS, FRAME.T, COUNTS.T])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("separator", ", ")
def test_whatever_pandas_writes(table, contents, frame, header, index, numbered, separator):
    frame = pd.DataFrame(frame.to_numpy()) if numbered else frame
    source = table(frame.to_csv(header=header, index=index, sep=separator))
    assert_array_equal(contents(source), frame)
    assert ("columns" in source.coords, "rows" in source.coords) == (header, index)
    assert (source.shape[source.dims.index(source.sample_dim)], source.warnings) == (9, ())


@pytest.mark.parametrize("delimiter", ", ")
def test_what_numpy_writes(tmp_path, describe, contents, delimiter):
    np.savetxt(tmp_path / "x.txt", VALUES, delimiter=delimiter, header=delimiter.join(SAMPLES))
    assert_array_equal(contents(describe(tmp_path / "x.txt")), VALUES)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "null", "#N/A", ".", "-", "?", " "])
@pytest.mark.parametrize("labelled", [True, False])
def test_missing_values(table, contents, spelling, labelled):
    values = VALUES.copy()
    values[[0, 3, 5, 13], [0, 0, 8, 8]] = np.nan
    frame = pd.DataFrame(values, GENES, SAMPLES)
    source = table(frame.to_csv(na_rep=spelling, header=labelled, index=labelled))
    assert_array_equal(contents(source), values)


@pytest.mark.parametrize("word", ["oops", "1_000", "<5", "12%", "1,5"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (6, 4), (13, 8)])
def test_a_stray_word_is_located(table, word, row, column):
    frame = FRAME.astype(object)
    frame.iloc[row, column] = word
    place = rf"'{word}' in row {row + 2} \('gène_{row}'\), column {column + 2} \('S{column}'\)"
    with pytest.raises(InputError, match=place):
        table(frame.to_csv())


@pytest.mark.parametrize("column", [0, 4, 8])
def test_a_column_mostly_below_detection_is_not_dropped(table, column):
    frame = FRAME.astype(object)
    frame.iloc[:11, column] = "below LOD"
    with pytest.raises(InputError, match="'below LOD' in row 2"):
        table(frame.to_csv())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-30], "Line 15 .* where the table has 10"),
        (CLEAN + "gène_1", "Line 16 .* truncated"),
        (lines(HEADER, ROWS[0].rpartition(",")[0], *ROWS[1:]), "Line 2 .* has 9 fields"),
        (lines(HEADER, *ROWS[:5], ROWS[5] + ",7", *ROWS[6:]), "Line 7 .* has 11 fields"),
        (lines(HEADER, *ROWS[:5], '"' + ROWS[5], *ROWS[6:]), "quotation mark on line 7"),
        (lines(HEADER, *ROWS[:5], "#" + ROWS[5], *ROWS[6:]), "Line 7 .* data or a comment"),
        (gzip.compress(CLEAN.encode())[:-40], "truncated"),
        ((COUNTS * 3 - 200).map("{:,}".format).to_csv(sep="\t"), "decimals or a thousands"),
        ((COUNTS * 3 - 200).map("{:,}".format).to_csv(sep=";").replace(",", "."), "thousands"),
        (HEADER, "no block of numbers"),
        ("\n \n", "is empty"),
    ],
    ids=lambda value: value[-12:] if isinstance(value, str) else "",
)
def test_broken_and_ambiguous_files_get_a_message(table, content, message):
    with pytest.raises(InputError, match=message) as error:
        table(content)
    assert "x.csv" in str(error.value)


ENTREZ = [7157, 672, 1956, 4609, 3845, 5728, 207, 1029, 5290, 673, 2064, 7422, 348, 3569]


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_axis(range(1990, 1999), axis=1),
        FRAME.set_axis([400.5, 402.1, 403, 407.7, 411.2, 412, 415.3, 420.9, 421.4], axis=1),
        FRAME.set_axis(pd.Index(ENTREZ, name="code")),
        COUNTS.set_axis(pd.Index(ENTREZ, name="entrez_id")),
        COUNTS.set_axis(ENTREZ),
        COUNTS.set_axis(ENTREZ[:7] * 2),
        COUNTS.set_axis(pd.Index([*ENTREZ[:-1], "7b"], name="gene")),
        COUNTS.set_axis([12, 3, 7, 40, 5, 8, 22, 9, 1], axis=1).rename_axis("gene"),
        FRAME.set_axis([f"{i}_{i}" for i in range(14)]),
        FRAME.set_axis([f"#{i}" for i in range(14)]),
        FRAME.set_axis(["NA", "nan", "007", "1e5", "1-Mar", *GENES[5:]]),
    ],
)
def test_labels_that_look_like_numbers(table, contents, labels, frame):
    source = table(frame.to_csv())
    assert_array_equal(contents(source), frame)
    assert labels(source, "rows") == list(map(str, frame.index))
    assert labels(source, "columns") == list(map(str, frame.columns))


def test_numbers_taken_as_labels_are_mentioned(table, contents, labels):
    source = table(FRAME.T.assign(label=[0, 1, 1] * 3).set_axis(range(2001, 2010)).to_csv())
    assert_array_equal(contents(source), VALUES.T)
    assert labels(source, "label") == [0, 1, 1] * 3
    assert "annotations, not as data: 'label'" in source.notes[0]
    assert "first column were taken as labels" in source.notes[1]


@pytest.mark.parametrize(
    ("frame", "doubt"),
    [
        (FRAME.assign(y=[0, 1] * 7), "column 11 ('y') was read as data"),
        (COUNTS.set_axis(pd.Index(np.multiply(ENTREZ, 99), name="code")), "look like labels"),
    ],
)
def test_numbers_that_may_not_be_data_get_a_warning(table, frame, doubt):
    assert doubt in table(frame.to_csv()).warnings[0]


def test_annotations_label_the_other_side(table, labels):
    frame = FRAME.assign(chromosome=[*range(1, 13), "X", "Y"]).iloc[:, [9, *range(9)]]
    header, *rows = frame.to_csv().splitlines()
    source = table(lines(header, "group,," + ",".join("aaaabbbbb"), *rows))
    assert source.shape == VALUES.shape
    assert labels(source, "group") == list("aaaabbbbb")
    assert labels(source, "chromosome")[-3:] == ["12", "X", "Y"]


def test_gct_declares_its_annotations_and_its_size(table, contents, labels):
    frame = FRAME.assign(Description=ENTREZ).iloc[:, [9, *range(9)]]
    header, *rows = frame.to_csv(sep="\t").splitlines()
    assert_array_equal(contents(table(lines("#1.2", "14\t9", header, *rows), "x.gct")), VALUES)
    source = table(lines("#1.3", "14\t9\t1\t1", header, "dose\tna" + "\t2" * 9, *rows), "x.gct")
    assert_array_equal(contents(source), VALUES)
    assert (source.sample_dim, labels(source, "dose")) == ("columns", [2] * 9)
    with pytest.raises(InputError, match=r"declares 14 rows .* holds 13"):
        table(lines("#1.2", "14\t9", header, *rows[:-1]), "x.gct")


def test_a_very_wide_table(table, contents):
    values = np.random.default_rng(2).integers(0, 99, (8, 100_000))
    header = ",".join(f'"gene {index}"' for index in range(values.shape[1]))
    source = table(lines(header, *(",".join(map(str, row)) for row in values.tolist())))
    assert_array_equal(contents(source), values)
