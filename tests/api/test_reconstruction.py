"""The data rebuilt from its components, against dense decompositions."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from eofs.standard import Eof
from ngff_zarr import from_ngff_zarr
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import npc_dask
from npc_dask.api.components import staging
from npc_dask.cli import app, deliverables
from npc_dask.sklearn import AutoPCA
from npc_dask.stored import image_writers
from tests.reference import spiked

pytestmark = pytest.mark.filterwarnings("ignore::npc_dask.errors.NpcWarning")

RNG = np.random.default_rng(0)
FILM = spiked(36, (12, 10, 8), 3) + 100
AFFINE = np.array([[-2, 0, 0, 30], [0, 2, 0, -40], [0, 0, 3, 5], [0, 0, 0, 1]])


def truncated(x, k=3, factor=1, center=True):
    flat = x.reshape(len(x), -1)
    mean = flat.mean(axis=0) * center
    u, s, vt = np.linalg.svd((flat - mean) * np.ravel(factor), full_matrices=False)
    return (u[:, :k] * s[:k] @ vt[:k] / np.ravel(factor) + mean).reshape(x.shape)


def rebuilt(data, k=3, **options):
    return npc_dask.reconstruct(data, npc_dask.estimate(data, **options), k)


def run(line, status=0):
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


@pytest.fixture(autouse=True)
def _in_small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(staging, "_BLOCK_BYTES", 20_000)


def test_every_preparation_is_undone():
    weights = RNG.uniform(0.2, 3, FILM.shape[1:])
    factor = np.sqrt(weights) / FILM.std(axis=0)
    assert_allclose(rebuilt(FILM, scale=True, weights=weights), truncated(FILM, 3, factor))
    assert_allclose(rebuilt(FILM, scale="poisson"), truncated(FILM, 3, FILM.mean(axis=0) ** -0.5))
    assert_allclose(rebuilt(FILM, center=False), truncated(FILM, center=False))
    assert_allclose(rebuilt(FILM, 0), np.broadcast_to(FILM.mean(axis=0), FILM.shape))
    counts = RNG.poisson(FILM * RNG.uniform(1, 3, (36, 1, 1, 1)))
    depth = counts.sum(axis=(1, 2, 3), keepdims=True)
    depth = depth / np.median(depth)
    right = np.expm1(truncated(np.log1p(counts / depth))) * depth
    assert_allclose(rebuilt(counts, normalize="total", transform="log1p"), right)


def test_features_that_were_left_out():
    x, mask = FILM.reshape(36, -1).copy(), np.arange(960) != 3
    x[:, 0], x[:, 1], x[:, 2], x[5, 9] = 7, 0, np.nan, np.nan
    found = rebuilt(x, scale=True, mask=mask).to_numpy()
    assert_array_equal(found[:, :4], np.tile([7, 0, np.nan, np.nan], (36, 1)))
    x[5, 9] = np.nanmean(x[:, 9])
    assert_allclose(found[:, 4:], truncated(x[:, 4:], 3, 1 / x[:, 4:].std(axis=0)))


def test_the_axes_and_labels_are_the_datas_own():
    coords = {"member": list("abc"), "time": pd.date_range("2000", periods=12), "x": np.arange(80)}
    dims = ("member", "time", "y", "x")
    data = xr.DataArray(FILM.reshape(3, 12, 12, 80), coords, dims, "tas", {"units": "K"})
    right = data.copy(data=truncated(FILM).reshape(data.shape)).transpose(
        "y", "time", "x", "member"
    )
    given = data.transpose(*right.dims).chunk(x=30, time=5)
    found = rebuilt(given, sample_dim=("member", "time"))
    assert (found.name, found.attrs, bool(found.chunks)) == ("tas", {"units": "K"}, True)
    xr.testing.assert_allclose(found, right)
    found.to_zarr("rebuilt.zarr", zarr_format=2)
    some = rebuilt(FILM, samples=list(range(30, 10, -1)))
    assert_allclose(some, truncated(FILM[11:31]))
    assert_array_equal(some["dim_0"], np.arange(11, 31))


def read_ome_zarr(path):
    return np.asarray(from_ngff_zarr(path, validate=True).images[0].data)


READERS = {
    "tif": tifffile.imread,
    "ome.zarr": read_ome_zarr,
    "nii": lambda path: nibabel.load(path).get_fdata().T,
    "nii.gz": lambda path: nibabel.load(path).get_fdata().T,
    "nc": lambda path: xr.load_dataarray(path).to_numpy(),
    "zarr": lambda path: xr.load_dataarray(path, engine="zarr").to_numpy(),
}


@pytest.mark.parametrize("suffix", READERS)
def test_outputs_are_what_their_names_say(suffix):
    zarr.create_array("x.zarr", data=FILM, chunks=(5, 5, 4, 3))
    run(f"estimate x.zarr --n-components 2 --denoised clean.{suffix} --loadings maps.{suffix}")
    assert_allclose(READERS[suffix](f"clean.{suffix}"), truncated(FILM, 2), rtol=1e-6)
    right = np.linalg.svd((FILM - FILM.mean(axis=0)).reshape(36, -1), full_matrices=False)[2][:2]
    maps = READERS[suffix](f"maps.{suffix}").reshape(2, -1)
    assert_allclose(abs(maps @ right.T), np.eye(2), atol=1e-5)


@pytest.mark.parametrize("limit", [2**32, 0], ids=["small", "past 4 GB"])
def test_fiji_gets_a_hyperstack(monkeypatch, limit):
    monkeypatch.setattr(image_writers, "_TIFF_LIMIT", limit)
    np.save("x.npy", FILM[..., :3])
    run("estimate x.npy --n-components 3 --denoised clean.tif")
    with tifffile.TiffFile("clean.tif") as tiff:
        assert (tiff.imagej_metadata["frames"], tiff.series[0].axes) == (36, "TCYX")
        assert_allclose(np.moveaxis(tiff.asarray(), 1, 3), truncated(FILM[..., :3]), rtol=1e-6)


@pytest.mark.parametrize(
    ("flag", "words"),
    [("--denoised a.png", "no format"), ("--loadings a.csv", "no format")]
    + [(f"--denoised a.{suffix}", "cannot hold") for suffix in ("tif", "nii", "ome.zarr")],
)
def test_an_unfit_name_is_refused_before_the_pass(tmp_path, monkeypatch, flag, words):
    np.save("x.npy", FILM.reshape(36, -1))
    monkeypatch.setattr(npc_dask, "estimate", None)
    assert words in run(f"estimate x.npy {flag}", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


def test_fmri_from_the_scanners_file_to_the_clean_one():
    motion, time = RNG.standard_normal((36, 6)), np.linspace(-1, 1, 36)
    design = np.column_stack([motion, time, time**2])
    bold = FILM + (design @ RNG.normal(0, 5, (8, 960))).reshape(FILM.shape)
    brain = RNG.random(FILM.shape[1:]) < 0.8
    image = nibabel.Nifti1Image(np.moveaxis(bold, 0, 3), AFFINE)
    image.header.set_zooms((2, 2, 3, 0.8))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename("bold.nii.gz")
    nibabel.Nifti1Image(brain.astype("u1"), AFFINE).to_filename("brain.nii.gz")
    pd.DataFrame(motion, columns=list("abcdef")).to_csv("motion.tsv", sep="\t", index=False)
    said = run(
        "estimate bold.nii.gz --mask brain.nii.gz --covariates motion.tsv --detrend 2 "
        "--method auto --denoised clean.nii.gz"
    )
    assert "rebuilt from 3 components" in said
    design -= design.mean(axis=0)
    inside = bold[:, brain] - design @ np.linalg.lstsq(design, bold[:, brain])[0]
    clean = nibabel.load("clean.nii.gz")
    assert_allclose(clean.get_fdata()[brain].T, truncated(inside))
    assert not clean.get_fdata()[~brain].any()
    assert_array_equal(clean.affine, AFFINE)
    assert clean.header.get_zooms() == image.header.get_zooms()
    assert clean.header.get_xyzt_units() == ("mm", "sec")
    run("estimate bold.nii.gz --select x=2:11 --select z=3 --denoised part.nii")
    part = nibabel.load("part.nii")
    assert_array_equal(part.affine, image.slicer[2:11, :, 3:4].affine)
    assert part.shape[1:] == (10, 1, 36)


def test_weighted_deseasoned_eofs_are_those_of_eofs(tmp_path):
    time, lat = pd.date_range("2000", periods=72, freq="MS"), np.linspace(-75, 75, 16)
    season, trend = np.eye(12)[time.month - 1], (time - time[0]).days.to_numpy()[:, None] / 1e3
    design = np.hstack([season, trend])
    sst = spiked(72, (16, 30), 3) + (design @ RNG.normal(0, 5, (13, 480))).reshape(72, 16, 30)
    anomalies = sst - (design @ np.linalg.lstsq(design, sst.reshape(72, -1))[0]).reshape(sst.shape)
    sst[:, :4, :5] = anomalies[:, :4, :5] = np.nan
    coords = {"time": time, "lat": ("lat", lat, {"units": "degrees_north"}), "lon": np.arange(30)}
    field = xr.DataArray(sst, coords, name="sst", dims=("time", "lat", "lon"))
    for year, part in field.groupby("time.year"):
        part.to_netcdf(f"sst_{year}.nc")
    line = "estimate sst_*.nc --deseason --detrend 1 --weights coslat --method auto"
    run(f"{line} --report eofs.html")
    assert "Loadings of PC3" in (tmp_path / "eofs.html").read_text()
    run(f"{line} --loadings eofs.nc --denoised clean.nc")
    peer = Eof(anomalies, weights=np.sqrt(np.cos(np.deg2rad(lat)))[:, None])
    assert_allclose(abs(xr.load_dataarray("eofs.nc")), abs(peer.eofs(neofs=3)), atol=1e-8)
    right = field.copy(data=peer.reconstructedField(3)) + field.mean("time")
    xr.testing.assert_allclose(xr.load_dataarray("clean.nc"), right)


def test_a_costly_pass_is_offered_and_not_made(tmp_path, monkeypatch):
    np.save("x.npy", FILM)
    monkeypatch.setattr(deliverables, "CHEAP_BYTES", FILM.nbytes - 1)
    run("estimate x.npy --report report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Loadings of PC1" not in page
    assert "--loadings" in page


def test_autopca_takes_numpy_stacks_and_restores_constants():
    x = FILM.copy()
    x[:, 0, 0, 5] = 7
    model = AutoPCA(method="auto", scale=True).fit(x)
    assert (model.n_components_, model.loadings_.shape) == (3, (3, 12, 10, 8))
    assert_allclose(model.transform(x), model.fit_transform(x), atol=1e-8)
    assert_allclose(model.inverse_transform(model.transform(x))[:, 5], 7)


def test_on_a_cluster():
    from distributed import Client

    np.save("x.npy", FILM)
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        assert_allclose(rebuilt("x.npy"), truncated(FILM))
