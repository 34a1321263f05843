"""Which axis of a microscope image holds the samples, since no format names one."""

from __future__ import annotations

from dataclasses import replace

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source

_WITHIN_A_PICTURE = ("y", "x", "color")
_PREFERENCE = {"t": 0, "time": 0, "z": 2, "c": 3, "channel": 3}
_ENOUGH = 8


def with_sample_dim(image: Source, request: Request) -> Source:
    """Time, else pages, else depth: the first that is long enough to test."""
    sizes = dict(zip(image.dims, image.shape, strict=True))
    stacks = [dim for dim in sizes if sizes[dim] > 1 and dim.lower() not in _WITHIN_A_PICTURE]
    stacks.sort(key=lambda dim: (sizes[dim] < _ENOUGH, _PREFERENCE.get(dim.lower(), 1)))
    if stacks:
        return replace(image, sample_dim=stacks[0], sample_dim_reason="the image's stack")
    if request.sample_dim is None:
        raise InputError(
            f"{image.name} is a single picture, and so one sample: give a folder or a stack of "
            "pictures, or sample_dim='y' to take its rows as samples."
        )
    return image
