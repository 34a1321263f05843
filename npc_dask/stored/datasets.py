"""Versioned, checksummed data sets on disk: Zarr, or NetCDF for a name that ends in .nc."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, NpcError, require
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.hdf5_access import LIBRARY_LOCK, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.support.outputs import PathLike, check_output, suffix_of, whole_output
from npc_dask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

KIND, VERSION, CHECKSUM = "npc_dask_kind", "npc_dask_format_version", "npc_dask_checksum"
NAMES = "npc_dask_names"


def check_store_output(path: PathLike, *, overwrite: bool = False) -> None:
    """Find out before the pass whether `save_dataset` could write here."""
    check_output(path, overwrite=overwrite, suffixes=(".zarr", ".nc"))
    if _is_netcdf(path):
        require("netCDF4", "Writing NetCDF")


@contextmanager
def local_threads() -> Iterator[None]:
    """Compute here, since workers need not see this disk, and leave no task running after."""
    import dask.config
    from dask.system import cpu_count

    with ThreadPoolExecutor(cpu_count()) as pool, dask.config.set(scheduler="threads", pool=pool):
        yield


def write_dataset(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write any data set whole, in the format that its name asks for."""
    check_store_output(path, overwrite=overwrite)
    # NetCDF refuses many characters in a name, and xarray lists coordinates between spaces.
    odd = [
        name for name in dataset.variables if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII)
    ]
    if aliases := {name: f"renamed_{index}" for index, name in enumerate(odd)}:
        names = json.dumps({alias: name for name, alias in aliases.items()})
        dataset = dataset.rename(aliases).assign_attrs({NAMES: names})
    with whole_output(path, overwrite=overwrite) as draft, local_threads():
        if _is_netcdf(path):
            dataset.to_netcdf(draft, engine="netcdf4")
        else:
            # Format 2 has stable text types and consolidated metadata, so xarray opens it quietly.
            dataset.to_zarr(draft, zarr_format=2, consolidated=True)


def save_dataset(
    dataset: xr.Dataset, path: PathLike, kind: str, version: int, *, overwrite: bool = False
) -> None:
    """Write a data set that `load_dataset` can recognise and verify."""
    marks = {KIND: kind, VERSION: version, CHECKSUM: _checksum(dataset)}
    marked = dataset.assign_attrs(marks, npc_dask_version=__version__)
    write_dataset(marked, path, overwrite=overwrite)


def stored_kind(path: PathLike, storage_options: Mapping[str, Any] | None = None) -> str | None:
    """The kind that `save_dataset` wrote at this path, or None for anything else."""
    try:
        return _kind_at(Location.of(path, storage_options))
    except Exception:  # whatever is wrong with it, the reader of data will say it better
        return None


def _kind_at(location: Location) -> str | None:
    if not _is_netcdf(location.path):
        with reading(location, "Zarr"), suppress(FileNotFoundError, NotADirectoryError):
            return location.read_json(".zattrs").get(KIND)
        return None
    if location.is_local:
        netcdf4 = require("netCDF4", "Reading NetCDF")
        with LIBRARY_LOCK, reading(location, "NetCDF"), netcdf4.Dataset(location.path) as file:
            return getattr(file, KIND, None)
    # Given a URL, netCDF4 would speak OPeNDAP to it, and print the answer.
    with open_hdf5(location) as file:
        kind = file.attrs.get(KIND)
        return kind.decode() if isinstance(kind, bytes) else kind


def open_dataset(
    path: PathLike, storage_options: Mapping[str, Any] | None = None, **how: Any
) -> xr.Dataset:
    """Open what `write_dataset` wrote."""
    import xarray as xr

    from npc_dask.sources.formats.zarr.zarr_reader import open_node, refuse_pickles

    location = Location.of(path, storage_options)
    location.must_exist()
    if _is_netcdf(path):
        require("netCDF4", "Reading NetCDF")
        dataset = _open_netcdf(location, how)
    else:
        group: Any = open_node(location)
        refuse_pickles(group)
        dataset = xr.open_dataset(group.store, engine="zarr", consolidated=False, **how)
    renamed = dataset.rename(json.loads(dataset.attrs.pop(NAMES, "{}")))
    renamed.set_close(dataset.close)
    return renamed


def _open_netcdf(location: Location, how: Mapping[str, Any]) -> xr.Dataset:
    import xarray as xr

    if location.is_local:
        return xr.open_dataset(location.path, engine="netcdf4", **how)
    with tempfile.TemporaryDirectory(prefix="npc-dask-") as folder:
        path = Path(folder, "copy.nc")
        with open_file(location) as file, path.open("wb") as copy:
            shutil.copyfileobj(file, copy, 2**23)
        dataset = xr.load_dataset(path, engine="netcdf4", **{**how, "chunks": None})
    return dataset if how.get("chunks") is None else dataset.chunk(how["chunks"])


def load_dataset(
    path: PathLike,
    newest: Mapping[str, int],
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Read a saved data set of one of the kinds in `newest`, which gives their latest versions."""
    location = Location.of(path, storage_options)
    location.must_exist()
    kind = _kind_at(location)
    if kind is None or kind not in newest:
        loader = {"result": "load_result", "Gram matrix": "load_gram"}.get(kind or "")
        cure = f"read it with {loader}()" if loader else "give a path that its save() wrote"
        raise InputError(f"{location} is not a saved {next(iter(newest))}: {cure}.")
    damaged = f"{location} is damaged or incomplete: copy it again or compute it anew."
    with reading(location, f"a saved {kind}"):
        try:
            with open_dataset(path, storage_options) as dataset:
                dataset.load()
        except NpcError:
            raise
        except (KeyError, ValueError, RuntimeError):  # we wrote it, so it did open once
            raise InputError(damaged) from None
    if dataset.attrs[VERSION] > newest[kind]:
        raise InputError(
            f"{location} has format version {dataset.attrs[VERSION]}, newer than this release "
            "reads: upgrade npc-dask."
        )
    if dataset.attrs.get(CHECKSUM) != _checksum(dataset):
        raise InputError(damaged)
    return dataset


def _is_netcdf(path: PathLike) -> bool:
    return suffix_of(path) == ".nc"


def _checksum(dataset: xr.Dataset) -> str:
    """Zarr reads a lost chunk as its fill value, so a broken copy would otherwise pass."""
    crc = 0
    for name in sorted(map(str, dataset.variables)):
        values = dataset[name].to_numpy()
        if values.dtype.kind in "biuf":
            numbers = np.ascontiguousarray(values, dtype="<f8").reshape(-1)
            if np.isnan(numbers).any():
                numbers = np.nan_to_num(numbers, nan=-np.pi)  # NaN has many bit patterns
            crc = zlib.crc32(numbers.view(np.uint8).data, crc)
        elif values.dtype.kind in "OUT":
            crc = zlib.crc32("\0".join(map(str, values.reshape(-1))).encode(), crc)
    return f"{crc:08x}"
