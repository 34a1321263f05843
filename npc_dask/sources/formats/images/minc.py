"""MINC 1 (in classic NetCDF) and 2 (in HDF5). nibabel scales each slice by its own range."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Reader, Request, Source, Storage
from npc_dask.sources.files.access import local_path, open_file, reading, refuse_options
from npc_dask.sources.files.hdf5_access import Hdf5Storage, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.images.stacks import joined_volumes, with_sample_dim
from npc_dask.sources.formats.netcdf.hdf5 import hdf5_source
from npc_dask.sources.formats.netcdf.netcdf_file import netcdf_source
from npc_dask.sources.geometry import Geometry, placed_axes
from npc_dask.sources.views.concatenation import slab_chunks
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    from nibabel.minc1 import Minc1File

T = TypeVar("T")

_IMAGE = "minc-2.0/image/0/image"
_SLAB_BYTES = 2**22


@dataclass
class MincReader(Reader):
    location: Location
    is_classic: bool

    def rests_on(self) -> Iterable[Storage]:
        return [self.location if self.is_classic else Hdf5Storage(self.location, _IMAGE)]

    def read(self, box: Box) -> np.ndarray:
        return self.ask(lambda minc, *_: np.array(minc.get_scaled_data(box), np.float64))

    def ask(self, question: Callable[[Minc1File, Sequence[str], tuple[int, ...] | None], T]) -> T:
        """`question` gets nibabel's view, the axes and the chunks, and keeps no part of them."""
        if not self.is_classic:
            with open_hdf5(self.location) as file:
                image = file[_IMAGE]
                dims = image.attrs["dimorder"].decode().split(",")[: image.ndim]
                return question(_nibabel("minc2").Minc2File(file), dims, image.chunks)
        path, netcdf = local_path(self.location, "MINC 1"), _nibabel("externals.netcdf")
        with reading(self.location, "MINC"), netcdf.netcdf_file(path, mmap=True) as file:
            dims = file.variables["image"].dimensions
            return question(_nibabel("minc1").Minc1File(file), dims, None)


def minc_source(location: Location, request: Request) -> Source:
    if request.variable is not None:
        return (netcdf_source if _is_classic(location) else hdf5_source)(location, request)
    return with_sample_dim(_describe(location, request), request)


def minc_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    return joined_volumes([_describe(one, request) for one in locations], locations, request, name)


def _describe(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    reader = MincReader(location, _is_classic(location))
    reader.check()
    dims, shape, chunks, affine = reader.ask(
        lambda minc, dims, chunks: (tuple(dims), minc.get_data_shape(), chunks, minc.get_affine())
    )
    if affine.shape != (4, 4):
        raise InputError(f"{location} is MINC without three axes in space: convert it to NIfTI.")
    space = tuple(dim for dim in dims if dim.endswith("space"))
    return Source(
        name=str(location),
        data=reader,
        dims=dims,
        shape=shape,
        dtype=np.dtype(np.float64),
        chunks=chunks or slab_chunks(shape, 8, _SLAB_BYTES),
        geometry=Geometry(placed_axes(space, affine, "mm") or placed_axes(space, np.eye(4), None)),
    )


def _is_classic(location: Location) -> bool:
    with reading(location, "MINC"), open_file(location) as file:
        return file.read(3) == b"CDF"


def _nibabel(module: str) -> ModuleType:
    require("nibabel", "Reading MINC")
    return require(f"nibabel.{module}", "Reading MINC")
