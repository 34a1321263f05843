"""NIfTI, MINC, MRC and video, against the values that their own libraries give."""

import gzip
import struct
from pathlib import Path

import av
import mrcfile
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from npc_dask.sources.files import deflate
from npc_dask.sources.formats.images import video

RNG = np.random.default_rng(0)
SERIES = RNG.normal(100, 10, (6, 7, 5, 12))
AFFINE = np.array([[-2, 0, 0, 30], [0, 2, 0.1, -40], [0, 0, 3, 5], [0, 0, 0, 1]])
NIBABEL_DATA = Path(nibabel.__file__).parent / "tests" / "data"


@pytest.mark.parametrize("seed", range(16))
def test_nifti_in_random_encodings(tmp_path, describe, contents, seed):
    rng = np.random.default_rng(seed)
    kind, suffix = [
        (nibabel.Nifti1Image, "nii"),
        (nibabel.Nifti2Image, "nii"),
        (nibabel.Nifti1Pair, "img"),
        (nibabel.Spm2AnalyzeImage, "img"),
    ][seed % 4]
    image = kind(SERIES, AFFINE, kind.header_class(endianness=rng.choice(["<", ">"])))
    image.set_data_dtype(rng.choice(["u1", "i2", "i4", "f4", "f8"]))
    if seed % 4 < 2 and rng.random() < 0.5:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"moves the data"))
    path = tmp_path / f"x.{suffix}{rng.choice(['', '.gz'])}"
    image.to_filename(path)
    for given in (path, str(path).replace(".img", ".hdr")):
        source = describe(given)
        assert_allclose(contents(source), nibabel.load(path).get_fdata())
        assert (source.dims, source.sample_dim) == (("x", "y", "z", "t"), "t")
    if kind is not nibabel.Spm2AnalyzeImage:
        assert_allclose(source.geometry.affine, AFFINE, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        *("example4d.nii.gz", "example_nifti2.nii.gz", "functional.nii", "minc1_4d.mnc"),
        *("minc2_4d.mnc", "minc2-4d-d.mnc", "tiny.mnc", "small.mnc", "minc1_1_scale.mnc"),
        "minc2_1_scale.mnc",
    ],
)
def test_files_from_scanners(describe, contents, name):
    source, image = describe(NIBABEL_DATA / name, sample_dim=0), nibabel.load(NIBABEL_DATA / name)
    assert_allclose(contents(source), image.get_fdata())
    assert_allclose(source.geometry.affine, image.affine)
    assert source.sample_dim in ("t", "time") or image.ndim == 3


def test_whoever_names_the_inner_array_of_minc_gets_it(describe):
    source = describe(NIBABEL_DATA / "minc2_4d.mnc", variable="minc-2.0/image/0/image")
    assert source.dtype == np.uint8


def test_gzip_in_several_members_and_damaged(tmp_path, describe, contents, truncate):
    plain, path = nibabel.Nifti1Image(SERIES, AFFINE).to_bytes(), tmp_path / "x.nii.gz"
    path.write_bytes(b"".join(gzip.compress(plain[i : i + 999]) for i in range(0, len(plain), 999)))
    assert_array_equal(contents(describe(path)), SERIES)
    packed = gzip.compress(plain, compresslevel=0)
    path.write_bytes(packed[:9000] + b"other" + packed[9005:])
    with pytest.raises(InputError, match="damaged"):
        contents(describe(path))
    path.write_bytes(packed)
    truncate(path)
    with pytest.raises(InputError, match="truncated"):
        contents(describe(path))


def test_gzip_is_not_read_again_and_again(tmp_path, monkeypatch):
    series, path = RNG.integers(0, 9, (40, 40, 40, 200), dtype="i2"), tmp_path / "x.nii.gz"
    nibabel.Nifti1Image(series, AFFINE).to_filename(path)
    seek, skipped = deflate.Inflater.seek, []
    readinto, taken = deflate.Inflater.readinto, []

    def counting_seek(self, position):
        starts = [*self.bookmarks, self.cursor.produced]
        skipped.append(position - max(start for start in starts if start <= position))
        seek(self, position)

    monkeypatch.setattr(deflate.Inflater, "seek", counting_seek)
    monkeypatch.setattr(
        deflate.Inflater,
        "readinto",
        lambda self, into: taken.append(len(into)) or readinto(self, into),
    )
    gram = npc_dask.compute_gram(path, memory="30MB", threads=2)
    assert series.nbytes <= sum(taken) + sum(skipped) < 3.5 * series.nbytes
    assert_allclose(gram.matrix, npc_dask.compute_gram(series, sample_dim=3).matrix, atol=1e-9)


