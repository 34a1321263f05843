"""Which axis of an image holds the samples, since no format names one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source

_WITHIN_A_PICTURE = ("y", "x", "color")
_PREFERENCE = {"t": 0, "time": 0, "z": 2, "c": 3, "channel": 3}
_ENOUGH = 8


def stack_dims(image: Source, roles: Mapping[str, str] | None = None) -> list[str]:
    """The axes beyond one picture or volume: time, pages, depth, channels, the long ones first.

    `roles` gives the usual name of axes whose type the file declares.
    """
    sizes = dict(zip(image.dims, image.shape, strict=True))
    role = {dim: (roles or {}).get(dim, dim.lower()) for dim in sizes}
    within = image.attrs.get("affine_dims", _WITHIN_A_PICTURE)
    stacks = [dim for dim in sizes if sizes[dim] > 1 and role[dim] not in within]
    return sorted(stacks, key=lambda dim: (sizes[dim] < _ENOUGH, _PREFERENCE.get(role[dim], 1)))


def with_sample_dim(
    image: Source, request: Request, roles: Mapping[str, str] | None = None
) -> Source:
    if stacks := stack_dims(image, roles):
        return replace(image, sample_dim=stacks[0], sample_dim_reason="the image's stack")
    if request.sample_dim is not None:
        return image
    if volume := image.attrs.get("affine_dims"):
        depth = next((dim for dim in volume if dim.startswith("z")), volume[0])
        raise InputError(
            f"{image.name} is a single volume, and so one sample: give a series, or a folder of "
            f"volumes, or sample_dim={depth!r} to take its slices as samples."
        )
    raise InputError(
        f"{image.name} is a single picture, and so one sample: give a folder or a stack of "
        "pictures, or sample_dim='y' to take its rows as samples."
    )
