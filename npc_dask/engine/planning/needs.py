"""From a source and its preparation to what the planner must know."""

import math

from npc_dask.engine.planning.memory import FIXED, Demand, Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Layout
from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.support.boxes import longest_chunk
from npc_dask.support.sizes import size_text

MOST_FEATURES, MOST_BYTES, MOST_CHUNKS = 10**12, 10**16, 10**10
# Bytes for each variant: its chromosome and position, which are kept once a mask was made from
# them; all that pruning holds at its height; and all labels while they are written.
SITE_BYTES, PRUNING_BYTES, LABEL_BYTES = 20, 70, 150


def check_extent(source: Source) -> None:
    """A few bytes of metadata can declare an array that no pass would ever finish."""
    pairs = zip(source.chunks or (), source.shape, strict=False)
    extents = [
        (math.prod(source.shape[1:]), MOST_FEATURES, "features"),
        (math.prod(source.shape) * source.dtype.itemsize, MOST_BYTES, "bytes"),
        (
            math.prod(-(-size // max(1, longest_chunk(c))) for c, size in pairs),
            MOST_CHUNKS,
            "chunks",
        ),
    ]
    for count, limit, unit in extents:
        if count > limit:
            raise InputError(
                f"{source.name} declares {count:,} {unit}, and the limit is {limit:,}: check its "
                "metadata, or keep a part of it with select=."
            )


def check_room(what: str, need: int, budget: int, cure: str) -> None:
    """Refuse work on labels, which no plan can cut into pieces."""
    if FIXED + need > budget:
        raise InputError(
            f"{what} needs a memory budget of {size_text(FIXED + need)}, and has "
            f"{size_text(budget)}: raise memory= to that, or {cure}."
        )


def layout_of(source: Source) -> Layout:
    return Layout(source.shape, source.chunks, is_dask=source.data.dask_array is not None)


def demand_of(
    source: Source, preparation: Preparation, footprint: Footprint, is_saved: bool
) -> Demand:
    arrays = (preparation.mask, preparation.weights, preparation.removed, preparation.filling)
    held = [values for values in arrays if values is not None]
    sites = (
        SITE_BYTES * preparation.n_features * (source.genotypes and preparation.mask is not None)
    )
    return Demand(
        n=source.shape[0],
        itemsize=source.dtype.itemsize,
        workspace=source.data.workspace * _overread(source),
        scatters_memory=source.data.scatters_memory,
        footprint=footprint,
        is_saved=is_saved,
        held=sum(values.nbytes for values in held) + sites,
    )


def _overread(source: Source) -> float:
    """Bytes decoded for each byte used: a chunk is decoded whole, even past the array's end."""
    pairs = zip(source.chunks or (), source.shape, strict=False)
    return source.data.overread * math.prod(max(1, longest_chunk(c) / size) for c, size in pairs)
