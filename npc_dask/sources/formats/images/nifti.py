"""NIfTI 1 and 2, CIFTI and Analyze. nibabel reads the header, and the axes are in its order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.files.access import damaged, file_size, open_file, reading, refuse_options
from npc_dask.sources.files.lines import open_decompressed
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.sources.formats.images.signatures import NIFTI_SIZES, half_of_pair
from npc_dask.sources.formats.images.stacks import joined_volumes, raw_image, with_sample_dim
from npc_dask.sources.geometry import Geometry, placed_axes, stated_axis

if TYPE_CHECKING:
    from nibabel.dataobj_images import DataobjImage

_SPACE = ("x", "y", "z")
_CIFTI_INTENTS = range(3000, 3100)
_UNITS = {1: "m", 2: "mm", 3: "um", 8: "s", 16: "ms", 24: "us", 32: "Hz", 40: "ppm", 48: "rad/s"}


def nifti_source(location: Location, request: Request) -> Source:
    return with_sample_dim(_describe(location, request), request)


def nifti_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    files = list({half_of_pair(one, "img").path: one for one in locations}.values())
    if len(files) == 1:
        return nifti_source(files[0], request)
    return joined_volumes([_describe(one, request) for one in files], files, request, name)


def nibabel_source(image: DataobjImage, request: Request) -> Source:
    """An image as nibabel or nilearn hands it over. Its own affine counts, not its file's."""
    from nibabel.arrayproxy import ArrayProxy

    name, header, values = f"a nibabel {type(image).__name__}", image.header, image.dataobj
    refuse_options(request, name)
    is_cifti = hasattr(image, "nifti_header")
    sizes = _sizes((1, 1, 1, 1, *image.shape) if is_cifti else image.shape, is_cifti)
    path = values.file_like if isinstance(values, ArrayProxy) else None
    if type(values) is ArrayProxy and isinstance(path, str) and not path.endswith((".mgz", ".zst")):
        # By its path, so that workers can open it too.
        place = (Location.of(path), "NIfTI", values.offset, tuple(sizes.values()), values.dtype)
        stored = raw_image(RawReader(*place, fortran_order=values.order == "F"), tuple(sizes))
        stored = replace(stored, encoding=Encoding((), float(values.slope), float(values.inter)))
    else:
        array = np.asanyarray(values).reshape(tuple(sizes.values()))
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        stored = replace(array_source(array, name), dims=tuple(sizes))
    geometry = Geometry() if is_cifti else _geometry(header, getattr(image, "affine", None))
    return with_sample_dim(replace(stored, geometry=geometry), request)


def _describe(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    with reading(location, "NIfTI"):
        header = _header(half_of_pair(location, "hdr"))
        stored, dtype = header.get_data_shape(), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        geometry = _geometry(
            header, None if "sform_code" in header else _spm_affine(location, header)
        )
    if not stored or min(stored) < 1:
        raise damaged(location, "NIfTI", f"its header gives the shape {stored}")
    is_cifti = len(stored) == 6 and int(header.get("intent_code", 0)) in _CIFTI_INTENTS
    sizes = _sizes(stored, is_cifti)
    voxels, offset = half_of_pair(location, "img"), header.get_data_offset()
    if voxels == half_of_pair(location, "hdr"):
        offset = max(offset, header.sizeof_hdr + 4)
    reader = RawReader(voxels, "NIfTI", offset, tuple(sizes.values()), dtype, fortran_order=True)
    return replace(
        raw_image(reader, tuple(sizes)),
        encoding=Encoding(scale=float(slope or 1), offset=float(intercept or 0)),
        geometry=Geometry() if is_cifti else geometry,
    )


def _sizes(stored: tuple[int, ...], is_cifti: bool) -> dict[str, int]:
    if is_cifti:
        return {"t": stored[4], "grayordinate": stored[5]}
    sizes = zip("xyztuvw", (*stored, 1, 1)[: max(3, len(stored))], strict=False)
    return {dim: size for dim, size in sizes if dim in _SPACE or size > 1}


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


def _geometry(header: Any, affine: np.ndarray | None) -> Geometry:
    """Only NIfTI's own header has units, and says what its affine leads to."""
    is_nifti = hasattr(header, "get_sform")
    units = int(header["xyzt_units"]) if is_nifti else 0
    affine = header.get_best_affine() if affine is None else affine
    axes = placed_axes(_SPACE, affine, _UNITS.get(units & 0o7)) or placed_axes(
        _SPACE, np.eye(4), None
    )
    step, start = (*header.get_zooms(), 1, 1, 1)[3], header["toffset"] if is_nifti else 0
    if time := stated_axis(step, start, _UNITS.get(units & 0o70)):
        axes["t"] = time
    space = int(header["sform_code"] or header["qform_code"]) if is_nifti else 0
    return Geometry(axes, nifti_space=space)


def _spm_affine(location: Location, header: Any) -> np.ndarray | None:
    """SPM keeps an Analyze image's affine in a file beside it, and counts voxels from 1."""
    from scipy.io import loadmat

    side = location.with_name(re.sub(r"(?i)(hdr|img)(\.gz)?$", "mat", location.name))
    if side == location or not side.exists() or not file_size(side):
        return None
    with reading(side, "SPM's affine"), open_file(side) as file:
        found = loadmat(file, variable_names=["mat", "M"])
    if "mat" in found:
        affine = np.atleast_3d(found["mat"])[..., 0]
    elif "M" in found:  # which leaves out Analyze's usual flip
        affine = np.diag([-1 if header.default_x_flip else 1, 1, 1, 1]) @ found["M"]
    else:
        return None
    from_one = np.eye(4)
    from_one[:3, 3] = 1
    return affine @ from_one
