"""What pictures and rasters declare about their values, against Pillow and tifffile."""

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

import npc_dask
from npc_dask.errors import InputError
from npc_dask.sources.formats.images import tiff_pages

RNG = np.random.default_rng(0)
GRAY = RNG.integers(1, 256, (9, 20, 36), dtype="u1")
COLOR = RNG.integers(0, 256, (9, 20, 36, 3), dtype="u1")
HOLES = RNG.random(GRAY.shape) < 0.1
BANDS = {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}


def gdal(nodata=None, **by_band):
    items = "".join(
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{value}</Item>'
        for role, values in by_band.items()
        for band, value in enumerate(values)
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")]
    return tags + [(42113, "s", 0, str(nodata))] * (nodata is not None)


@pytest.mark.parametrize("seed", range(24))
def test_rasters_in_random_encodings(tmp_path, describe, contents, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(tiff_pages, "LARGE_PAGE", rng.choice([500, 2**23]))
    dtype = np.dtype(rng.choice(["u1", "i2", "u2", "i4", "f4", "f8"]))
    nodata = {"u": 0, "i": -9999, "f": -3.4028234663852886e38}[dtype.kind]
    stored = np.where(HOLES, dtype.type(nodata), GRAY.astype(dtype))
    scale, offset = rng.choice([0.5, 2], (2, 9)) if seed % 2 else np.full((2, 9), 0.25)
    layout = rng.choice(["separate", "contig"])
    tifffile.imwrite(
        tmp_path / "x.tif",
        stored if layout == "separate" else np.moveaxis(stored, 0, 2),
        **BANDS | {"planarconfig": str(layout)},
        **[{}, {"tile": (16, 16)}, {"rowsperstrip": 7}][rng.integers(3)],
        compression=rng.choice([None, "zlib", "lzw"]),
        byteorder=str(rng.choice(["<", ">"])),
        extratags=gdal(nodata, scale=scale, offset=offset, description="abcdefghi"),
    )
    source = describe(tmp_path / "x.tif")
    right = np.where(HOLES, np.nan, GRAY * scale[:, None, None] + offset[:, None, None])
    assert_allclose(np.moveaxis(contents(source), source.dims.index("band"), 0), right)
    assert (source.sample_dim, "".join(source.coords["band"].values)) == ("band", "abcdefghi")


def test_each_file_has_its_own_encoding(tmp_path, describe, contents):
    for index, (frame, holes) in enumerate(zip(GRAY.astype("i2"), HOLES, strict=True)):
        tags = gdal(-index, scale=[index + 1])
        tifffile.imwrite(tmp_path / f"{index}.tif", np.where(holes, -index, frame), extratags=tags)
    right = np.where(HOLES, np.nan, GRAY * np.arange(1, 10)[:, None, None])
    assert_array_equal(contents(describe(tmp_path)), right)


@pytest.mark.parametrize("where", ["inside", "beside", "notes beside"])
def test_gdal_masks(tmp_path, describe, contents, where):
    path = tmp_path / "x.tif"
    with tifffile.TiffWriter(path) as writer:
        writer.write(np.where(HOLES[0], 0, GRAY), **BANDS)
        if where == "inside":
            writer.write(~HOLES[0], photometric="mask", subfiletype=4, metadata=None)
    if where == "beside":
        tifffile.imwrite(f"{path}.msk", ~HOLES[0] * np.uint8(255), compression="zlib")
    if where == "notes beside":
        band = '<PAMRasterBand band="{}"><NoDataValue>0.0E+00</NoDataValue></PAMRasterBand>'
        bands = "".join(map(band.format, range(1, 10)))
        (tmp_path / "x.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    assert_array_equal(contents(describe(path)), np.where(HOLES[0], np.nan, GRAY))


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@pytest.mark.parametrize("frames", [GRAY, COLOR], ids=["gray", "color"])
def test_every_orientation_is_pillows(tmp_path, describe, contents, suffix, frames):
    right = []
    for orientation, frame in enumerate(frames[:8], 1):
        picture = Image.fromarray(frame.swapaxes(0, 1) if orientation > 4 else frame)
        picture.getexif()[0x0112] = orientation
        path = tmp_path / f"{orientation}.{suffix}"
        picture.save(path, exif=picture.getexif())
        right.append(ImageOps.exif_transpose(Image.open(path) if suffix == "jpg" else picture))
    assert_array_equal(contents(describe(tmp_path)), np.array(right))


def test_white_as_zero_and_palettes(tmp_path, describe, contents):
    for name in ("white", "palette", "lookup"):
        (tmp_path / name).mkdir()
    palettes = [Image.fromarray(frame).quantize(16) for frame in COLOR]
    for index, frame in enumerate(GRAY):
        stored, photometric = (255 - frame, "miniswhite") if index % 2 else (frame, "minisblack")
        tifffile.imwrite(tmp_path / f"white/{index}.tif", stored, photometric=photometric)
        palettes[index].save(tmp_path / f"palette/{index}.tif")
        lookup = RNG.integers(0, 2**16, (3, 256), dtype="u2")
        tifffile.imwrite(tmp_path / f"lookup/{index}.tif", frame, imagej=True, colormap=lookup)
    palettes[0].save(tmp_path / "pages.tif", save_all=True, append_images=palettes[1:])
    assert_array_equal(contents(describe(tmp_path / "white")), GRAY)
    assert_array_equal(contents(describe(tmp_path / "lookup")), GRAY)
    for name in ("palette", "pages.tif"):
        right = np.array([picture.convert("RGB") for picture in palettes])
        assert_array_equal(contents(describe(tmp_path / name)), right)


def test_true_stays_true(tmp_path, describe, contents):
    tifffile.imwrite(tmp_path / "x.tif", HOLES)
    assert_array_equal(contents(describe(tmp_path / "x.tif")), HOLES)


def with_alpha(frame, holes):
    return np.dstack([frame, (~holes * np.iinfo(frame.dtype).max).astype(frame.dtype)])


def keyed(path, frame, holes):
    Image.fromarray(np.where(holes, 0, frame)).save(path, transparency=0)


def keyed_palette(path, frame, holes):
    picture = Image.fromarray(np.where(holes, 0, frame[..., 0]))
    picture.putpalette(np.repeat(np.arange(256), 3).tolist())
    picture.save(path, transparency=0)


@pytest.mark.parametrize(
    ("suffix", "frames", "save"),
    [
        ("png", COLOR, lambda p, *x: Image.fromarray(with_alpha(*x)).save(p)),
        ("png", GRAY, lambda p, *x: Image.fromarray(with_alpha(*x)).save(p)),
        ("png", COLOR * np.uint16(255), lambda p, *x: imagecodecs.imwrite(p, with_alpha(*x))),
        ("png", GRAY * np.uint16(255), lambda p, *x: imagecodecs.imwrite(p, with_alpha(*x))),
        ("png", GRAY, keyed),
        ("png", GRAY * np.uint16(255), keyed),
        ("png", np.repeat(GRAY[..., None], 3, 3), keyed_palette),
        ("tif", COLOR, lambda p, *x: tifffile.imwrite(p, with_alpha(*x), extratags=gdal())),
    ],
)
def test_transparent_pixels_are_gaps(tmp_path, describe, contents, suffix, frames, save):
    for index, (frame, holes) in enumerate(zip(frames, HOLES, strict=True)):
        save(tmp_path / f"{index}.{suffix}", frame, holes)
    right = frames.astype(float)
    right[HOLES] = np.nan
    assert_array_equal(contents(describe(tmp_path)), right)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_an_opaque_alpha_joins(tmp_path, describe, contents, suffix):
    for index, frame in enumerate(COLOR):
        picture = Image.fromarray(frame).convert("RGB" if index % 4 else "RGBA")
        picture.save(tmp_path / f"{index}.{suffix}")
    assert_array_equal(contents(describe(tmp_path)), COLOR)


def test_a_fourth_channel_of_a_microscope_is_data(tmp_path, describe, contents):
    channels = RNG.integers(0, 9, (9, 20, 36, 4), dtype="u2")
    tifffile.imwrite(tmp_path / "x.tif", channels)
    source = describe(tmp_path / "x.tif")
    assert_array_equal(contents(source), channels)
    assert "alpha" in source.notes[0]


@pytest.mark.parametrize("cuts", [(4, 8), (2, 7), (1,)])
@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_stacks_of_unequal_length_are_a_recording(tmp_path, describe, contents, cuts, options):
    for index, part in enumerate(np.split(GRAY, cuts)):
        path = tmp_path / f"part{index}.tif"
        tifffile.imwrite(path, part, photometric="minisblack", metadata=None, **options)
    source = describe(tmp_path)
    assert_array_equal(contents(source), GRAY)
    assert list(np.asarray(source.coords["file"].values)).count("part0.tif") == cuts[0]


def test_the_note_on_equal_stacks_works_as_typed(tmp_path):
    for index, part in enumerate(np.split(GRAY, 3)):
        tifffile.imwrite(tmp_path / f"{index}.tif", part, photometric="minisblack")
    assert 'sample_dim=("file", "page")' in npc_dask.compute_gram(tmp_path).origin.notes[0]
    joined = npc_dask.compute_gram(tmp_path, sample_dim=("file", "page"))
    assert_allclose(joined.matrix, npc_dask.compute_gram(GRAY).matrix)


def test_pages_that_disagree_are_refused(tmp_path, describe):
    with tifffile.TiffWriter(tmp_path / "x.tif") as writer:
        for index, frame in enumerate(GRAY):
            writer.write(frame, metadata=None, extratags=[(274, "H", 1, 1 + index % 2)])
    with pytest.raises(InputError, match="differ in their orientation"):
        describe(tmp_path / "x.tif")


def test_the_types_of_ome_axes_come_before_their_names(tmp_path, describe):
    types = {"depth": "space", "c": "time", "row": "space", "t": "space"}
    axes = [{"name": name, "type": kind} for name, kind in types.items()]
    image = {"axes": axes, "datasets": [{"path": "0"}]}
    group = zarr.create_group(tmp_path, attributes={"multiscales": [image]})
    group.create_array("0", data=np.ones((9, 10, 11, 12)))
    assert describe(tmp_path).sample_dim == "c"
