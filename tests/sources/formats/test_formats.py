"""Recognising formats, and all of them through the whole product."""

import gzip
import json
import subprocess
import sys
import zipfile

import anndata
import bio2zarr.plink
import fsspec
import h5py
import ngff_zarr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import tifffile
import xarray as xr
import zarr
from bed_reader import to_bed
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import npc_dask
from npc_dask.errors import InputError, NpcError

MATRIX = np.random.default_rng(0).integers(0, 3, (12, 600), dtype="u1")
IMAGES = MATRIX.reshape(12, 20, 30)
FRAME = pd.DataFrame(MATRIX).add_prefix("g").add_prefix("s", axis=0)
FIELD = xr.Dataset({"v": (("y", "time", "x"), IMAGES.transpose(1, 0, 2).astype("i2"))})

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2", "ignore:Consolidated metadata")


def in_folder(suffix, write, parts):
    def write_all(folder):
        folder.mkdir()
        for index, part in enumerate(parts):
            write(folder / f"{index}{suffix}", part)

    return write_all


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=IMAGES, chunks=(5, 7, 30), compression="gzip")


def write_ome_zarr(path):
    image = ngff_zarr.to_ngff_image(IMAGES, dims=["z", "y", "x"])
    ngff_zarr.to_ngff_zarr(str(path), ngff_zarr.to_multiscales(image, []))


def write_bed(path, dosages=MATRIX):
    to_bed(path, dosages.astype("i1"))


def write_vcf_zarr(path):
    write_bed(path.with_suffix(".bed"))
    bio2zarr.plink.convert(path.with_suffix(""), path, variants_chunk_size=250, worker_processes=0)


def write_zarr_zip(path):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=MATRIX)


def write_gct(path):
    table = FRAME.T.assign(Description="na").iloc[:, [12, *range(12)]]
    path.write_text("#1.2\n600\t12\n" + table.to_csv(sep="\t", index_label="Name"))


FILES = {
    "x.npy": lambda path: np.save(path, MATRIX),
    "x.npz": lambda path: np.savez_compressed(path, IMAGES),
    "x.h5": write_hdf5,
    "x.nc": FIELD.to_netcdf,
    "classic.nc": lambda path: FIELD.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "x.tif": lambda path: tifffile.imwrite(path, IMAGES, compression="zlib"),
    "x.ome.tif": lambda path: tifffile.imwrite(path, IMAGES, metadata={"axes": "ZYX"}),
    "x.bed": write_bed,
    "x.h5ad": anndata.AnnData(scipy.sparse.csr_matrix(MATRIX)).write_h5ad,
    "x.csv": FRAME.to_csv,
    "x.tsv.gz": lambda path: FRAME.T.to_csv(path, sep="\t"),
    "x.gct": write_gct,
    "x.zarr.zip": write_zarr_zip,
}
FOLDERS = {
    "netcdfs": in_folder(".nc", lambda p, t: FIELD.isel(time=t).to_netcdf(p), np.s_[:5, 5:]),
    "tiffs": in_folder(".tif", tifffile.imwrite, IMAGES),
    "pngs": in_folder(".png", lambda path, image: Image.fromarray(image).save(path), IMAGES),
    "beds": in_folder(".bed", write_bed, np.split(MATRIX, [250], axis=1)),
    "x.ome.zarr": write_ome_zarr,
    "x.vcz": write_vcf_zarr,
    "cells.zarr": anndata.AnnData(scipy.sparse.csc_matrix(MATRIX)).write_zarr,
    "x.zarr": FIELD.to_zarr,
}


@pytest.fixture
def written(tmp_path):
    def write(name):
        (FILES | FOLDERS)[name](tmp_path / name)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", FILES | FOLDERS)
