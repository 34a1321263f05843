"""Zarr stores."""

from npc_dask.sources.files.probe import ZARR_MARKS, Probe
from npc_dask.sources.formats.entry import Format


def _is_store(probe: Probe) -> bool:
    if probe.location.name.endswith((".zarr", ".vcz")):
        return True
    if probe.is_folder:
        return probe.holds(*ZARR_MARKS)
    return any(mark in probe.zip_members for mark in ZARR_MARKS)


FORMATS = (
    Format(
        name="Zarr",
        recognise=_is_store,
        in_zarr=lambda node: True,
        priority=-1,  # after every convention within Zarr
        open_zarr=f"{__name__}.zarr_store:zarr_source",
    ),
)
