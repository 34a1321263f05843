"""Matrices of cells by genes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from npc_dask.sources.files.hdf5_access import HDF5_MAGIC
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.entry import Format

if TYPE_CHECKING:
    import h5py

MATRIX_SUFFIXES = (".mtx", ".mtx.gz")


def is_anndata(node: Any) -> bool:
    """Of an HDF5 or Zarr node. Files of old versions carry no mark, and are known by members."""
    if not hasattr(node, "keys"):
        return False
    marked = node.attrs.get("encoding-type") in ("anndata", b"anndata")
    return marked or all(name in node for name in ("X", "obs", "var"))


def tenx_groups(root: h5py.Group | None) -> list[str]:
    """Version 3 has one group, "matrix", and version 2 one for each genome."""
    parts = ("barcodes", "data", "indices", "indptr", "shape")
    if root is None or len(root) >= 20:
        return []
    return [name for name in root if all(f"{name}/{part}" in root for part in parts)]


def _is_h5ad(probe: Probe) -> bool:
    is_named = probe.name.endswith(".h5ad") and probe.head.startswith(HDF5_MAGIC)
    return is_named or is_anndata(probe.hdf5)


def _is_loom(probe: Probe) -> bool:
    root = probe.hdf5
    return root is not None and all(name in root for name in ("matrix", "row_attrs", "col_attrs"))


def _is_matrix_folder(probe: Probe) -> bool:
    if not probe.is_folder:
        return False
    if probe.location.is_local:  # Archives put the sample's name before each file's.
        return any(Path(probe.location.path).glob("*matrix.mtx*"))
    return probe.holds(*(f"matrix{suffix}" for suffix in MATRIX_SUFFIXES))


FORMATS = (
    Format(
        name="AnnData",
        install=("h5py",),
        recognise=_is_h5ad,
        suffixes=(".h5ad",),
        open=f"{__name__}.anndata:h5ad_source",
        in_zarr=is_anndata,
        open_zarr=f"{__name__}.anndata:anndata_zarr_source",
    ),
    Format(
        name="loom",
        install=("h5py",),
        recognise=_is_loom,
        suffixes=(".loom",),
        open=f"{__name__}.loom:loom_source",
    ),
    Format(
        name="10x HDF5",
        install=("h5py",),
        recognise=lambda probe: bool(tenx_groups(probe.hdf5)),
        open=f"{__name__}.tenx:tenx_hdf5_source",
    ),
    Format(
        name="Matrix Market",
        recognise=_is_matrix_folder,
        magic=(b"%%MatrixMarket",),
        suffixes=(".mtx",),
        priority=-1,  # after the stores, which a listing would be slow on
        compressed=True,
        open=f"{__name__}.tenx:matrix_market_source",
    ),
)