def test_one_matrix_in_every_format_gives_one_gram_matrix(written, name):
    centered = MATRIX - MATRIX.mean(axis=0)
    gram = npc_dask.compute_gram(written(name))
    assert gram.n_features == 600
    assert_allclose(gram.matrix, centered @ centered.T / 600, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("share", [0, 0.01, 0.6, 0.95])
def test_a_truncated_file_is_named(written, truncate, name, share):
    path = written(name)
    truncate(path, share)
    with pytest.raises(NpcError, match=name):
        npc_dask.compute_gram(path)


@pytest.mark.parametrize(
    "name", ["x.npz", "x.h5", "x.tif", "x.bed", "x.h5ad", "x.tsv.gz", "pngs", "tiffs"]
)
def test_files_behind_a_url(tmp_path, written, describe, contents, name):
    path, remote = written(name), fsspec.filesystem("memory")
    remote.put(str(tmp_path), tmp_path.name, recursive=True)
    try:
        source = describe(f"memory://{tmp_path.name}/{name}")
        assert_array_equal(contents(source), contents(describe(path)))
    finally:
        remote.rm(tmp_path.name, recursive=True)


@pytest.mark.parametrize(
    ("name", "option"),
    [(name, "level") for name in ("x.csv", "x.nc", "x.zarr", "x.h5ad", "x.npz", "x.h5", "pngs")]
    + [(name, "variable") for name in ("x.csv", "x.tif", "x.npy", "x.bed", "tiffs")],
)
def test_an_option_that_does_not_apply_is_an_error(written, describe, name, option):
    with pytest.raises(InputError, match=f"{option}=.* does not apply"):
        describe(written(name), **{option: 1 if option == "level" else "v"})


@pytest.mark.parametrize(
    ("name", "module", "library"),
    [
        ("x.tif", "tifffile", "tifffile"),
        ("pngs", "PIL.Image", "pillow"),
        ("x.nc", "netCDF4", "netCDF4"),
        ("x.h5", "h5py", "h5py"),
        ("x.h5ad", "h5py", "h5py"),
    ],
)
def test_a_missing_library_gets_its_install_command(
    written, describe, monkeypatch, name, module, library
):
    path = written(name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(NpcError, match=f"pip install {library}"):
        describe(path)


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.nc", "x.h5ad", "x.tif"])
def test_content_outranks_a_strange_name(written, describe, contents, name):
    path = written(name)
    expected = contents(describe(path))
    assert_array_equal(contents(describe(path.rename(path.with_name("run[1].data")))), expected)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.xyz", b"what", "not known: give one of .*NetCDF, .*Zarr"),
        ("x.grb2", b"GRIB\0\0\0\2", "pip install cfgrib"),
        ("granule", b"\x0e\x03\x13\x01\0", "HDF4.*h4toh5"),
        ("x.rds", gzip.compress(b"X\n\0\0\0\3"), "write.csv"),
        ("x.edf", b"0       \0", "mne"),
        ("x.bed", b"chr1\t10\t20\n", "regions"),
        ("x.xlsx", b"PK\3\4", "as a workbook"),
        ("x.nc.gz", gzip.compress(b"CDF\1"), "decompress"),
    ],
)
def test_other_files_get_the_way_forward(tmp_path, describe, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        describe(tmp_path / name)


def test_paths_that_lead_nowhere(tmp_path, written, describe):
    for data, message in [
        (tmp_path, "it is empty"),
        (tmp_path / "*.tif", "No file matches"),
        (tmp_path / "x.csv", "no file or folder"),
        ([], "empty"),
        ([FIELD, FIELD], "paths only"),
    ]:
        with pytest.raises(NpcError, match=message):
            describe(data)
    for name in ("x.nc", "x.npz", "x.tsv.gz"):
        written(name)
    with pytest.raises(InputError, match="several kinds"):
        describe(tmp_path)
    with pytest.raises(InputError, match="given twice"):
        describe([written("x.bed"), tmp_path / "x"])
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(InputError, match="not known"):
        describe(tmp_path / "x.zip")


def test_plain_zarr_imports_no_heavy_library(written):
    code = (
        "import sys; from npc_dask.sources import base;"
        "from npc_dask.sources.dispatch import open_source;"
        f"open_source({str(written('x.zarr'))!r}, base.Request());"
        "print(*{'xarray', 'pandas', 'dask.array', 'h5py', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


@pytest.mark.parametrize(
    ("name", "shape", "counts", "eigenvalues", "trace"),
    [
        ("golub.csv", (38, 3051), (1, 9), [2.079034235, 1.255439600, 1.072371418], 12.6378659),
        ("faces.npz", (248, 10304), (22, 44), [77748.42324, 51066.82625, 30302.95635], 404302.684),
        (
            "sst_ndjfm_anom.nc",
            (50, 450),
            (4, 4),
            [6.582421241, 1.884557504, 1.085539886],
            14.30651077,
        ),
        (
            "idr6001240.ome.zarr",
            (236, 9112),
            (4, 4),
            [1551451.852, 1052790.183, 577916.1987],
            5682484.78,
        ),
        (
            "hapmap3/hapmap3.bed",
            (957, 14079),
            (0, 5),
            [12.77201035, 11.31468963, 3.242141525],
            459.0705261,
        ),
    ],
)
def test_real_data_from_the_command_with_no_flag(shared, name, shape, counts, eigenvalues, trace):
    command = [sys.executable, "-m", "npc_dask", "estimate", shared / name, "--json"]
    answer = json.loads(subprocess.check_output(command))
    assert (answer["n_samples"], answer["n_features"]) == shape
    assert (answer["estimates"]["triples"], answer["estimates"]["dagostino"]) == counts
    spectrum = np.linalg.eigvalsh(npc_dask.compute_gram(shared / name).matrix)[::-1]
    assert_allclose([*spectrum[:3], spectrum.sum()], [*eigenvalues, trace], rtol=1e-8)


def test_hapmap_scaled_as_plink_does(tmp_path, shared, program):
    prefix = shared / "hapmap3" / "hapmap3"
    command = [program("plink2"), "--bfile", prefix, "--make-rel", "meanimpute", "square", "bin"]
    limits = ["--threads", "1", "--memory", "1000", "--out", tmp_path / "x"]
    subprocess.run([*command, *limits], check=True, capture_output=True)
    gram = npc_dask.compute_gram(prefix, scale="binomial")
    assert_allclose(gram.matrix.ravel(), np.fromfile(tmp_path / "x.rel.bin"), rtol=0, atol=1e-10)
    assert list(gram.samples) == pd.read_csv(tmp_path / "x.rel.id", sep="\t").IID.tolist()
