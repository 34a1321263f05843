"""Matrices of cells by genes."""

from typing import Any

from npc_dask.sources.files.hdf5_access import HDF5_MAGIC
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.entry import Format


def is_anndata(node: Any) -> bool:
    """Of an HDF5 or Zarr node. Files of old versions carry no mark, and are known by members."""
    if not hasattr(node, "keys"):
        return False
    marked = node.attrs.get("encoding-type") in ("anndata", b"anndata")
    return marked or all(name in node for name in ("X", "obs", "var"))


def _is_h5ad(probe: Probe) -> bool:
    is_named = probe.name.endswith(".h5ad") and probe.head.startswith(HDF5_MAGIC)
    return is_named or is_anndata(probe.hdf5)


FORMATS = (
    Format(
        name="AnnData",
        install=("anndata",),
        recognise=_is_h5ad,
        suffixes=(".h5ad",),
        open=f"{__name__}.anndata:h5ad_source",
        in_zarr=is_anndata,
        open_zarr=f"{__name__}.anndata:anndata_zarr_source",
    ),
)
