import gzip
import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from npc_dask.errors import InputError, PathError

COUNTS = np.random.default_rng(0).poisson(0.7, (30, 12)).astype("i4")
CELLS, GENES = [f"AAC{i}-1" for i in range(30)], [f"ENSG{i}" for i in range(12)]
NAMES, TYPES = [f"G{i // 2}" for i in range(12)], ["Gene Expression"] * 9 + ["Peaks"] * 3


def folder(path, version, prefix="", **options):
    matrix = io.BytesIO()
    scipy.io.mmwrite(matrix, scipy.sparse.coo_matrix(COUNTS.T), comment="metadata_json", **options)
    rows = zip(*[GENES, NAMES, TYPES][:version], strict=True)
    files = {
        "matrix.mtx": matrix.getvalue(),
        "barcodes.tsv": "\n".join(CELLS).encode(),
        "genes.tsv" if version == 2 else "features.tsv": "\n".join(map("\t".join, rows)).encode(),
    }
    for name, content in files.items():
        suffix, content = (".gz", gzip.compress(content)) if version == 3 else ("", content)
        (path / f"{prefix}{name}{suffix}").write_bytes(content)
    return path


def hdf5(path, version, group="GRCh38"):
    matrix = scipy.sparse.csc_matrix(COUNTS.T)
    parts = {part: getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}
    texts = {"features/id": GENES, "features/name": NAMES, "features/feature_type": TYPES}
    texts = texts if version == 3 else {"genes": GENES, "gene_names": NAMES}
    parts |= {key: np.array(value, "S") for key, value in (texts | {"barcodes": CELLS}).items()}
    with h5py.File(path / "x.h5", "a") as file:
        for key, values in parts.items():
            name = f"{'matrix' if version == 3 else group}/{key}"
            file.create_dataset(name, data=values, compression="gzip", shuffle=True)
    return path / "x.h5"


@pytest.mark.parametrize("write", [folder, hdf5, lambda path, v: folder(path, v, "GSM1_")])
@pytest.mark.parametrize(("version", "kept"), [(2, 12), (3, 9)])
def test_cell_ranger(tmp_path, describe, contents, labels, write, version, kept):
    path = write(tmp_path, version)
    source = describe(path)
    assert_array_equal(contents(source), COUNTS[:, :kept])
    assert (source.sample_dim, labels(source, "cells")) == ("cells", CELLS)
    assert (labels(source, "genes"), labels(source, "gene_name")) == (GENES[:kept], NAMES[:kept])
    if version == 3:
        assert "not 'Peaks'" in source.notes[0]
        assert_array_equal(contents(describe(path, variable="Peaks")), COUNTS[:, 9:])
    with pytest.raises(InputError, match="among 'Gene Expression'"):
        describe(path, variable="RNA")


def test_genomes_and_inner_arrays(tmp_path, describe, contents):
    path = hdf5(tmp_path, 2) and hdf5(tmp_path, 2, "mm10")
    with pytest.raises(InputError, match="several genomes"):
        describe(path)
    assert_array_equal(contents(describe(path, variable="mm10")), COUNTS)


def test_a_matrix_market_set_must_be_whole(tmp_path, describe, contents, truncate):
    matrix = folder(tmp_path, 2) / "matrix.mtx"
    assert_array_equal(contents(describe(matrix)), COUNTS)
    with pytest.raises(InputError, match="raise memory="):
        describe(matrix, memory=1000)
    truncate(tmp_path / "barcodes.tsv")
    with pytest.raises(InputError, match="truncated or from another set"):
        describe(matrix)
    (tmp_path / "barcodes.tsv").unlink()
    with pytest.raises(PathError, match="list of barcodes"):
        describe(matrix)
    (tmp_path / "genes.tsv").unlink()
    assert_array_equal(contents(describe(matrix)), COUNTS.T)
    truncate(matrix)
    with pytest.raises(InputError, match="damaged"):
        describe(matrix)


@pytest.mark.parametrize("text", ["S", h5py.string_dtype()])
def test_loom(tmp_path, describe, contents, labels, text):
    with h5py.File(path := tmp_path / "x.loom", "w") as file:
        file.create_dataset("matrix", data=COUNTS.T, chunks=(4, 4), compression="gzip")
        file["layers/spliced"] = 2 * COUNTS.T
        file["row_attrs/Gene"] = np.array(GENES, text)
        file["col_attrs/CellID"] = np.array(CELLS, text)
        file["col_attrs/Tissue"] = np.array(["c&#339;ur"] * 30, text)
        file["col_attrs/tSNE"] = np.zeros((30, 2))
    source = describe(path)
    assert_array_equal(contents(source), COUNTS.T)
    assert (source.dims, source.sample_dim) == (("genes", "cells"), "cells")
    assert (labels(source, "cells"), labels(source, "genes")) == (CELLS, GENES)
    assert labels(source, "Tissue")[0] == "cœur"
    layer, bare = describe(path, variable="spliced"), describe(path, variable="matrix")
    assert_array_equal(contents(layer), 2 * COUNTS.T)
    assert (layer.sample_dim, bare.sample_dim, bare.shape) == ("cells", None, (12, 30))
