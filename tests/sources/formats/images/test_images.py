"""TIFF, folders of images and OME-Zarr."""

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from PIL import Image

from npc_dask.errors import InputError

RNG = np.random.default_rng(0)
STACK = RNG.integers(0, 60_000, (11, 32, 48), dtype="u2")
COLOR = RNG.integers(0, 256, (11, 32, 48, 3), dtype="u1")
MOVIE = RNG.integers(0, 60_000, (9, 2, 16, 20), dtype="u2")


def page_by_page(path, pages, **options):
    with tifffile.TiffWriter(path) as writer:
        for page in pages:
            writer.write(page, **options)


def with_pillow(path, pages):
    first, *rest = map(Image.fromarray, pages)
    first.save(path, save_all=True, append_images=rest)


WRITERS = {
    "plain": tifffile.imwrite,
    "big-endian BigTIFF": lambda p, x: tifffile.imwrite(p, x, byteorder=">", bigtiff=True),
    "compressed": lambda p, x: tifffile.imwrite(p, x, compression="lzw", predictor=True),
    "tiled": lambda p, x: tifffile.imwrite(p, x, tile=(16, 16), byteorder=">"),
    "ImageJ": lambda p, x: tifffile.imwrite(p, x, imagej=True),
    "ImageJ with one directory": lambda p, x: tifffile.imwrite(p, x, imagej=True, truncate=True),
    "page by page": page_by_page,
    "bare pages": lambda p, x: page_by_page(p, x, metadata=None),
    "in batches": lambda p, x: page_by_page(p, [x[:5], x[5:]]),
    "Pillow": with_pillow,
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("pages", [STACK, COLOR], ids=["gray", "color"])
def test_a_page_is_a_sample(tmp_path, describe, contents, writer, pages):
    WRITERS[writer](tmp_path / "x.tif", pages)
    source = describe(tmp_path / "x.tif")
    assert_array_equal(contents(source), pages)
    assert source.sample_dim == source.dims[0]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("share", [0.0001, 0.3, 0.62, 0.97])
def test_a_truncated_tiff_is_named_at_once(tmp_path, describe, truncate, capfd, writer, share):
    WRITERS[writer](tmp_path / "x.tif", STACK)
    truncate(tmp_path / "x.tif", share)
    with pytest.raises(InputError, match=r"x\.tif.*truncated"):
        describe(tmp_path / "x.tif")
    assert not capfd.readouterr().err


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("odd", [STACK[5, :16], STACK[5, ::2, ::2]])
def test_a_page_of_another_size_is_named(tmp_path, describe, metadata, odd):
    page_by_page(tmp_path / "x.tif", [*STACK[:5], odd, *STACK[6:]], metadata=metadata)
    with pytest.raises(InputError, match=r"Page 6 of .*x\.tif is 16 × "):
        describe(tmp_path / "x.tif")


@pytest.mark.parametrize("start", [0, -4])
def test_a_chain_of_pages_that_zeros_cut_is_damage(tmp_path, describe, start):
    path = tmp_path / "x.tif"
    tifffile.imwrite(path, STACK, compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages[5]
        end = page.offset + 2 + 12 * len(page.tags) + 4
    data, at = path.read_bytes(), end + start if start else page.offset
    path.write_bytes(data[:at] + bytes(end - at) + data[end:])
    with pytest.raises(InputError, match="damaged"):
        describe(path)


def test_pages_compressed_in_different_ways_keep_their_order(tmp_path, describe, contents):
    with tifffile.TiffWriter(tmp_path / "x.tif") as writer:
        for index, page in enumerate(STACK):
            writer.write(page, metadata=None, compression="zlib" if index % 3 else None)
    assert_array_equal(contents(describe(tmp_path / "x.tif")), STACK)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_ome_tiff_has_axes_channels_and_levels(tmp_path, describe, contents, labels, compression):
    metadata = {"axes": "TCYX", "Channel": {"Name": ["DAPI", "A&B"]}}
    with tifffile.TiffWriter(tmp_path / "x.ome.tif") as writer:
        writer.write(MOVIE, subifds=1, metadata=metadata, compression=compression)
        writer.write(MOVIE[..., ::2, ::2], subfiletype=1, compression=compression)
    source = describe(tmp_path / "x.ome.tif")
    assert (source.dims, source.sample_dim) == (("t", "c", "y", "x"), "t")
    assert labels(source, "c") == ["DAPI", "A&B"]
    assert_array_equal(contents(source), MOVIE)
    assert_array_equal(contents(describe(tmp_path / "x.ome.tif", level=1)), MOVIE[..., ::2, ::2])


def test_ome_tiff_in_several_files(tmp_path, describe, contents):
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}'
        "</UUID></TiffData>"
        for t in range(len(STACK))
    )
    for t, page in enumerate(STACK):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{t}"><Image><Pixels DimensionOrder="XYCZT" '
            f'Type="uint16" SizeX="48" SizeY="32" SizeC="1" SizeZ="1" SizeT="11">{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"t{t}.ome.tif", page, description=xml, metadata=None)
    assert_array_equal(contents(describe(tmp_path / "t0.ome.tif")), STACK)
    assert_array_equal(contents(describe(tmp_path)), STACK)
    (tmp_path / "t4.ome.tif").unlink()
    with pytest.raises(InputError, match="missing"):
        describe(tmp_path / "t0.ome.tif")


