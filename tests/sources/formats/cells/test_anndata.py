import subprocess
import sys

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from tests.reference import assert_is_gram_of

COUNTS = np.random.default_rng(0).poisson(0.7, (12, 30)).astype("f4")
CELLS, GENES = [f"cell{i}" for i in range(12)], [f"gene{i}" for i in range(30)]
LAYOUTS = [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix]

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2")


def annotated(layout=np.asarray):
    obs = {"kind": pd.Categorical(["T", "B", None] * 4), "age": pd.array([1, None] * 6, "Int64")}
    data = anndata.AnnData(
        layout(COUNTS),
        obs=pd.DataFrame(obs, index=pd.Index(CELLS, name="barcode")),
        var=pd.DataFrame({"chrom": ["1", "X"] * 15}, index=GENES),
        layers={"doubled": layout(2 * COUNTS)},
    )
    data.raw = anndata.AnnData(layout(3 * COUNTS[:, :20]), var=data.var[:20])
    return data


def stored_as(form, data, folder):
    if form == "object":
        return data
    if form == "zarr":
        data.write_zarr(folder / "x.zarr")
        return folder / "x.zarr"
    data.write_h5ad(folder / "x.h5ad", compression="gzip" if form == "gzip" else None)
    return (
        anndata.read_h5ad(folder / "x.h5ad", backed="r") if form == "backed" else folder / "x.h5ad"
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["h5ad", "gzip", "zarr", "object", "backed"])
def test_matrices_and_labels(tmp_path, describe, contents, labels, layout, form):
    data = stored_as(form, annotated(layout), tmp_path)
    source = describe(data)
    assert_array_equal(contents(source), COUNTS)
    assert (labels(source, "obs"), labels(source, "var")) == (CELLS, GENES)
    assert labels(source, "kind") == ["T", "B", None] * 4
    assert labels(source, "chromosome") == ["1", "X"] * 15
    assert_array_equal(labels(source, "age"), [1, np.nan] * 6)
    assert_array_equal(contents(describe(data, variable="doubled")), 2 * COUNTS)
    raw = describe(data, variable="raw")
    assert (raw.shape, labels(raw, "var")) == ((12, 20), GENES[:20])
    with pytest.raises(InputError, match=r"no matrix 'counts'.*'doubled'"):
        describe(data, variable="counts")


@pytest.mark.parametrize("form", ["object", "backed"])
def test_a_view_gives_its_own_rows(tmp_path, describe, contents, labels, form):
    source = describe(stored_as(form, annotated(scipy.sparse.csr_matrix), tmp_path)[2:10])
    assert_array_equal(contents(source), COUNTS[2:10])
    assert labels(source, "obs") == CELLS[2:10]


def test_a_dask_matrix_stays_lazy(describe, contents):
    source = describe(anndata.AnnData(da.from_array(COUNTS, chunks=5)))
    assert isinstance(source.data.dask_array, da.Array)
    assert_array_equal(contents(source), COUNTS)


def test_labels_stored_as_a_group(tmp_path, describe, labels):
    data = anndata.AnnData(COUNTS)
    data.obs.index = pd.Index(CELLS, dtype="string")
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(tmp_path / "x.h5ad")
    with h5py.File(tmp_path / "x.h5ad", "r+") as file:
        # Only some releases write the index so themselves, but all can write such a column.
        with anndata.settings.override(allow_write_nullable_strings=True):
            anndata.io.write_elem(file["obs"], "_index", pd.array([*CELLS, None], "string"))
        for part in ("values", "mask"):
            kept, attrs = file[f"obs/_index/{part}"][:-1], dict(file[f"obs/_index/{part}"].attrs)
            del file[f"obs/_index/{part}"]
            file.create_dataset(f"obs/_index/{part}", data=kept).attrs.update(attrs)
        assert isinstance(file["obs/_index"], h5py.Group)
    assert labels(describe(tmp_path / "x.h5ad"), "obs") == CELLS


def test_the_layout_before_version_0_7(tmp_path, describe, contents, labels):
    matrix = scipy.sparse.csr_matrix(COUNTS)
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        for part in ("data", "indices", "indptr"):
            file[f"X/{part}"] = getattr(matrix, part)
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        file["obs"] = np.rec.fromarrays([np.array(CELLS, "S"), [1, 0] * 6], names="index,kind")
        file["var"] = np.rec.fromarrays([np.array(GENES, "S")], names="index")
        file["uns/kind_categories"] = np.array(["B", "T"], "S")
    source = describe(tmp_path / "old.h5ad")
    assert_array_equal(contents(source), COUNTS)
    assert (labels(source, "obs"), labels(source, "var")) == (CELLS, GENES)
    assert labels(source, "kind") == ["T", "B"] * 6


