"""NIfTI 1 and 2, CIFTI and Analyze. nibabel reads the header, and the axes are in its order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from npc_dask.errors import require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.files.access import damaged, reading, refuse_options
from npc_dask.sources.files.lines import open_decompressed
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.images.blocks import block_source
from npc_dask.sources.formats.images.image_files import joined_volumes
from npc_dask.sources.formats.images.signatures import NIFTI_SIZES, half_of_pair
from npc_dask.sources.formats.images.stack_axis import with_sample_dim

_SPACE = ("x", "y", "z")
_CIFTI_INTENTS = range(3000, 3100)


def nifti_source(location: Location, request: Request) -> Source:
    return with_sample_dim(_describe(location, request), request)


def nifti_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    files = list({half_of_pair(one, "img").path: one for one in locations}.values())
    if len(files) == 1:
        return nifti_source(files[0], request)
    return joined_volumes([_describe(one, request) for one in files], files, request, name)


def _describe(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    with reading(location, "NIfTI"):
        header = _header(half_of_pair(location, "hdr"))
        stored, dtype = header.get_data_shape(), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        attrs = {"affine": header.get_best_affine(), "affine_dims": _SPACE, **_frame(header)}
    if not stored or min(stored) < 1:
        raise damaged(location, "NIfTI", f"its header gives the shape {stored}")
    sizes = dict(zip("xyztuvw", (*stored, 1, 1)[: max(3, len(stored))], strict=False))
    sizes = {dim: size for dim, size in sizes.items() if dim in _SPACE or size > 1}
    if len(stored) == 6 and int(header.get("intent_code", 0)) in _CIFTI_INTENTS:
        sizes = {"t": stored[4], "grayordinate": stored[5]}
        attrs["affine_dims"] = ("grayordinate",)
    voxels, offset = half_of_pair(location, "img"), header.get_data_offset()
    if voxels == half_of_pair(location, "hdr"):
        offset = max(offset, header.sizeof_hdr + 4)
    reader = RawReader(voxels, "NIfTI", offset, tuple(sizes.values()), dtype, fortran_order=True)
    return replace(
        block_source(reader, tuple(sizes)),
        encoding=Encoding(scale=float(slope or 1), offset=float(intercept or 0)),
        attrs=attrs,
    )


def _header(location: Location) -> Any:
    nibabel = require("nibabel", "Reading NIfTI")
    with open_decompressed(location) as file:
        head = file.read(max(NIFTI_SIZES.values()))
    size = NIFTI_SIZES.get(head[:4])
    if size is None or len(head) < size:
        raise damaged(location, "NIfTI", "it does not begin with a whole header")
    kind = nibabel.Nifti1Header if head[344:347] in (b"n+1", b"ni1") else nibabel.Spm2AnalyzeHeader
    # Unchecked, since the checks log what they mend, and touch nothing that is used here.
    return (nibabel.Nifti2Header if size == 540 else kind)(head[:size], check=False)


def _frame(header: Any) -> dict[str, Any]:
    """What a NIfTI file that is written from this one should say of space and time."""
    if "sform_code" not in header:
        return {}
    return {
        "nifti_space": int(header["sform_code"] or header["qform_code"]),
        "nifti_units": int(header["xyzt_units"]),
        "time_step": float(header["pixdim"][4]),
    }
