"""From a source and its preparation to what the planner must know."""

import math

from npc_dask.engine.planning.memory import Demand
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Layout
from npc_dask.errors import InputError
from npc_dask.sources.base import Reader, Source
from npc_dask.support.boxes import longest_chunk

# A guess at what the graph behind a Dask array holds while it makes a block.
DASK_WORKSPACE = 2.0
MOST_FEATURES, MOST_BYTES, MOST_CHUNKS = 10**12, 10**16, 10**10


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


def layout_of(source: Source) -> Layout:
    return Layout(source.shape, source.chunks, is_dask=not isinstance(source.data, Reader))


def demand_of(
    source: Source,
    preparation: Preparation,
    matrices: int,
    output_per_feature: int = 0,
    is_saved: bool = False,
) -> Demand:
    """That of a pass which forms so many n × n sums."""
    reader = source.data if isinstance(source.data, Reader) else None
    arrays = (preparation.mask, preparation.weights, preparation.removed)
    held = [values for values in arrays if values is not None]
    return Demand(
        n=preparation.n,
        itemsize=source.dtype.itemsize,
        workspace=reader.workspace * _overread(reader, source) if reader else DASK_WORKSPACE,
        scatters_memory=reader is None or reader.scatters_memory,
        matrices=matrices,
        output_per_feature=output_per_feature,
        is_saved=is_saved,
        held=sum(values.nbytes for values in held),
    )


def _overread(reader: Reader, source: Source) -> float:
    """Bytes decoded for each byte used: a chunk is decoded whole, even past the array's end."""
    pairs = zip(source.chunks or (), source.shape, strict=False)
    return reader.overread * math.prod(max(1, longest_chunk(c) / size) for c, size in pairs)