def test_a_sparse_index_out_of_range_is_an_error(tmp_path, describe, contents):
    path = stored_as("h5ad", annotated(scipy.sparse.csr_matrix), tmp_path)
    with h5py.File(path, "r+") as file:
        file["X/indices"][3] = 30
    with pytest.raises(InputError, match=r"x\.h5ad is damaged"):
        contents(describe(path))


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
@pytest.mark.parametrize("seed", range(3))
def test_columns_of_any_type_are_those_that_anndata_reads(tmp_path, describe, labels, form, seed):
    rng = np.random.default_rng(seed)
    gaps = rng.random(12) < 0.3 * seed
    columns = {
        "flag": pd.Series(rng.random(12) < 0.5, dtype="boolean").mask(gaps),
        "dose": pd.Series(pd.Categorical(rng.choice([0.5, 2], 12))).mask(gaps),
        "tissue": pd.Series(rng.choice(["cœur", "foie"], 12)).mask(gaps),
        "depth": pd.Series(rng.integers(0, 9, 12).astype(rng.choice(["u1", "f4"]))),
    }
    obs = pd.DataFrame(columns).set_axis(CELLS)
    source = describe(stored_as(form, anndata.AnnData(COUNTS, obs=obs.copy()), tmp_path))
    for name, column in obs.items():
        ours = pd.Series(labels(source, name), CELLS)
        assert ours.dropna().to_dict() == column.dropna().to_dict()


@pytest.mark.parametrize("form", ["object", "h5ad"])
def test_numbered_categories_name_groups_and_still_select_mask_and_weight(tmp_path, form):
    keep, weight = np.tile([1, 0, 1, np.nan, 1], 6), np.tile([0.5, 2, 10], 10)
    dose = np.tile([10.0, 2.0, 0.5, 30.0], 3)
    obs = pd.DataFrame({"dose": dose}, CELLS).astype("category")
    var = pd.DataFrame({"keep": keep, "weight": weight}, GENES).astype("category")
    data = stored_as(form, anndata.AnnData(COUNTS, obs, var), tmp_path)
    options = {"mask": "keep", "weights": "weight", "select": {"dose": slice(0, 12)}}
    result = npc_dask.estimate(data, **options)
    assert_is_gram_of(result.gram, COUNTS[dose <= 12], mask=keep == 1, weights=weight)
    assert result.annotations["dose"].tolist() == ["10", "2", "0.5"] * 3
    assert_array_equal(npc_dask.loadings(data, result, n_components=1)["weight"], weight)


def test_the_categories_of_version_0_7(tmp_path, describe, labels):
    with h5py.File(path := stored_as("h5ad", annotated(), tmp_path), "r+") as file:
        del file["obs/kind"]
        file["obs/kind"], file["obs/__categories/kind"] = [1, 0, -1] * 4, [b"B", b"T"]
        file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
    assert labels(describe(path), "kind") == ["T", "B", None] * 4


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_an_inner_array_and_a_column_as_mask(tmp_path, describe, contents, form):
    data = annotated(scipy.sparse.csr_matrix)
    data.obsm["X_pca"], data.var["highly_variable"] = COUNTS[:, :5], np.arange(30) < 20
    path = stored_as(form, data, tmp_path)
    assert_array_equal(contents(describe(path, variable="obsm/X_pca")), COUNTS[:, :5])
    centred = COUNTS[:, :20].astype(float) - COUNTS[:, :20].mean(axis=0, dtype=float)
    gram = npc_dask.compute_gram(path, mask="highly_variable")
    np.testing.assert_allclose(gram.matrix, centred @ centred.T / 20, atol=1e-10)


def test_a_lost_chunk_of_a_sparse_matrix_is_counted(tmp_path, describe):
    path = stored_as("zarr", annotated(scipy.sparse.csr_matrix), tmp_path)
    min(chunk for chunk in (path / "X/data").rglob("[0-9]*") if chunk.is_file()).unlink()
    assert describe(path).data.absent_chunks() == 1


def test_a_file_opens_without_anndata(tmp_path):
    path = stored_as("h5ad", annotated(scipy.sparse.csr_matrix), tmp_path)
    script = "import sys; sys.modules['anndata'] = None; import npc_dask as n; "
    script += "print(n.compute_gram(sys.argv[1]).annotations['kind'][0])"
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "T\n"
