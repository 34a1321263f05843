"""NetCDF, and the HDF5 that it rests on."""

from npc_dask.sources.files.hdf5_access import HDF5_MAGIC
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.entry import Format

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def _is_netcdf4(probe: Probe) -> bool:
    if not probe.head.startswith(HDF5_MAGIC):
        return False
    if probe.name.endswith(_NETCDF_SUFFIXES):
        return True
    # From a URL, only the reader of HDF5 can open it.
    return probe.location.is_local and "_NCProperties" in getattr(probe.hdf5, "attrs", ())


FORMATS = (
    Format(
        name="NetCDF",
        install=("netCDF4",),
        recognise=_is_netcdf4,
        magic=(b"CDF\1", b"CDF\2", b"CDF\5"),
        suffixes=_NETCDF_SUFFIXES,
        priority=1,  # so that a file named as NetCDF is not opened with h5py first
        open=f"{__name__}.netcdf_file:netcdf_source",
        in_folders=((".nc", ".nc4", ".cdf"),),
    ),
    Format(
        name="HDF5",
        install=("h5py",),
        magic=(HDF5_MAGIC,),
        suffixes=(".h5", ".hdf5", ".he5"),
        open=f"{__name__}.hdf5:hdf5_source",
    ),
)