@pytest.mark.parametrize("runs", [12, 2])
def test_volumes_are_samples_however_they_are_filed(tmp_path, describe, contents, runs):
    for index, run in enumerate(np.split(SERIES, runs, axis=3)):
        image = nibabel.Nifti1Image(run.squeeze(), AFFINE, dtype="i2")  # each with its own slope
        image.to_filename(tmp_path / f"run{index}.nii.gz")
    source = describe(tmp_path)
    values = np.moveaxis(contents(source), source.dims.index(source.sample_dim), 3)
    assert_allclose(values, SERIES, atol=0.01)
    nibabel.Nifti1Image(run.squeeze(), abs(AFFINE)).to_filename(tmp_path / "z.nii.gz")
    with pytest.raises(InputError, match=r"z\.nii\.gz"):
        describe(tmp_path)


def test_a_volume_that_moved_is_named(tmp_path, describe):
    for index in range(3):
        affine = AFFINE + np.eye(4, k=3) * (index == 2)
        nibabel.Nifti1Image(SERIES[..., index], affine).to_filename(tmp_path / f"{index}.nii")
    assert "2.nii lies elsewhere" in describe(tmp_path).warnings[0]


def test_one_volume_is_one_sample(describe):
    with pytest.raises(InputError, match=r"single volume.*sample_dim='z'"):
        describe(NIBABEL_DATA / "anatomical.nii")


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "<u2", "<f2", "<f4", ">f4"])
@pytest.mark.parametrize("name", ["x.mrcs", "x.map", "x.mrc.gz"])
def test_mrc(tmp_path, describe, contents, dtype, name):
    compression = "gzip" if name.endswith("gz") else None
    with mrcfile.new(tmp_path / name, compression=compression) as file:
        file.set_data((SERIES[0].T - 100).astype(dtype))
        file.set_extended_header(np.zeros(100, "u1"))
    source = describe(tmp_path / name)
    assert_array_equal(contents(source), mrcfile.read(tmp_path / name))
    assert source.sample_dim == "section"


def test_mrc_with_imods_unsigned_bytes_and_cut_short(tmp_path, describe, contents, truncate):
    stack, path = RNG.integers(0, 256, (9, 8, 30), dtype="u1"), tmp_path / "x.st"
    mrcfile.write(path, stack.view("i1"))
    signed = path.read_bytes()
    path.write_bytes(signed[:152] + b"IMOD" + signed[156:208] + bytes(8) + signed[216:])
    assert_array_equal(contents(describe(path)), stack)
    truncate(path)
    with pytest.raises(InputError, match="truncated"):
        describe(path)


def film(path, codec, pixels, **options):
    ramp = np.add.outer(np.arange(32), np.arange(48))[..., None] * [1, 2, 3]
    with av.open(path, "w", container_options=options) as container:
        stream = container.add_stream(codec, rate=25, width=48, height=32, pix_fmt=pixels)
        stream.codec_context.gop_size = 7
        if codec in ("libx264", "mpeg4", "mpeg2video"):
            stream.codec_context.max_b_frames = 2
        for index in range(40):
            picture = (np.roll(ramp, index, 1) + RNG.integers(0, 20, ramp.shape)).astype("u1")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture)))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "decoded"),
    [
        ("x.mp4", "libx264", "yuv420p", "rgb24"),
        ("x.mkv", "libx264", "yuv420p", "rgb24"),
        ("x.avi", "libx264", "yuv420p", "rgb24"),
        ("x.h264", "libx264", "yuv420p", "rgb24"),
        ("x.ts", "libx264", "yuv420p", "rgb24"),
        ("x.mov", "mpeg4", "yuv420p", "rgb24"),
        ("x.avi", "mpeg4", "yuv420p", "rgb24"),
        ("x.mpg", "mpeg2video", "yuv420p", "rgb24"),
        ("x.webm", "libvpx", "yuv420p", "rgb24"),
        ("x.avi", "mjpeg", "yuvj420p", "rgb24"),
        ("x.avi", "rawvideo", "gray", "gray"),
        ("x.mkv", "ffv1", "gray16le", "gray16le"),
        ("x.gif", "gif", "rgb8", "rgb24"),
    ],
)
def test_video(tmp_path, describe, contents, labels, name, codec, pixels, decoded):
    path = film(tmp_path / name, codec, pixels)
    with av.open(path) as container:
        right = [frame.to_ndarray(format=decoded) for frame in container.decode(video=0)]
    source = describe(path)
    assert_array_equal(contents(source), right)
    assert_allclose(labels(source, "time"), np.arange(40) / 25)
    for start in RNG.permutation(40)[:4]:
        box = (slice(start, start + 1), *(slice(0, size) for size in source.shape[1:]))
        assert_array_equal(describe(path).data.read(box)[0], right[start])


