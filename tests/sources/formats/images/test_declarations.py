"""What a file declares beats a guess, and an image in memory is read as its file is."""

import av
import netCDF4
import nibabel
import numpy as np
import psutil
import pytest
import rasterio
import scipy.io
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import npc_dask

RNG = np.random.default_rng(0)
FILM = RNG.standard_normal((12, 16, 20))
HOLES = RNG.random(FILM.shape) < 0.02
AFFINE = np.array([[0, -2, 0, 30], [2, 0, 0, -40], [0, 0, 3, 5], [0, 0, 0, 1.0]])


@pytest.mark.parametrize("through_xarray", [False, True])
@pytest.mark.parametrize(
    ("centre", "spread", "code", "packing", "ends", "reading"),
    [
        (5000, 200, 32000, (1e-4, 0), (0, 10000), "stored"),
        (5000, 200, 32000, (0.02, -50), (0, 10000), "stored"),
        (5000, 900, 32000, (0.01, 0), (0, 100), "unpacked"),
        (-20000, 900, 32000, (0.01, 477.65), (150, 350), "unpacked"),
        (50, 8, 255, (10, 0), (0, 1000), "unpacked"),
    ],
)
def test_the_values_decide_what_a_range_is_of(
    tmp_path, describe, contents, through_xarray, centre, spread, code, packing, ends, reading
):
    stored = np.where(HOLES, code, np.round(centre + spread * FILM)).astype("i2")
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        dims = [file.createDimension(*pair) for pair in zip("tyx", stored.shape, strict=True)]
        field = file.createVariable("v", "i2", dims)
        field[:] = stored
        field.scale_factor, field.add_offset = map(float, packing)
        field.setncattr("valid_range", np.array(ends, float))
    source = describe(xr.load_dataset(tmp_path / "x.nc") if through_xarray else tmp_path / "x.nc")
    assert_allclose(contents(source), np.where(HOLES, np.nan, stored * packing[0] + packing[1]))
    assert f"of the {reading} ones" in source.notes[0]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("tag", "pixel"),
    [
        ("-3.40282306074e+38", np.finfo("f4").min),
        ("-3.4e+38", np.finfo("f4").min),
        ("3.40282e+38", np.finfo("f4").max),
        ("-3.4028234663852886e+38", np.float32(-3.40282306074e38)),
    ],
)
def test_nodata_that_was_rounded_is_gdals(tmp_path, describe, contents, tag, pixel):
    path, how = tmp_path / "x.tif", {"planarconfig": "separate", "photometric": "minisblack"}
    stored = np.where(HOLES, pixel, FILM).astype("f4")
    tifffile.imwrite(path, stored, extratags=[(42113, "s", 0, tag)], metadata=None, **how)
    with rasterio.open(path) as file:
        assert_array_equal(file.read(masked=True).mask, HOLES)
    assert_array_equal(contents(describe(path)), np.where(HOLES, np.nan, stored))


@pytest.mark.parametrize("kept", ["mat", "M"])
def test_analyze_lies_where_its_mat_file_says(tmp_path, describe, kept):
    nibabel.Spm2AnalyzeImage(FILM.reshape(4, 3, 16, 20), AFFINE).to_filename(tmp_path / "x.img")
    scipy.io.savemat(tmp_path / "x.mat", {kept: scipy.io.loadmat(tmp_path / "x.mat")[kept]})
    assert_allclose(nibabel.load(tmp_path / "x.img").affine, AFFINE)
    assert_allclose(describe(tmp_path / "x.hdr").geometry.affine, AFFINE)


@pytest.mark.parametrize("name", ["", "x.nii", "x.nii.gz", "x.mgz"])
def test_a_nibabel_image_is_read_as_its_file(tmp_path, describe, contents, name):
    volumes = FILM.reshape(4, 3, 16, 20).astype("f4")
    image = (nibabel.MGHImage if "mgz" in name else nibabel.Nifti1Image)(volumes, AFFINE)
    if name:
        image.set_data_dtype(np.float32 if "mgz" in name else np.int16)
        image.to_filename(tmp_path / name)
        image = nibabel.load(tmp_path / name)
    source = describe(image)
    assert (source.dims, source.sample_dim) == (("x", "y", "z", "t"), "t")
    assert source.data.in_memory == ("nii" not in name)
    assert_allclose(contents(source), image.get_fdata(), atol=1e-6)
    assert_allclose(source.geometry.affine, AFFINE)


def test_a_nibabel_image_as_a_mask():
    image = nibabel.Nifti1Image(FILM.reshape(4, 3, 16, 20), AFFINE)
    inside = (RNG.random((4, 3, 16)) < 0.5).astype("u1")
    gram = npc_dask.compute_gram(image, mask=nibabel.Nifti1Image(inside, AFFINE))
    assert gram.n_features == inside.sum()
    with pytest.raises(npc_dask.NpcError, match="another grid"):
        npc_dask.compute_gram(image, mask=nibabel.Nifti1Image(inside, np.eye(4)))


def write_video(path, frames, codec, pixels, **options):
    with av.open(path, "w") as file:
        stream = file.add_stream(codec, rate=25, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], pixels
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        file.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("codec", "pixels", "options"),
    [
        ("libx264", "yuv444p", {}),
        ("libx264rgb", "rgb24", {}),
        ("libx264rgb", "rgb24", {"qp": "10"}),
        ("libx264rgb", "rgb24", {"crf": "0"}),
        ("libx265", "gbrp", {"x265-params": "log-level=0:qp=0"}),
        ("libx265", "gbrp", {"x265-params": "log-level=0:lossless=1"}),
    ],
)
def test_a_video_is_called_lossy_if_it_is(tmp_path, describe, contents, codec, pixels, options):
    frames = RNG.integers(0, 256, (4, 32, 32, 3), "u1")
    source = describe(write_video(tmp_path / "x.mp4", frames, codec, pixels, **options))
    assert ("is lossy" in "".join(source.warnings)) == (contents(source) != frames).any()


def test_a_recording_of_many_videos_holds_one_file_open(tmp_path, describe):
    clips = RNG.integers(0, 256, (12, 2, 16, 16, 3), "u1")
    paths = [write_video(tmp_path / f"{n}.avi", one, "png", "rgb24") for n, one in enumerate(clips)]
    source, process = describe(paths), psutil.Process()
    count = getattr(process, "num_fds", None) or process.num_handles
    before = count()
    values = source.data.read(tuple(slice(0, size) for size in source.shape))
    assert_array_equal(values, np.concatenate(clips))
    assert count() <= before + 1
