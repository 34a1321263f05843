"""What a checkpoint must agree in with the run that resumes from it."""

import numpy as np

from npc_dask.engine.kernels.kernel import Kernel, S
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.records.settings import Settings
from npc_dask.sources.base import content_stamp
from npc_dask.sources.decoding import ANY_VALUE, UNREAD_CALLS
from npc_dask.sources.views.samples import Samples
from npc_dask.support.labels import label_texts

SELECTED = "the checksum of what was selected"
"""Labels decide it, and they may lie in another file. Older checkpoints lack it."""


def identity_of(
    samples: Samples, chunks: object, preparation: Preparation, settings: Settings
) -> dict[str, object]:
    """Of the whole job. Long values stand as checksums; `chunks` are those that it reads by.

    None equals absence, so an option that defaults to None leaves older checkpoints valid.
    """
    source = samples.source
    digests = {
        "the checksum of the sample labels": np.array(label_texts(preparation.labels)),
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
            *[repr(source.encoding.valid)] * (source.encoding.valid != ANY_VALUE),
        ],
        "the Dask array's name": getattr(source.data.dask_array, "name", None),
        **settings.by_name(),
        "the ploidy": None if source.ploidy == 2 else source.ploidy,
        "a call without reads": "missing" if UNREAD_CALLS in source.notes else None,
        SELECTED: [
            repr(index) if isinstance(index, range) else content_stamp(index.astype(np.int64))
            for index in samples.indices.values()
        ],
        "variable": source.variable,
        "sample_dim": source.dims[0],
        "samples": None,
        "mask": preparation.mask is not None and preparation.mask.shape,
        "weights": preparation.weights is not None and preparation.weights.shape,
        **{key: None if one is None else content_stamp(one) for key, one in digests.items()},
    }


def inputs_of(preparation: Preparation) -> dict[str, str | None]:
    """Of one pass: the arrays that it is given, which may come from an earlier pass."""
    totals, removed = preparation.totals, preparation.removed
    # Computed values are rounded, since their last bits may differ between machines.
    arrays = {
        "the checksum of the chosen features": preparation.mask,
        "the checksum of the library sizes": None if totals is None else totals.astype(np.float32),
        "the checksum of the covariates": None if removed is None else removed.round(7) + 0.0,
    }
    return {key: None if one is None else content_stamp(one) for key, one in arrays.items()}


def name_of(kernel: Kernel[S]) -> str:
    """Of its files. Each round of filling has its own, so a rerun finds every one of them."""
    if (filling := kernel.preparation.filling) is None:
        return kernel.name
    return f"{kernel.name}-filled-{content_stamp(filling.reshape(-1).astype(np.float32))}"


def how_it_is_read(format_version: int) -> set[str]:
    """The keys that can differ although the user gave the same data and options.

    Some readers size their chunks by the budget, and versions 1 and 2 overlooked missing values.
    """
    corrected = {"a call without reads"} if format_version < 3 else set()
    corrected |= {"the packing", "the type"} if format_version == 1 else set()
    return {"the checksum of the chunk sizes", *corrected}
