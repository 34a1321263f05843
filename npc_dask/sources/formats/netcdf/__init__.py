"""NetCDF, the HDF5 that it rests on, and MATLAB's files, which now do too."""

from npc_dask.sources.files.hdf5_access import HDF5_MAGIC
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.entry import Format

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def _is_netcdf4(probe: Probe) -> bool:
    if not probe.head.startswith(HDF5_MAGIC):
        return False
    if probe.name.endswith(_NETCDF_SUFFIXES):
        return True
    return "_NCProperties" in getattr(probe.hdf5, "attrs", ())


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
        guess=lambda probe: probe.hdf5 is not None,  # behind a block of the user's own
        open=f"{__name__}.hdf5:hdf5_source",
    ),
    Format(
        name="MATLAB",
        install=("h5py",),
        recognise=lambda probe: probe.head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")),
        suffixes=(".mat",),
        priority=2,
        open=f"{__name__}.matlab:matlab_source",
    ),
)
