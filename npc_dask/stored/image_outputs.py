"""Stacks of pictures in the forms that viewers open: Fiji's TIFF, OME-Zarr and NIfTI."""

from __future__ import annotations

import gzip
import math
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing, require
from npc_dask.sources.views.samples import Samples
from npc_dask.stored.block_file import BlockFile
from npc_dask.stored.datasets import check_store_output, local_threads, write_dataset
from npc_dask.support.outputs import PathLike, check_output, names_a_format, whole_output
from npc_dask.support.urls import shown

if TYPE_CHECKING:
    import xarray as xr

TIFF, OME_ZARR, NIFTI, DATASET = "TIFF", "OME-Zarr", "NIfTI", "data set"
_KINDS = {
    ".ome.zarr": OME_ZARR,
    ".zarr": DATASET,
    ".nc": DATASET,
    ".tif": TIFF,
    ".tiff": TIFF,
    ".nii": NIFTI,
    ".nii.gz": NIFTI,
}
_CHANNELS = ("c", "color", "channel", "channels", "band", "bands")
_ROWS, _COLUMNS = ("y", "lat", "latitude", "yspace"), ("x", "lon", "longitude", "xspace")
_AXIS_TYPES = {"t": "time", "c": "channel"}
_TIFF_LIMIT = 2**32 - 2**25


@dataclass(frozen=True)
class Target:
    """A path, and how a stack of samples or of components will lie in it."""

    path: PathLike
    kind: str
    axes: Mapping[str, str]
    """The feature dimensions by their names in the format: some of z, c, y and x."""
    frame: Mapping[str, Any]
    """For NIfTI: the affine and what else the input's header said."""

    @property
    def feature_order(self) -> list[str]:
        """Slowest first. Empty where the format takes any order."""
        return [self.axes[axis] for axis in _order(self.kind)[1:] if axis in self.axes]

    def write(self, array: xr.DataArray, *, overwrite: bool) -> None:
        """For a format of pictures, `array` has one dimension besides the features."""
        if self.kind == DATASET:
            regular = {dim: max(sizes) or 1 for dim, sizes in array.chunksizes.items()}
            write_dataset(array.to_dataset().chunk(regular), self.path, overwrite=overwrite)
            return
        values = array.variable.transpose(..., *self.feature_order).data
        present = ("t", *self.axes)
        values = values[tuple(slice(None) if a in present else None for a in _order(self.kind))]
        with whole_output(self.path, overwrite=overwrite) as draft, local_threads():
            _WRITERS[self.kind](self, values, draft)


def check_array_output(path: PathLike, *, overwrite: bool) -> None:
    """Refuse a name or a place that cannot be written, before the data is opened."""
    kind = _kind(path)
    (check_store_output if kind == DATASET else check_output)(path, overwrite=overwrite)
    if library := {TIFF: "tifffile", NIFTI: "nibabel"}.get(kind):
        require(library, f"Writing {kind}")


def target_for(path: PathLike, samples: Samples) -> Target:
    """Refuse a format that cannot hold these features."""
    kind, dims = _kind(path), list(samples.feature_dims)
    if kind == DATASET:
        return Target(path, kind, {}, {})
    space = samples.stored.attrs.get("affine_dims", ())
    frame = {}
    if kind == NIFTI and len(space) == 3 and set(dims) <= set(space):
        axes = {axis: dim for axis, dim in zip("xyz", space, strict=True) if dim in dims}
        frame = {**samples.stored.attrs, "affine": _affine(samples, space, path)}
    else:
        axes = _picture_axes(samples.feature_dims)
    if not axes or not set(axes) <= set(_order(kind)) or len(axes) < len(dims):
        raise InputError(
            f"{shown(os.fspath(path))} is {kind}, which cannot hold features along "
            f"{listing(dims)}: give a name in .zarr or .nc."
        )
    return Target(path, kind, axes, frame)


def _kind(path: PathLike) -> str:
    name = shown(os.fspath(path)).rstrip("/").lower()
    if not name.endswith((".ome.tif", ".ome.tiff")):
        for suffix, kind in _KINDS.items():
            if name.endswith(suffix):
                return kind
        if not names_a_format(path):
            return DATASET
    raise InputError(
        f"{shown(os.fspath(path))} names no format that is written: end it in .zarr, .nc, .tif "
        "(for Fiji), .ome.zarr, .nii or .nii.gz."
    )


def _order(kind: str) -> str:
    return {TIFF: "tzcyx", OME_ZARR: "tczyx", NIFTI: "tzyx"}.get(kind, "")


