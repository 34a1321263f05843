"""One writer for each format of images. Each gets its axes in that format's order and units."""

from __future__ import annotations

import gzip
import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from xml.sax.saxutils import escape

import numpy as np

from npc_dask.errors import require
from npc_dask.sources.formats.images import tiff_geometry, tiff_tags
from npc_dask.sources.geometry import Axis, affine_of
from npc_dask.sources.map_projections import GeoKeys
from npc_dask.sources.views.units import converted
from npc_dask.stored.local_threads import on_local_threads
from npc_dask.support.file_arrays import FileArray, SharedFile

if TYPE_CHECKING:
    import dask.array as da

_AXIS_TYPES = {"t": "time", "c": "channel"}
_TIFF_LIMIT = 2**32 - 2**25
_MOST_BANDS = 2**16 - 1
_SINGLE = np.dtype("<f4")
"""ImageJ and MRC have no doubles."""


@dataclass(frozen=True)
class Header:
    """What an image's file says besides its values. Axes are named t, z, c, y and x."""

    name: str
    """Of the file, in lower case."""
    present: str
    """The axes that the data has. The others have the length 1."""
    axes: Mapping[str, Axis]
    nifti_space: int = 0
    geokeys: GeoKeys | None = None
    band_names: Sequence[str] = ()

    def axis(self, name: str) -> Axis:
        return self.axes.get(name, Axis())


def write_imagej(header: Header, values: da.Array, draft: Path) -> None:
    said: dict[str, object] = {"axes": "TZCYX"}
    unit = next((axis.unit for name in "xyz" if (axis := header.axis(name)).unit), None)
    x, y, z = (converted(header.axis(name), [unit]) or Axis() for name in "xyz")
    said |= {"unit": unit} if unit else {}
    said |= {"spacing": abs(z.step)} if "z" in header.axes else {}
    said |= {"finterval": header.axis("t").step} if "t" in header.axes else {}
    for name, axis in zip("xyz", (x, y, z), strict=True):
        said |= {f"{name}origin": -axis.origin / axis.step} if axis.origin else {}
    with require("tifffile", "Writing TIFF").TiffWriter(draft, imagej=True, byteorder="<") as tiff:
        offset, _ = tiff.write(
            shape=values.shape,
            dtype=_SINGLE,
            resolution=(1 / abs(x.step), 1 / abs(y.step)),
            metadata=said,
            photometric="minisblack",
            # Past 4 GB, ImageJ's own way is to describe the first page only.
            truncate=values.size * _SINGLE.itemsize > _TIFF_LIMIT,
            returnoffset=True,
        )
    _fill(draft, offset, values, _SINGLE)


