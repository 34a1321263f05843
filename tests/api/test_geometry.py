"""An output lies where its input lay, as each field's own library reads both."""

import h5py
import mrcfile
import netCDF4
import ngff_zarr
import nibabel
import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from nibabel.eulerangles import euler2mat
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.transform import Affine
from typer.testing import CliRunner

import npc_dask
from npc_dask.cli import app
from npc_dask.sources.formats import images
from npc_dask.stored.image_outputs import check_array_output
from tests.reference import spiked

FILM = spiked(16, (10, 14), 2).astype("f4")
UTM, GRID = "EPSG:32633", Affine(30, 0, 5e5, 0, -20, 4e6)
LAMBERT = "+proj=laea +lat_0=47 +lon_0=9 +x_0=100 +ellps=GRS80"
SI = {"um": 1e-6, "micron": 1e-6, "micrometer": 1e-6, "angstrom": 1e-10, "nanometer": 1e-9}
SI |= {"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "nm": 1e-9}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def denoise(data, output, more="", count=15):
    """With every component, so that the values come back too."""
    line = f"estimate {data} --denoised {output} --n-components {count} {more}"
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return " ".join(outcome.output.split())


# Each writes FILM with frames of 0.25 s and pixels of 0.5 × 0.2 µm, as its field does.
def imagej():
    said = {"axes": "TYX", "unit": r"\u00B5m", "finterval": 0.25}
    tifffile.imwrite("a.tif", FILM, imagej=True, resolution=(5, 2), metadata=said)
    return "a.tif"


def ome_tiff():
    said = {"axes": "TYX", "PhysicalSizeX": 200, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
    tifffile.imwrite("a.ome.tif", FILM, metadata=said | {"TimeIncrement": 0.25})
    return "a.ome.tif"


def ome_zarr():
    units = {"t": "millisecond", "y": "micrometer", "x": "micrometer"}
    image = ngff_zarr.to_ngff_image(FILM, "tyx", {"t": 250, "y": 0.5, "x": 0.2}, axes_units=units)
    ngff_zarr.to_ngff_zarr("a.ome.zarr", ngff_zarr.to_multiscales(image, []))
    return "a.ome.zarr"


def nifti():
    image = nibabel.Nifti1Image(FILM.T[:, :, None], np.diag([0.2, 0.5, 1, 1]))
    image.header.set_zooms((0.2, 0.5, 1, 0.25))
    image.header.set_xyzt_units("micron", "sec")
    image.to_filename("a.nii")
    return "a.nii"


def netcdf():
    steps = {"t": (16, 0.25, "s"), "y": (10, 0.5, "um"), "x": (14, 0.2, "um")}
    coords = {d: (d, step * np.arange(n), {"units": u}) for d, (n, step, u) in steps.items()}
    xr.DataArray(FILM, coords, name="film").to_netcdf("a.nc")
    return "a.nc"


# Each gives the values, and the steps along t, y and x in seconds and metres.
def read_tiff(path):
    with tifffile.TiffFile(path) as tiff:
        said, (across, down) = tiff.imagej_metadata, tiff.pages[0].resolution
        unit = SI[said["unit"]]
        return tiff.asarray(), (said["finterval"], unit / down, unit / across)


def read_ome_zarr(path):
    image = ngff_zarr.from_ngff_zarr(path, validate=True).images[0]
    return image.data, [image.scale[dim] * SI[image.axes_units[dim]] for dim in "tyx"]


def read_nifti(path):
    image = nibabel.load(path)
    (x, y, _, t), (length, time) = image.header.get_zooms(), image.header.get_xyzt_units()
    return image.get_fdata().T, (t * SI[time], y * SI[length], x * SI[length])


def read_dataset(path):
    array = xr.load_dataarray(path).transpose("t", ..., "y", "x")
    return array, [float(array[dim].diff(dim)[0]) * SI[array[dim].units] for dim in "tyx"]


READERS = {"tif": read_tiff, "ome.zarr": read_ome_zarr, "nii": read_nifti, "nc": read_dataset}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("write", [imagej, ome_tiff, ome_zarr, nifti, netcdf])
def test_steps_in_space_and_time_follow_a_selection(write, suffix):
    said = denoise(write(), f"b.{suffix}", "--select t=::2 --select x=::2", count=7)
    values, steps = READERS[suffix](f"b.{suffix}")
    assert_allclose(np.squeeze(values), FILM[::2, :, ::2], atol=1e-4)
    assert_allclose(steps, (0.5, 0.5e-6, 0.4e-6), rtol=1e-6)
    assert "will not keep" not in said


def test_mrc_keeps_its_voxels_and_its_kind():
    with mrcfile.new("a.mrc", FILM) as file:
        file.voxel_size, file.header.origin = (2, 3, 4), (10, 20, 30)
    denoise("a.mrc", "b.mrc", "--select x=1::2 --loadings maps.mrcs")
    with mrcfile.open("b.mrc") as file, mrcfile.open("maps.mrcs") as maps:
        assert_allclose(file.data, FILM[..., 1::2], atol=1e-4)
        assert (file.voxel_size.item(), file.header.origin.item()) == ((4, 3, 4), (12, 20, 30))
        assert (file.is_volume(), maps.is_image_stack(), len(maps.data)) == (True, True, 15)
    assert mrcfile.validate("b.mrc")
    denoise("a.mrc", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == ("ZYX", 4)
    assert "positions along 't'" in denoise(imagej(), "b.mrcs")
    with mrcfile.open("b.mrcs") as file:
        assert_allclose(file.voxel_size.item()[:2], (2000, 5000))


def test_an_oblique_series_with_every_other_volume_and_slice():
    affine = nibabel.affines.from_matvec(euler2mat(0.3, -0.2, 0.1) * (-2, 2, 3), (30, -40, 5))
    image = nibabel.Nifti1Image(spiked(24, (6, 5, 8), 2).transpose(1, 2, 3, 0), affine)
    image.header.set_zooms((2, 2, 3, 2))
    image.set_sform(affine, "mni")
    image.to_filename("a.nii")
    denoise("a.nii", "b.nii", "--select t=::2 --select z=1::3 --loadings maps.nii", count=2)
    clean, maps = nibabel.load("b.nii"), nibabel.load("maps.nii")
    assert_allclose(clean.affine, image.slicer[:, :, 1::3].affine, atol=1e-5)
    assert_array_equal(maps.affine, clean.affine)
    assert (clean.header.get_zooms()[3], maps.header.get_zooms()[3]) == (4, 1)
    assert clean.header["sform_code"] == 4
    assert "directions of the axes" in denoise("a.nii", "b.tif")
    denoise("a.nii", "b.nc")
    assert_allclose(xr.load_dataarray("b.nc").affine.reshape(4, 4), affine, atol=1e-5)


def raster(crs, transform=GRID, name="a.tif", values=FILM, **tags):
    count, height, width = values.shape
    with rasterio.open(name, "w", "GTiff", width, height, count, crs, transform, "float32") as file:
        file.write(values)
        file.update_tags(**tags)
        file.descriptions = [f"day <{band}>" for band in range(count)]
    return name


def lies_at(path, crs, transform, values):
    with rasterio.open(path) as file:
        assert_allclose(file.transform[:6], transform[:6], atol=1e-7)
        assert_allclose(file.read(), values, atol=1e-4)
        to_degrees = (
            pyproj.Transformer.from_crs(one, 4326, always_xy=True) for one in (file.crs, crs)
        )
        assert_allclose(*(one.transform(transform.c, transform.f) for one in to_degrees))


@pytest.mark.parametrize(
    ("crs", "transform", "tags", "suffix"),
    [
        (UTM, GRID, {}, "tif"),
        (UTM, GRID, {}, "nc"),
        (UTM, GRID, {"AREA_OR_POINT": "Point"}, "tif"),
        (UTM, GRID @ Affine.rotation(20), {}, "tif"),
        (LAMBERT, GRID, {}, "tif"),
        ("EPSG:4326", Affine(0.5, 0, 10, 0, -0.25, 50), {}, "nc"),
    ],
)
def test_a_raster_keeps_its_place(crs, transform, tags, suffix):
    said = denoise(raster(crs, transform, **tags), f"b.{suffix}", "--select x=2::2")
    part = transform @ Affine.translation(1.5, 0) @ Affine.scale(2, 1)
    lies_at(f"b.{suffix}", crs, part, FILM[..., 2::2])
    assert "will not keep" not in said
    if suffix == "tif":
        assert rasterio.open("b.tif").descriptions[3] == "day <3>"


def test_an_overview_covers_the_same_ground():
    with rasterio.open(raster(UTM), "r+") as file:
        file.build_overviews([2])
    denoise("a.tif", "b.tif", "--level 1")
    with rasterio.open("a.tif", overview_level=0) as coarse:
        lies_at("b.tif", UTM, coarse.transform, coarse.read())


def test_what_a_format_cannot_keep_is_said():
    assert "b.nii is NIfTI, and will not keep the georef" in denoise(raster(UTM), "b.nii")
    assert "b.nc will not keep the georef" in denoise(raster(LAMBERT), "b.nc")
    assert "will not keep the georef" in denoise("a.tif", "b.tif", "--select x=0,1,5,6")


def test_rasters_of_different_places_are_named():
    for day in range(16):
        raster(UTM, GRID @ Affine.translation(day == 5, 0), f"day{day}.tif", FILM[day : day + 1])
    assert "day5.tif lies elsewhere" in denoise("day*.tif", "b.tif")
    lies_at("b.tif", UTM, GRID, FILM)


@pytest.mark.parametrize("crs", [UTM, LAMBERT])
def test_a_grid_mapping_is_written_with_its_field(crs):
    x, y = 500.015 + 0.03 * np.arange(14), 3999.99 - 0.02 * np.arange(10)
    coords = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    field = (("time", "y", "x"), FILM, {"grid_mapping": "grid", "long_name": "Rain"})
    xr.Dataset({"rain": field, "grid": ((), 0, pyproj.CRS(crs).to_cf())}, coords).to_netcdf("a.nc")
    denoise("a.nc", "b.nc", "--loadings maps.nc")
    with netCDF4.Dataset("b.nc") as clean, netCDF4.Dataset("maps.nc") as maps:
        assert (clean["rain"].long_name, maps["x"].units) == ("Rain", "km")
        for file, name in ((clean, "rain"), (maps, "loadings")):
            assert pyproj.CRS.from_cf(vars(file[file[name].grid_mapping])) == pyproj.CRS(crs)
    assert npc_dask.project("a.nc", "maps.nc").shape == (16, 15)
    denoise("a.nc", "b.tif")
    lies_at("b.tif", crs, GRID, FILM)


def test_longitudes_and_latitudes_make_a_geotiff():
    coords = {"time": np.arange(16), "lat": 40 + np.arange(10) / 2, "lon": np.arange(14.0)}
    xr.DataArray(FILM, coords, name="t2m").to_netcdf("a.nc")
    denoise("a.nc", "b.tif")
    lies_at("b.tif", "EPSG:4326", Affine(1, 0, -0.5, 0, 0.5, 39.75), FILM)


def test_loadings_with_positions_still_serve_data_without():
    result = npc_dask.estimate(imagej())
    found = npc_dask.loadings("a.tif", result, n_components=2)
    assert_allclose(found["x"], 0.2 * np.arange(14))
    for data in ("a.tif", FILM, xr.DataArray(FILM, {"x": range(14)}, ("t", "y", "x"))):
        assert_allclose(npc_dask.project(data, found), result.first_scores(2), atol=1e-4)
    assert npc_dask.compute_gram("a.tif", mask=found["x"] < 0.9).n_features == 50


@pytest.mark.parametrize("suffix", ["nc", "tif", "ome.zarr"])
def test_a_spectrum_image_comes_back_as_a_cube(suffix):
    cube = FILM.transpose(1, 2, 0)
    with h5py.File("cube.hspy", "w") as file:
        file.create_dataset("Experiments/map/data", data=cube, chunks=(4, 4, 16))
        for axis, (name, unit) in enumerate([("y", "nm"), ("x", "nm"), ("Energy loss", "eV")]):
            said = {"name": name, "units": unit, "navigate": axis < 2, "scale": 2.0, "offset": 0.0}
            file.create_group(f"Experiments/map/axis-{axis}").attrs.update(said)
    assert "n = 140" in denoise("cube.hspy", f"b.{suffix}", count=16)
    if suffix == "nc":
        clean = xr.load_dataarray("b.nc")
        assert_allclose(clean, cube, atol=1e-4)
        assert (clean.dims, clean["Energy loss"].units) == (("y", "x", "Energy loss"), "eV")
    elif suffix == "tif":
        assert_allclose(tifffile.imread("b.tif"), FILM, atol=1e-4)
        assert tifffile.TiffFile("b.tif").pages[0].resolution == (0.5, 0.5)
    else:
        image = ngff_zarr.from_ngff_zarr("b.ome.zarr").images[0]
        assert_allclose(image.data, FILM, atol=1e-4)
        assert (image.scale["x"], image.axes_units["x"]) == (2, "nanometer")


def test_geometry_that_makes_no_sense_does_not_stop_the_reading():
    group = zarr.open_group(ome_zarr(), mode="r+", use_consolidated=False)
    said = dict(group.attrs)
    (image,) = said.get("ome", said)["multiscales"]
    image["datasets"][0]["coordinateTransformations"] = [{"scale": ["a", None, 1]}]
    group.attrs.put(said)
    assert npc_dask.compute_gram("a.ome.zarr").n_features == 140


def test_names_with_blanks_can_be_found_in_the_file():
    coords = {"Energy loss": np.arange(140.0), "dose(e)": ("sample", np.arange(16))}
    data = xr.DataArray(FILM.reshape(16, -1), coords, ("sample", "Energy loss"), "counts")
    data.to_netcdf("a.nc")
    denoise("a.nc", "b.nc")
    assert set(xr.load_dataarray("b.nc").coords) == {"Energy loss", "dose_e"}


def test_a_stacked_field_comes_back_stacked():
    coords = {"time": np.arange(16), "lat": np.arange(10.0), "lon": np.arange(14)}
    field = xr.DataArray(FILM, coords).astype(float)
    data = field.stack(point=("lat", "lon"))
    result = npc_dask.estimate(data)
    xr.testing.assert_allclose(npc_dask.reconstruct(data, result, 15), data)
    found = npc_dask.loadings(data, result, n_components=2)
    plain = npc_dask.loadings(field, npc_dask.estimate(field), n_components=2)
    assert_allclose(found.unstack(), plain, atol=1e-9)
    assert_allclose(npc_dask.project(data, found), result.first_scores(2), atol=1e-9)
    result = npc_dask.estimate(data, sample_dim="point")
    xr.testing.assert_allclose(npc_dask.reconstruct(data, result, 16), data)


def test_no_image_formats_suffix_gets_a_zarr_folder():
    suffixes = {".hspy", ".nxs"}
    for one in images.FORMATS:
        suffixes |= {*one.suffixes, *(ending for kind in one.in_folders for ending in kind)}
    for suffix in suffixes - {".tif", ".tiff", ".nii", ".nii.gz", ".mrc", ".mrcs"}:
        with pytest.raises(npc_dask.NpcError, match="names no format that is written"):
            check_array_output(f"clean{suffix}", overwrite=False)