def _picture_axes(sizes: Mapping[str, int]) -> dict[str, str]:
    """By their names where those tell, and otherwise with the picture's own axes last."""
    axes: dict[str, str] = {}
    for axis, names in (("x", _COLUMNS), ("y", _ROWS), ("c", _CHANNELS)):
        if named := [dim for dim in sizes if dim.lower() in names]:
            axes[axis] = named[-1]
    rest = [dim for dim in sizes if dim not in axes.values()]
    if len(sizes) > 2 and rest and not axes and sizes[rest[-1]] <= 4:
        axes["c"] = rest.pop()
    for axis in "xyzc":
        if axis not in axes and rest:
            axes[axis] = rest.pop()
    return axes if {"x", "y"} <= axes.keys() else {}


def _affine(samples: Samples, space: Sequence[str], path: PathLike) -> np.ndarray:
    """That of the part which was selected."""
    part = np.eye(4)
    for axis, dim in enumerate(space):
        index = np.asarray(samples.indices.get(dim, range(1)))
        steps = set(np.diff(index).tolist()) or {1}
        if len(steps) > 1:
            raise InputError(
                f"{shown(os.fspath(path))} is NIfTI, which needs evenly spaced voxels, and those "
                f"selected along {dim!r} are not: give a name in .zarr or .nc."
            )
        part[axis, axis], part[axis, 3] = steps.pop(), index[0]
    return samples.stored.attrs["affine"] @ part


def _write_tiff(target: Target, values: Any, draft: Path) -> None:
    tifffile, dtype = require("tifffile", "Writing TIFF"), np.dtype("<f4")  # ImageJ has no doubles
    # Past 4 GB, ImageJ's own way is to describe the first page only.
    is_large = math.prod(values.shape) * dtype.itemsize > _TIFF_LIMIT
    with tifffile.TiffWriter(draft, imagej=True, byteorder="<") as writer:
        offset, _ = writer.write(
            shape=values.shape,
            dtype=dtype,
            metadata={"axes": "TZCYX"},
            photometric="minisblack",
            truncate=is_large,
            returnoffset=True,
        )
    BlockFile(draft, offset, values.shape, dtype).fill(values)


def _write_ome_zarr(target: Target, values: Any, draft: Path) -> None:
    import dask.array as da
    import zarr

    axes = [axis for axis in _order(OME_ZARR) if axis in ("t", *target.axes)]
    values = values[tuple(slice(None) if axis in axes else 0 for axis in _order(OME_ZARR))]
    unit = {"type": "scale", "scale": [1.0] * len(axes)}
    image = {
        "version": "0.4",
        "axes": [{"name": axis, "type": _AXIS_TYPES.get(axis, "space")} for axis in axes],
        "datasets": [{"path": "0", "coordinateTransformations": [unit]}],
    }
    group = zarr.create_group(draft, zarr_format=2, attributes={"multiscales": [image]})
    level = group.create_array(
        "0",
        shape=values.shape,
        dtype=values.dtype,
        chunks=(1, *values.chunksize[1:]),  # a viewer shows one time at once
        fill_value=np.nan,
        chunk_key_encoding={"name": "v2", "separator": "/"},
        config={"write_empty_chunks": True},
    )
    da.store(values.rechunk(values.chunksize), level, lock=False)  # type: ignore[arg-type]


def _write_nifti(target: Target, values: Any, draft: Path) -> None:
    nibabel, frame = require("nibabel", "Writing NIfTI"), target.frame
    header = (nibabel.Nifti1Header if max(values.shape) < 2**15 else nibabel.Nifti2Header)()
    header.set_data_shape(values.shape[::-1])
    header.set_data_dtype(values.dtype)
    affine, space = frame.get("affine", np.eye(4)), frame.get("nifti_space") or "aligned"
    header.set_qform(affine, space)
    header.set_sform(affine, space)
    header["xyzt_units"], header["pixdim"][4] = (
        frame.get("nifti_units", 0),
        frame.get("time_step", 1),
    )
    header.set_slope_inter(1, 0)
    is_gzipped = shown(os.fspath(target.path)).lower().endswith(".gz")
    plain = draft.with_name("plain.nii") if is_gzipped else draft
    with plain.open("wb") as file:
        header.write_to(file)
    # Programs for brain images expect 0 outside the mask, and many stop at a NaN.
    filled = values.map_blocks(np.nan_to_num)
    BlockFile(plain, header.get_data_offset(), values.shape, header.get_data_dtype()).fill(filled)
    if is_gzipped:
        with (
            plain.open("rb") as source,
            draft.open("wb") as file,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed,
        ):
            shutil.copyfileobj(source, packed, 2**20)
        plain.unlink()


_WRITERS: dict[str, Callable[[Target, Any, Path], None]] = {
    TIFF: _write_tiff,
    OME_ZARR: _write_ome_zarr,
    NIFTI: _write_nifti,
}
