"""Whether a component sits in one region of a genome or of an image, from its loadings."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.report.drawing import canvas

if TYPE_CHECKING:
    import xarray as xr

MOST_OF_IT, FEW_FEATURES = 0.5, 0.1
"""A region holds at least this share of the squared loadings, in at most that of the features."""
_BINS = {1: 1000, 2: 50}
_WINDOW = {1: 0.02, 2: 0.2}
"""Of each axis, by the number of axes."""


def binned(values: xr.Variable, steps: Mapping[Hashable, int], how: np.ufunc) -> xr.DataArray:
    """Still lazy: runs of up to these lengths as one value each, labelled by where they begin.

    No run crosses a chunk's border, since rechunking would hold many chunks at once.
    """
    import xarray as xr

    data, starts = (values if values.chunks else values.chunk("auto")).data, {}
    for dim, step in steps.items():
        axis, chunks = values.get_axis_num(dim), list(data.chunks)
        ends = np.cumsum([0, *chunks[axis]])
        runs = [np.arange(start, stop, step) for start, stop in pairwise(ends)]
        starts[dim], chunks[axis] = np.concatenate(runs), tuple(map(len, runs))
        data = data.map_blocks(_runs, how, step, axis, chunks=tuple(chunks), dtype=data.dtype)
    return xr.DataArray(data, starts, values.dims)


def binned_squares(loadings: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Still lazy: component × (squared loadings, features) × bins."""
    import xarray as xr

    steps = {dim: ceil(loadings.sizes[dim] / _BINS[len(dims)]) for dim in dims}
    terms = loadings.variable.fillna(0) ** 2, loadings.variable.notnull().astype(np.float32)
    sums = xr.concat([binned(term, steps, np.add) for term in terms], "_sum")
    others = [dim for dim in loadings.dims if dim not in ("component", *dims)]
    return sums.sum(others).transpose("component", "_sum", *dims)


def region_notes(sums: xr.DataArray, loadings: xr.DataArray) -> list[str]:
    """A sentence for each component that sits in one region. `sums` has been computed."""
    dims = sums.dims[2:]
    edges = [np.append(sums[dim].to_numpy(), loadings.sizes[dim]) for dim in dims]
    notes = []
    for number, (squares, features) in zip(
        loadings["component"].to_numpy(), sums.to_numpy(), strict=True
    ):
        if not squares.sum() > 0:
            continue
        box = _trimmed(squares, _fullest_window(squares, edges))
        share, few = squares[box].sum() / squares.sum(), features[box].sum() / features.sum()
        if share >= MOST_OF_IT and few <= FEW_FEATURES:
            spans = [(at[p.start], at[p.stop] - 1) for at, p in zip(edges, box, strict=True)]
            place = ", ".join(map(_place, [loadings] * len(dims), dims, spans))
            notes.append(
                f"PC{number} sits in one region ({place}): {share:.0%} of its squared loadings "
                f"lie in {max(few, 0.001):.1%} of the features."
            )
    if notes and len(dims) == 1:
        notes.append(
            "Such a component shows linkage or an inversion, not ancestry: prune with "
            "ld_prune=0.2, or leave the region out with mask=."
        )
    elif notes:
        notes.append("If that is an artefact, such as a hot pixel, leave it out with mask=.")
    return notes


def _runs(block: np.ndarray, how: np.ufunc, step: int, axis: int) -> np.ndarray:
    return how.reduceat(block, np.arange(0, block.shape[axis], step), axis=axis)


def _fullest_window(squares: np.ndarray, edges: list[np.ndarray]) -> tuple[slice, ...]:
    sums, stops = squares, []
    for axis, at in enumerate(edges):
        reach = np.searchsorted(at, at[:-1] + _WINDOW[len(edges)] * at[-1])
        stops.append(np.minimum(reach, len(at) - 1))
        running = np.insert(sums.cumsum(axis), 0, 0, axis)
        sums = running.take(stops[-1], axis) - running.take(np.arange(len(at) - 1), axis)
    corner = np.unravel_index(sums.argmax(), sums.shape)
    return tuple(slice(int(at), int(stop[at])) for at, stop in zip(corner, stops, strict=True))


def _trimmed(squares: np.ndarray, box: tuple[slice, ...]) -> tuple[slice, ...]:
    """Without the margins that hold next to nothing."""
    inside, parts = squares[box], []
    for axis, part in enumerate(box):
        running = np.moveaxis(inside, axis, 0).reshape(inside.shape[axis], -1).sum(axis=1).cumsum()
        first, last = np.searchsorted(running / running[-1], [0.02, 0.98])
        parts.append(slice(part.start + first, part.start + last + 1))
    return tuple(parts)


def _place(loadings: xr.DataArray, dim: Hashable, span: tuple[int, int]) -> str:
    def along(name: Hashable) -> np.ndarray | None:
        is_there = name in loadings.coords and loadings[name].dims == (dim,)
        return loadings[name].variable[list(span)].to_numpy() if is_there else None

    if (chromosomes := along("chromosome")) is None:
        labels = along(dim)
        first, last = span if labels is None else labels
        ends = [f"{end:g}" if np.isreal(end) else canvas.short(end) for end in (first, last)]
        return f"{canvas.short(dim)} {' to '.join(dict.fromkeys(ends))}"
    names = " to ".join(dict.fromkeys(canvas.short(name) for name in chromosomes))
    if (positions := along("position")) is None or chromosomes[0] != chromosomes[1]:
        return f"chromosome {names}"
    return f"chromosome {names}, {positions[0] / 1e6:.1f} to {positions[1] / 1e6:.1f} Mb"
