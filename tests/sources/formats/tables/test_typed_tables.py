"""Workbooks and Parquet, against the frames that pandas wrote them from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from npc_dask.errors import InputError
from npc_dask.sources.formats.tables import parquet

VALUES = np.random.default_rng(0).normal(size=(50, 9))
VALUES[4, 2] = np.nan
GENES, SAMPLES = [f"gène {i}" for i in range(50)], [f"S{i}" for i in range(9)]
FRAME = pd.DataFrame(VALUES, GENES, SAMPLES)


def test_a_sheet_with_a_title_and_a_legend(tmp_path, describe, contents, labels):
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        pd.DataFrame({"S0": ["control"]}).to_excel(book, sheet_name="legend")
        FRAME.assign(note='3"\tlong\n').to_excel(book, sheet_name="data", startrow=2, startcol=1)
        book.sheets["data"]["B1"] = "Table S1"
    source = describe(tmp_path / "x.xlsx")
    assert_allclose(contents(source), VALUES, rtol=1e-15)
    assert (labels(source, "rows"), labels(source, "columns")) == (GENES, SAMPLES)
    assert "sheet 'data'" in source.notes[0]


def test_sheets_of_like_size_must_be_chosen(tmp_path, describe, contents, truncate):
    with pd.ExcelWriter(path := tmp_path / "x.xlsx") as book:
        FRAME.to_excel(book, sheet_name="counts")
        (2 * FRAME).to_excel(book, sheet_name="tpm")
        FRAME.mask(VALUES[5, 1] == FRAME, "<5").to_excel(book, sheet_name="spoilt", startrow=3)
    with pytest.raises(InputError, match=r"'counts', 'tpm'.* with variable="):
        describe(path)
    assert_allclose(contents(describe(path, variable="tpm")), 2 * VALUES, rtol=1e-15)
    with pytest.raises(InputError, match="'<5' in row 10 "):
        describe(path, variable="spoilt")
    truncate(path)
    with pytest.raises(InputError, match="damaged"):
        describe(path)


@pytest.mark.parametrize("seed", range(12))
def test_parquet_in_any_encoding(tmp_path, monkeypatch, describe, contents, labels, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(parquet, "_CELLS_A_READ", 1 + 60 * seed)
    monkeypatch.setattr(parquet, "_CELLS_JUDGED", 1)
    kind = ["float64", "float32", "Float64", "Int16"][seed % 4]
    numbers = ((100 * FRAME).round() if kind == "Int16" else FRAME).astype(kind)
    frame = [numbers, numbers.rename_axis("symbol"), numbers.reset_index(names="g")][seed % 3]
    frame.assign(kind=pd.Categorical(rng.choice(["a", "b"], 50)), length=range(50)).to_parquet(
        tmp_path / "x.parquet",
        compression=rng.choice(["snappy", "zstd", "gzip"]),
        row_group_size=int(rng.integers(5, 60)),
    )
    source = describe(tmp_path / "x.parquet")
    assert_array_equal(contents(source), numbers.to_numpy(float, na_value=np.nan))
    assert (labels(source, "rows"), labels(source, "columns")) == (GENES, SAMPLES)
    assert source.sample_dim == "columns"


def test_a_tally_amid_a_parquet_table(tmp_path, monkeypatch, describe, contents):
    monkeypatch.setattr(parquet, "_CELLS_JUDGED", 1)
    FRAME.rename({GENES[25]: "N_unmapped"}).to_parquet(tmp_path / "x.parquet")
    assert_array_equal(contents(describe(tmp_path / "x.parquet")), np.delete(VALUES, 25, 0))


def test_parquet_without_labels(tmp_path, describe, contents, truncate):
    pd.DataFrame(VALUES.T).rename(columns=str).to_parquet(path := tmp_path / "x.parquet")
    source = describe(path)
    assert_array_equal(contents(source), VALUES.T)
    assert source.sample_dim == "rows"
    truncate(path)
    with pytest.raises(InputError, match="damaged"):
        describe(path)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.linspace(400.5, 700, 50), name="wavelength"),
        pd.RangeIndex(400, 500, 2, name="wavelength"),
        pd.MultiIndex.from_arrays([np.linspace(400.5, 700, 50), np.arange(50) % 3 / 2]),
    ],
)
def test_the_index_that_parquet_declares_is_no_data(tmp_path, describe, contents, labels, index):
    FRAME.set_axis(index).to_parquet(tmp_path / "x.parquet")
    source = describe(tmp_path / "x.parquet")
    assert_array_equal(contents(source), VALUES)
    assert labels(source, "rows") == list(map(str, index.get_level_values(0)))


def test_parquet_that_cannot_be_read_within_bounds_is_refused(tmp_path, describe):
    pd.DataFrame({"id": SAMPLES, "vector": list(VALUES.T)}).to_parquet(tmp_path / "lists.parquet")
    with pytest.raises(InputError, match=r"'vector' .* holds a list"):
        describe(tmp_path / "lists.parquet")
    FRAME.T.to_parquet(tmp_path / "wide.parquet", row_group_size=1)
    with pytest.raises(InputError, match="raise memory= to that"):
        describe(tmp_path / "wide.parquet", memory=10**5)
