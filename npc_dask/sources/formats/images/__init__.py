"""Pictures and stacks of them."""

from npc_dask.sources.formats.entry import Format

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_PREVIEW_SUFFIXES = (".jpg", ".jpeg", ".bmp", ".pgm", ".ppm")
"""In a folder these are a kind of their own, since they are often previews of the data."""
PICTURE_SUFFIXES = (".png", *_PREVIEW_SUFFIXES)

FORMATS = (
    Format(
        name="OME-Zarr",
        in_zarr=f"{__name__}.ome_zarr:is_ome_zarr",
        open_zarr=f"{__name__}.ome_zarr:ome_zarr_source",
    ),
    Format(
        name="TIFF",
        install=("tifffile", "imagecodecs"),
        magic=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        suffixes=_TIFF_SUFFIXES,
        open=f"{__name__}.tiff:tiff_source",
    ),
    Format(
        name="image files",
        install=("pillow", "tifffile", "imagecodecs"),
        magic=(b"\x89PNG", b"\xff\xd8\xff"),
        suffixes=PICTURE_SUFFIXES,
        open=f"{__name__}.image_files:picture_source",
        in_folders=((*_TIFF_SUFFIXES, ".png"), _PREVIEW_SUFFIXES),
        join=f"{__name__}.image_files:image_files_source",
    ),
)