def save_png(path, image):
    Image.fromarray(image).save(path)


@pytest.mark.parametrize(
    ("suffix", "save", "images"),
    [
        ("tif", tifffile.imwrite, STACK),
        ("TIFF", lambda p, x: tifffile.imwrite(p, x, compression="zlib"), COLOR),
        ("tif", lambda p, x: tifffile.imwrite(p, x, byteorder="<>"[x[0, 0, 0] % 2]), MOVIE),
        ("png", save_png, STACK),
        ("png", save_png, COLOR),
        ("png", save_png, STACK > 30_000),
        ("png", imagecodecs.imwrite, COLOR.astype("u2") * 255),
    ],
)
def test_a_file_is_a_sample(tmp_path, describe, contents, labels, suffix, save, images):
    names = [f"frame{index}.{suffix}" for index in range(len(images))]
    for name, image in zip(names, images, strict=True):
        save(tmp_path / name, image)
    for stray in (".DS_Store", "Thumbs.db", f"._frame0.{suffix}", "notes.txt"):
        (tmp_path / stray).write_text("stray")
    for path in (tmp_path, tmp_path / "*", tmp_path / f"frame*.{suffix}"):
        source = describe(path)
        assert labels(source, source.sample_dim) == names
    assert_array_equal(contents(source), images)
    assert describe(tmp_path).notes[-1] == "Skipped as files of another kind: 'notes.txt'."


def test_palettes_become_colors_and_folders_tell_equal_names_apart(
    tmp_path, describe, contents, labels
):
    pictures = [Image.fromarray(image).quantize(16) for image in COLOR[:2]]
    for folder, picture in zip("ab", pictures, strict=True):
        (tmp_path / folder).mkdir()
        picture.save(tmp_path / folder / "1.png")
    source = describe(tmp_path / "*" / "1.png")
    assert labels(source, "file") == ["a/1.png", "b/1.png"]
    assert_array_equal(contents(source), [np.asarray(one.convert("RGB")) for one in pictures])


@pytest.mark.parametrize(("suffix", "save"), [("tif", tifffile.imwrite), ("png", save_png)])
def test_an_odd_image_is_named(tmp_path, describe, contents, truncate, suffix, save):
    for index, image in enumerate(STACK):
        save(tmp_path / f"{index}.{suffix}", image)
    first = tmp_path / f"0.{suffix}"
    with pytest.raises(InputError, match="single picture"):
        describe(first)
    truncate(first)
    with pytest.raises(InputError, match=rf"/0\.{suffix}.*truncated"):
        contents(describe(tmp_path))
    for odd, kind in ((STACK[0].T, "48 × 32"), (STACK[0].astype("u1"), r"32 × 48 \(uint8")):
        save(first, odd)
        with pytest.raises(InputError, match=rf"/0\.{suffix} is {kind}"):
            describe(tmp_path)


def write_ome_zarr(path, values, dims, version="0.5"):
    image = ngff_zarr.to_ngff_image(values, dims=list(dims))
    methods = ngff_zarr.Methods  # older releases have only the second
    method = getattr(methods, "DASK_BIN_SHRINK", None) or methods.ITKWASM_BIN_SHRINK
    levels = ngff_zarr.to_multiscales(
        image, [{dim: 1 + (dim in "yx") for dim in dims if dim in "zyx"}], method=method, chunks=8
    )
    ngff_zarr.to_ngff_zarr(str(path), levels, version=version)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_levels(tmp_path, describe, contents, version):
    path = tmp_path / "x.ome.zarr"
    write_ome_zarr(path, MOVIE, "tcyx", version)
    for data in (path, zarr.open_group(path, mode="r")):
        source = describe(data)
        assert (source.dims, source.sample_dim) == (("t", "c", "y", "x"), "t")
        assert_array_equal(contents(source), MOVIE)
    assert describe(path, level=1).shape == (9, 2, 8, 10)
    with pytest.raises(InputError, match=r"no level 2 .* 1 \(9 × 2 × 8 × 10\)"):
        describe(path, level=2)


def test_an_image_of_a_collection_is_chosen_by_its_path(tmp_path, describe, contents):
    zarr.create_group(tmp_path, attributes={"ome": {"bioformats2raw.layout": 3}})
    write_ome_zarr(tmp_path / "0", STACK[None], "tzyx")
    assert describe(tmp_path).sample_dim == "z"
    write_ome_zarr(tmp_path / "1", MOVIE, "tcyx")
    with pytest.raises(InputError, match="'0', '1' with variable="):
        describe(tmp_path)
    assert_array_equal(contents(describe(tmp_path, variable="1")), MOVIE)


def test_a_store_of_coarse_levels_only(shared, describe, labels):
    for level in (0, 2):
        source = describe(shared / "idr6001240.ome.zarr", level=level)
        assert (source.shape, labels(source, "c")) == ((2, 236, 68, 67), ["LaminB1", "Dapi"])
