"""What a checkpoint must agree in with the run that resumes from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.base import Reader, Source, content_stamp
from npc_dask.support.boxes import Box


def identity_of(
    source: Source, chunks: object, preparation: Preparation, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Long values stand as checksums. `chunks` are those that the pass reads by."""
    digests = {
        "the checksum of the sample labels": np.array(preparation.labels),
        "the checksum of the mask": preparation.mask,
        "the checksum of the weights": preparation.weights,
        "the checksum of the chunk sizes": np.array(repr(chunks).encode(), ndmin=1),
    }
    return {
        "the data": source.name,
        "the shape": source.shape,
        "the type": source.dtype.name,
        "the packing": [
            source.encoding.scale,
            source.encoding.offset,
            *source.encoding.missing,
        ],
        "the Dask array's name": None if isinstance(source.data, Reader) else source.data.name,
        **settings,
        "variable": source.variable,
        "sample_dim": source.dims[0],
        "samples": None,
        "mask": preparation.mask is not None and preparation.mask.shape,
        "weights": preparation.weights is not None and preparation.weights.shape,
        **{key: None if one is None else content_stamp(one) for key, one in digests.items()},
    }


def stamp_of(source: Source, features: Box) -> str:
    """Text that changes when these features' values do."""
    if not isinstance(source.data, Reader):
        return ""
    return source.data.stamp((slice(0, source.shape[0]), *features))
