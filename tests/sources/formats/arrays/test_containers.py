"""Conventions inside HDF5, Zarr and .npz, MATLAB's files, and xarray's backends."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from tests.reference import assert_is_gram_of, spiked

X = spiked(12, (5, 7))
SCAN = X.reshape(3, 4, 5, 7)


def write(path, arrays, attrs):
    """One tree, as HDF5 or as Zarr."""
    is_zarr = path.suffix in (".zarr", ".zspy")
    root = zarr.open_group(path, zarr_format=2) if is_zarr else h5py.File(path, "w")
    for name, values in arrays.items():
        (root.create_array if is_zarr else root.create_dataset)(name, data=np.asarray(values))
    for name, values in attrs.items():
        node = root[name] if name in arrays else root.require_group(name) if name else root
        node.attrs.update(values)
    is_zarr or root.close()
    return path


@pytest.mark.parametrize("name", ["x.hspy", "x.zspy"])
def test_hyperspy_has_its_samples_along_the_navigation_axes(tmp_path, name):
    axes = {
        f"Experiments/map/axis-{axis}": {"name": dim, "navigate": axis < 2, "scale": 2, "offset": 1}
        for axis, dim in enumerate(["y", "x", "_None_", "_None_"])
    }
    path = write(tmp_path / name, {"Experiments/map/data": SCAN}, axes)
    gram = npc_dask.compute_gram(path)
    assert_is_gram_of(gram, X)
    assert (gram.samples[6], gram.annotations["x"][6]) == ("3_5", 5)
    assert_is_gram_of(npc_dask.compute_gram(path, variable="Experiments/map/data"), SCAN)


def test_nexus_gives_its_default_signal(tmp_path):
    arrays = {
        "entry/plot/counts": SCAN,
        "entry/plot/errors": abs(SCAN),
        "entry/plot/angle": [10, 20, 30],
        "entry/plot/scaling_factor": 0.5,
        "entry/dark/data": X,
    }
    attrs = {
        "": {"default": "entry"},
        "entry": {"NX_class": "NXentry", "default": "plot"},
        "entry/plot": {"NX_class": "NXdata", "signal": "counts", "axes": ["angle", "z", ".", "."]},
        "entry/plot/counts": {"interpretation": "image"},
        "entry/dark": {"NX_class": "NXdata"},
        "entry/dark/data": {"signal": 1},
    }
    path = write(tmp_path / "x.nxs", arrays, attrs)
    gram = npc_dask.compute_gram(path)
    assert_is_gram_of(gram, X / 2)
    assert gram.samples[5] == "20_1"
    assert_is_gram_of(npc_dask.compute_gram(path, variable="entry/dark"), X)


@pytest.mark.parametrize(
    ("name", "inner", "attrs", "word"),
    [
        ("x.nwb", "acquisition/film/data", {"": {"nwb_version": "2.7"}}, "pynwb"),
        ("x.zarr", "acquisition/film/data", {"": {"nwb_version": "2.7"}}, "pynwb"),
        ("x.ims", "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data", {}, "Imaris"),
        ("x.h5", "df/block0_values", {"df": {"pandas_type": "frame"}}, "read_hdf"),
        ("x.h5seurat", "assays/RNA/scale.data", {"": {"active.assay": "RNA"}}, "Seurat"),
        ("x.h5", "t00000/s00/0/cells", {}, "BigDataViewer"),
    ],
)
def test_other_conventions_are_named_and_their_arrays_can_be_had(
    tmp_path, name, inner, attrs, word
):
    path = write(tmp_path / name, {inner: X}, attrs)
    with pytest.raises(InputError, match=f"{word}.*variable="):
        npc_dask.compute_gram(path)
    assert_is_gram_of(npc_dask.compute_gram(path, variable=inner), X)


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo", "dia"])
@pytest.mark.parametrize("memory", [None, 0])
def test_every_layout_of_scipys(tmp_path, describe, contents, layout, memory):
    matrix = scipy.sparse.random_array((12, 40), density=0.3, rng=0).asformat(layout)
    scipy.sparse.save_npz(tmp_path / "x.npz", matrix)
    if memory == 0 and layout not in ("csr", "csc"):
        with pytest.raises(InputError, match="loaded whole"):
            describe(tmp_path / "x.npz", memory=memory)
    else:
        assert_array_equal(contents(describe(tmp_path / "x.npz", memory=memory)), matrix.toarray())
    assert describe(tmp_path / "x.npz", variable="data").shape == matrix.data.shape


@pytest.mark.parametrize("seed", range(12))
def test_matlab_5_as_scipy_reads_it(tmp_path, describe, contents, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "x.mat"
    dtype = ["f8", "f4", "i2", "u1", "?", "i8"][seed // 2]
    x = rng.integers(0, 99, rng.integers(2, 9, rng.integers(2, 5))).astype(dtype)
    others = {"rate": 30.0, "title": "a film", "t": np.arange(11)}
    scipy.io.savemat(path, {**others, "Y" * (1 + seed): x}, do_compression=seed % 2)
    source = describe(path)
    assert_array_equal(contents(source), scipy.io.loadmat(path)[source.variable])
    assert bool(source.warnings) == (x.ndim > 2)


def test_matlab_structs_sparse_matrices_and_version_4(tmp_path, describe, contents, labels):
    flat, names = X.reshape(12, -1), np.array([*"abcdefghijkl"], object)
    scipy.io.savemat(tmp_path / "struct.mat", {"run": {"X": flat, "names": names, "rate": 3}})
    scipy.io.savemat(tmp_path / "sparse.mat", {"X": scipy.sparse.csc_array(flat)})
    scipy.io.savemat(tmp_path / "old.mat", {"X": flat}, format="4")
    for path in tmp_path.iterdir():
        assert_array_equal(contents(describe(path)), flat)
    assert labels(describe(tmp_path / "struct.mat", variable="run.X"), "names") == [*names]


@pytest.mark.parametrize("compressed", [False, True])
def test_a_cut_matlab_file_is_called_so(tmp_path, truncate, compressed):
    scipy.io.savemat(tmp_path / "x.mat", {"X": X}, do_compression=compressed)
    truncate(tmp_path / "x.mat")
    with pytest.raises(InputError, match="truncated"):
        npc_dask.compute_gram(tmp_path / "x.mat")


def test_matlab_7_3_has_its_axes_as_matlab_shows_them(tmp_path, describe, contents):
    path, sparse = tmp_path / "x.mat", scipy.sparse.csc_array(X[:, 0].clip(0))
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("Y", data=X.T, compression="gzip").attrs["MATLAB_class"] = b"double"
        file["#refs#/a"], file["dose"] = X, np.arange(12.0)[None]
        file.update({"S/data": sparse.data, "S/ir": sparse.indices.astype("u8")})
        file["S/jc"] = sparse.indptr.astype("u8")
        file["S"].attrs["MATLAB_sparse"] = np.uint64(12)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(InputError, match="one of 'Y', 'S' with"):
        describe(path)
    gram = npc_dask.compute_gram(path, variable="Y", sample_dim=0)
    assert_is_gram_of(gram, X)
    assert gram.annotations["dose"].tolist() == list(range(12))
    assert_array_equal(contents(describe(path, variable="S")), sparse.toarray())


class Maps(xr.backends.BackendEntrypoint):
    def guess_can_open(self, path):
        return str(path).endswith((".maps", ".grib", ".fits"))

    def open_dataset(self, path, *, drop_variables=None):
        values = np.fromfile(path).reshape(-1, 5, 7)
        return xr.Dataset({"v": (("time", "y", "x"), values, {"_FillValue": -5.0})})


@pytest.mark.parametrize("name", ["x.maps", "x.grib", "x.fits"])
def test_an_installed_xarray_backend_is_the_last_resort(tmp_path, monkeypatch, name):
    np.where(X > 4, -5, X).tofile(tmp_path / name)
    with pytest.raises(InputError):
        npc_dask.compute_gram(tmp_path / name)
    monkeypatch.setitem(xr.backends.list_engines(), "maps", Maps())
    gram = npc_dask.compute_gram(tmp_path / name)
    assert_is_gram_of(gram, np.where(X > 4, np.nan, X))
    assert "'maps'" in gram.origin.notes[0]