@pytest.mark.parametrize("turn", [90, 180, -90])
def test_a_video_is_turned_as_it_says(tmp_path, describe, contents, turn):
    path = film(tmp_path / "x.mp4", "mpeg4", "yuv420p")
    # Older PyAV cannot write a rotation, so it goes straight into the track header's matrix.
    cos, sin = (round(one(np.radians(turn))) << 16 for one in (np.cos, np.sin))
    content = bytearray(path.read_bytes())
    struct.pack_into(">5i", content, content.rindex(b"tkhd") + 44, cos, -sin, 0, sin, cos)
    path.write_bytes(content)
    with av.open(path) as container:
        stored = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    assert_array_equal(contents(describe(path)), np.rot90(stored, turn // 90, (1, 2)))


@pytest.mark.parametrize("name", ["x.mp4", "x.avi", "x.mkv"])
def test_a_video_that_breaks_off_is_named(tmp_path, describe, truncate, name):
    options = {"movflags": "faststart"} if name == "x.mp4" else {}
    truncate(film(tmp_path / name, "mpeg4", "yuv420p", **options))
    with pytest.raises(InputError, match="truncated"):
        describe(tmp_path / name)


def test_videos_join_and_are_not_decoded_again_and_again(tmp_path, monkeypatch):
    for name in "ab":
        film(tmp_path / f"{name}.avi", "libx264", "yuv420p")
    frames_from, decoded = video.VideoReader._frames_from, []
    monkeypatch.setattr(
        video.VideoReader,
        "_frames_from",
        lambda *given: (decoded.append(1) or frame for frame in frames_from(*given)),
    )
    gram = npc_dask.compute_gram(tmp_path)
    assert_allclose(gram.samples, np.arange(80) / 25)
    assert 80 <= len(decoded) <= 160
    assert "lossy" in gram.origin.warnings[0]


def test_a_playlist_is_not_followed(tmp_path, describe):
    film(tmp_path / "other.avi", "mjpeg", "yuvj420p")
    (tmp_path / "x.mp4").write_text("ffconcat version 1.0\nfile other.avi\n")
    with pytest.raises(InputError, match="as video"):
        describe(tmp_path / "x.mp4")


@pytest.mark.parametrize(
    ("name", "head", "advice"),
    [
        ("cube.hdr", b"ENVI\nsamples = 4\n", "gdal_translate"),
        ("cube.img", b"\1\2\0\3", "gdal_translate"),
        ("cube.dat", b"\1\2\0\3", "gdal_translate"),
        ("cube", b"\1\2\0\3", "gdal_translate"),
        ("IM0001", bytes(128) + b"DICM", "dcm2niix"),
        ("x.czi", b"ZISRAWFILE", "Bio-Formats"),
        ("x.nd2", b"\xda\xce\xbe\x0a", "Bio-Formats"),
        ("x.nrrd", b"NRRD0004\n", "NIfTI"),
        ("x.fits", b"SIMPLE  =", "astropy"),
    ],
)
def test_a_refusal_fits_its_format(tmp_path, describe, name, head, advice):
    (tmp_path / "cube.hdr").write_text("ENVI\nsamples = 4\n")
    (tmp_path / name).write_bytes(head)
    with pytest.raises(InputError, match=advice):
        describe(tmp_path / name)


def test_a_video_whose_title_is_not_utf8(tmp_path, describe):
    with av.open(tmp_path / "x.mkv", "w") as container:
        container.metadata["title"] = "cafe au lait"
        stream = container.add_stream("ffv1", 10)
        stream.width, stream.height, stream.pix_fmt = 16, 16, "gray"
        for level in range(8):
            frame = av.VideoFrame.from_ndarray(np.full((16, 16), level, "u1"), "gray")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    written = (tmp_path / "x.mkv").read_bytes()
    (tmp_path / "y.mkv").write_bytes(written.replace(b"cafe au", b"caf\xe9 au"))
    assert b"cafe au" in written and describe(tmp_path / "y.mkv").shape == (8, 16, 16)