def write_geotiff(header: Header, values: da.Array, draft: Path) -> None:
    """The stack is the bands, as GDAL expects. If its pictures have bands, each is a page."""
    shape = (*(size for size in values.shape[:-2] if size > 1), *values.shape[-2:])
    has_bands = len(shape) > 2 and shape[-3] <= _MOST_BANDS
    tags = _map_tags(header)
    if has_bands and len(shape) == 3 and header.band_names:
        items = (
            f'<Item name="DESCRIPTION" sample="{band}" role="description">{escape(name)}</Item>'
            for band, name in enumerate(header.band_names)
        )
        xml = f"<GDALMetadata>{''.join(items)}</GDALMetadata>"
        tags.append((tiff_tags.GDAL_METADATA, "s", xml.encode("ascii", "xmlcharrefreplace")))
    writer, dtype = require("tifffile", "Writing TIFF").TiffWriter, values.dtype.newbyteorder("<")
    with writer(draft, bigtiff=values.nbytes > _TIFF_LIMIT, byteorder="<") as tiff:
        offset, _ = tiff.write(
            shape=shape,
            dtype=dtype,
            photometric="minisblack",
            planarconfig="separate" if has_bands else None,
            rowsperstrip=max(1, 2**16 // shape[-1]),
            extratags=[(code, kind, len(value), value, False) for code, kind, value in tags],
            returnoffset=True,
        )
    _fill(draft, offset, values, dtype)


def _map_tags(header: Header) -> list[tuple[int, str, Sequence[float] | bytes]]:
    keys, affine = header.geokeys or GeoKeys(), affine_of([header.axis("x"), header.axis("y")])
    if not keys.ties_centres:
        affine[:2, 3] -= affine[:2, :2] @ (0.5, 0.5)
    (across, skew, _, left), (shear, down, _, top) = affine[:2].tolist()
    is_north_up = across > 0 > down and not (skew or shear)
    tags: list[tuple[int, str, Sequence[float] | bytes]] = [
        (tiff_geometry.PIXEL_SCALE, "d", (across, -down, 0) * is_north_up),
        (tiff_geometry.TIE_POINTS, "d", (0, 0, 0, left, top, 0) * is_north_up),
        (tiff_geometry.TRANSFORMATION, "d", affine.ravel().tolist() * (not is_north_up)),
        (tiff_geometry.KEY_DIRECTORY, "H", keys.directory),
        (tiff_geometry.KEY_DOUBLES, "d", keys.doubles),
        (tiff_geometry.KEY_TEXT, "s", keys.text.encode()),
        (tiff_tags.NODATA, "s", b"nan"),
    ]
    return [tag for tag in tags if tag[2]]


def write_ome_zarr(header: Header, values: da.Array, draft: Path) -> None:
    import zarr

    from npc_dask.stored.zarr_drafts import zarr_draft

    values = values[tuple(slice(None) if name in header.present else 0 for name in "tczyx")]
    axes = {name: header.axis(name) for name in header.present}
    moves: list[dict[str, object]] = [
        {"type": "scale", "scale": [abs(axis.step) for axis in axes.values()]},
        {"type": "translation", "translation": [axis.origin for axis in axes.values()]},
    ]
    image = {
        "version": "0.4",
        "axes": [
            {"name": name, "type": _AXIS_TYPES.get(name, "space")}
            | ({"unit": axis.unit} if axis.unit else {})
            for name, axis in axes.items()
        ],
        "datasets": [{"path": "0", "coordinateTransformations": moves}],
    }
    with zarr_draft(draft) as store:
        group = zarr.create_group(store, zarr_format=2, attributes={"multiscales": [image]})
        level = group.create_array(
            "0",
            shape=values.shape,
            dtype=values.dtype,
            chunks=(1, *map(int, values.chunksize[1:])),  # a viewer shows one time at once
            fill_value=np.nan,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            config={"write_empty_chunks": True},
        )
        values.rechunk(values.chunksize).store(level, lock=False, scheduler=on_local_threads)


def write_nifti(header: Header, values: da.Array, draft: Path) -> None:
    nibabel, time = require("nibabel", "Writing NIfTI"), header.axis("t")
    values = values if "t" in header.present else values[0]
    unit = next((axis.unit for name in "xyz" if (axis := header.axis(name)).unit), None)
    affine = affine_of([converted(header.axis(name), [unit]) or Axis() for name in "xyz"])
    nifti = (nibabel.Nifti1Header if max(values.shape) < 2**15 else nibabel.Nifti2Header)()
    nifti.set_data_shape(values.shape[::-1])
    nifti.set_data_dtype(values.dtype)
    nifti.set_qform(affine, header.nifti_space or "aligned")
    nifti.set_sform(affine, header.nifti_space or "aligned")
    nifti.set_xyzt_units(unit, time.unit)
    nifti["pixdim"][4], nifti["toffset"] = abs(time.step), time.origin
    nifti.set_slope_inter(1, 0)
    plain = draft.with_name("plain.nii") if header.name.endswith(".gz") else draft
    with plain.open("wb") as file:
        nifti.write_to(file)
    _fill(plain, nifti.get_data_offset(), _without_nan(values), nifti.get_data_dtype())
    if plain != draft:
        with (
            plain.open("rb") as source,
            draft.open("wb") as file,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed,
        ):
            shutil.copyfileobj(source, packed, 2**20)
        plain.unlink()


def write_mrc(header: Header, values: da.Array, draft: Path) -> None:
    """A volume if the data has depth, unless the name says that it is a stack of pictures."""
    shape = [
        size for name, size in zip("tzyx", values.shape, strict=True) if name in header.present
    ]
    is_stack = "z" not in header.present or header.name.endswith(".mrcs")
    if is_stack:
        shape = [math.prod(shape[:-2]), *shape[-2:]]
    with require("mrcfile", "Writing MRC").new_mmap(draft, tuple(shape), mrc_mode=2) as mrc:
        if is_stack:
            mrc.set_image_stack()
        # A size of 0 means that none is known.
        sizes = [abs(axis.step) * bool(axis.unit) for axis in map(header.axis, "xyz")]
        mrc.voxel_size = (*sizes[:2], sizes[2] or sizes[0])
        mrc.header.origin = tuple(header.axis(name).origin for name in "xyz")
        offset, dtype = mrc.header.nbytes, mrc.data.dtype
    _fill(draft, offset, _without_nan(values), dtype)


def _without_nan(values: da.Array) -> da.Array:
    """Programs for brain images and for cryo-EM expect 0 outside a mask, and many stop at NaN."""
    return values.map_blocks(np.nan_to_num)


def _fill(path: Path, offset: int, values: da.Array, dtype: np.dtype) -> None:
    with path.open("r+b", buffering=0) as file:
        array = FileArray(SharedFile(file), values.shape, dtype, offset)
        values.store(array, lock=False, scheduler=on_local_threads)
