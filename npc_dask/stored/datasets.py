"""Versioned, checksummed data sets on disk: Zarr, or NetCDF for a name that ends in .nc."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
import threading
import zlib
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, NpcError, one_line, require
from npc_dask.sources.files.access import open_file, reading
from npc_dask.sources.files.hdf5_access import NETCDF_LOCK, open_hdf5, open_netcdf4
from npc_dask.sources.files.locations import Location
from npc_dask.stored.local_threads import on_local_threads
from npc_dask.support.labels import text_of
from npc_dask.support.outputs import PathLike, check_output, suffix_of, whole_output
from npc_dask.version import __version__

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

KIND, VERSION, CHECKSUM = "npc_dask_kind", "npc_dask_format_version", "npc_dask_checksum"
NAMES = "npc_dask_names"


def check_store_output(path: PathLike, *, overwrite: bool = False) -> None:
    """Find out before the pass whether `save_dataset` could write here."""
    check_output(path, overwrite=overwrite, suffixes=(".zarr", ".nc"))
    if _is_netcdf(path):
        require("netCDF4", "Writing NetCDF")


def write_dataset(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write any data set whole, in the format that its name asks for."""
    check_store_output(path, overwrite=overwrite)
    if aliases := _aliases(dataset):
        names = json.dumps({alias: name for name, alias in aliases.items()})
        dataset = dataset.rename(aliases).assign_attrs({NAMES: names})
    with whole_output(path, overwrite=overwrite) as draft:
        (_write_netcdf if _is_netcdf(path) else _write_zarr)(dataset, draft)


def _write_zarr(dataset: xr.Dataset, draft: Path) -> None:
    from npc_dask.stored.zarr_drafts import zarr_draft

    with zarr_draft(draft) as store:
        # Format 2 has stable text types and consolidated metadata, so xarray opens it quietly.
        writes = dataset.to_zarr(store, zarr_format=2, consolidated=True, compute=False)
        writes.compute(scheduler=on_local_threads)


def _write_netcdf(dataset: xr.Dataset, draft: Path) -> None:
    """Not by `to_netcdf`, which takes its scheduler from Dask's settings."""
    import xarray as xr

    try:
        with (
            NETCDF_LOCK,
            closing(xr.backends.NetCDF4DataStore.open(draft, "w", lock=False)) as store,
        ):
            dataset.dump_to_store(store, writer=SimpleNamespace(add=_put))
    except NpcError:
        raise
    except (RuntimeError, OSError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        # The library hides the cause, and keeps the file open. The system does name it.
        with draft.open("ab", buffering=0) as file:
            try:
                for _ in range(16):
                    file.write(bytes(2**20))
            finally:
                file.truncate(0)
        raise OSError(one_line(error)) from None


def _put(values: np.ndarray | da.Array, variable: Any) -> None:
    if isinstance(values, np.ndarray):
        variable[...] = values
    else:
        values.store(variable, lock=threading.Lock(), scheduler=on_local_threads)


def _aliases(dataset: xr.Dataset) -> dict[str, str]:
    """NetCDF refuses many characters in a name, and xarray lists coordinates between blanks."""
    aliases: dict[str, str] = {}
    for name in map(str, dataset.variables):
        is_listed = name in dataset.coords and name not in dataset.dims
        if re.fullmatch(r"[A-Za-z]\w*" if is_listed else r"[A-Za-z]\w*([ -]\w+)*", name, re.ASCII):
            continue
        alias = "_".join(re.findall("[A-Za-z0-9]+", name))
        alias = alias if alias[:1].isalpha() else f"renamed_{alias}"
        taken = {str(one).lower() for one in (*dataset.variables, *dataset.dims, *aliases.values())}
        while alias.lower() in taken:  # as folders of a store, on disks that ignore case
            alias += "_"
        aliases[name] = alias
    return aliases


def save_dataset(
    dataset: xr.Dataset, path: PathLike, kind: str, version: int, *, overwrite: bool = False
) -> None:
    """Write a data set that `load_dataset` can recognise and verify."""
    marks = {KIND: kind, VERSION: version, CHECKSUM: _checksum(dataset)}
    marked = dataset.assign_attrs(marks, npc_dask_version=__version__)
    write_dataset(marked, path, overwrite=overwrite)


def stored_kind(path: PathLike, storage_options: Mapping[str, object] | None = None) -> str | None:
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
        with open_netcdf4(location) as file:
            return getattr(file, KIND, None)
    # Given a URL, netCDF4 would speak OPeNDAP to it, and print the answer.
    with open_hdf5(location) as file:
        return text_of(file.attrs.get(KIND)) or None


def open_dataset(
    path: PathLike, storage_options: Mapping[str, object] | None = None, **how: Any
) -> xr.Dataset:
    """Open what `write_dataset` wrote."""
    import xarray as xr

    from npc_dask.sources.formats.zarr.zarr_reader import open_node, refuse_pickles

    location = Location.of(path, storage_options)
    location.must_exist()
    if _is_netcdf(path):
        require("netCDF4", "Reading NetCDF")
        with NETCDF_LOCK:
            dataset = _open_netcdf(location, {**how, "lock": NETCDF_LOCK})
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
    storage_options: Mapping[str, object] | None = None,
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
