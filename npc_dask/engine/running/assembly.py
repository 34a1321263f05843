"""From the sums of a pass to a Gram matrix and the record of how it was made."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from npc_dask.engine.kernels import choice
from npc_dask.engine.kernels.kernel import TenthsKernel, TotalsKernel
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.preparation import LEFT_OUT
from npc_dask.engine.running.choosing import Choice, choose, chooses
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError, listing
from npc_dask.records.gram_record import RESERVED_NAMES, GramRecord, take_samples
from npc_dask.records.origin import Origin
from npc_dask.sources.base import Reader
from npc_dask.sources.views.hints import value_doubts
from npc_dask.sources.views.samples import Samples
from npc_dask.support.matrices import double_center, regress_out, symmetrize


def gram_of(passes: Passes) -> GramRecord:
    passes.route()  # refuse what cannot fit before any first pass
    library_size = even_out(passes) if passes.settings["normalize"] else None
    chosen = choose(passes) if chooses(passes.settings) else None
    sums = passes.run()
    left_out = _left_out(sums, chosen)
    _check_sums(sums, left_out, passes)
    preparation, d = passes.preparation, sums.counted("features")
    matrix = symmetrize(sums.arrays["matrix"])
    if preparation.center:
        double_center(matrix)
    if preparation.removed is not None:
        regress_out(matrix, preparation.removed)
    matrix /= d
    gram = GramRecord(
        matrix=matrix,
        n_features=d,
        n_constant=sums.counted("constant"),
        samples=passes.samples.labels,
        annotations=annotations_of(passes.samples),
        origin=_origin(passes, sums, left_out, library_size, chosen),
        gaps=sums.arrays["gaps"] * (preparation.missing != "drop"),
        loudest=sums.arrays["loudest"],
        totals=preparation.totals,
        removed=preparation.removed,
        mask=preparation.mask,
        weights=preparation.weights,
    )
    return gram if passes.samples.order is None else take_samples(gram, passes.samples.order)


def annotations_of(samples: Samples) -> dict[str, np.ndarray]:
    found = samples.annotations()
    return {name + "_" * (name in RESERVED_NAMES): values for name, values in found.items()}


def even_out(passes: Passes) -> float:
    """Have later passes scale every sample to the median library size, and return that."""
    totals = passes.run(TotalsKernel, mask=None, transform=None).arrays["totals"]
    if not totals.all():
        raise InputError(
            f"Sample {listing(np.array(passes.preparation.labels)[totals == 0])} has no counts, so "
            "it cannot be normalised: leave it out with samples=."
        )
    median = float(np.median(totals))
    passes.preparation = replace(passes.preparation, totals=totals / median)
    return median


def check_room_for_prefixes(passes: Passes) -> None:
    passes.route(TenthsKernel.matrices)


def prefixes_of(passes: Passes) -> list[tuple[np.ndarray, int]]:
    """Uncentred X Xᵀ and the number of features, for the first tenth, two tenths, and so on."""
    sums = passes.run(TenthsKernel, center=False)
    matrix, count, prefixes = np.zeros((passes.preparation.n,) * 2), 0, []
    for tenth in range(TenthsKernel.matrices):
        matrix = matrix + sums.arrays.pop(f"matrix {tenth}", 0)
        count += sums.counted(f"features {tenth}")
        prefixes.append((matrix, count))
    return prefixes


def _left_out(sums: Sums, chosen: Choice | None) -> dict[str, int]:
    counts = Counter({name: sums.counted(name) for name in LEFT_OUT})
    if chosen:  # it tells why each feature is outside the mask that it made
        del counts["masked"]
        counts += Counter(chosen.counts)
    reasons = LEFT_OUT | choice.LEFT_OUT
    return {text: counts[name] for name, text in reasons.items() if counts[name]}


def _check_sums(sums: Sums, left_out: dict[str, int], passes: Passes) -> None:
    d, labels = sums.counted("features"), np.array(passes.preparation.labels)
    dropped = sums.counted("gappy") if passes.preparation.missing == "drop" else 0
    if d + dropped and (empty := sums.arrays["gaps"] >= d + dropped).any():
        raise InputError(
            f"Sample {listing(labels[empty], 30)} is missing everywhere: leave it out, by naming "
            f"the other {np.count_nonzero(~empty):,} with samples=, as a list or a file of labels."
        )
    if not d:
        reasons = ", ".join(f"{count:,} {text}" for text, count in left_out.items())
        equal = list(left_out) == [LEFT_OUT["unscalable"]]
        cause = "All samples are equal, so no feature is left" if equal else "No feature is left"
        raise InputError(f"{cause} ({reasons}): check the variable, and loosen any filter.")
    if not np.isfinite(sums.arrays["matrix"].diagonal()).all():
        raise InputError("The data's squares overflow float64: divide them by a large constant.")


def _origin(
    passes: Passes,
    sums: Sums,
    left_out: dict[str, int],
    library_size: float | None,
    chosen: Choice | None,
) -> Origin:
    samples, source = passes.samples, passes.samples.source
    notes, doubts = list(source.notes), [*source.warnings, *passes.warnings]
    if "glimpse" in sums.arrays:
        doubts += value_doubts(sums.arrays["glimpse"], source)
    if chosen:
        notes, doubts = notes + chosen.notes, doubts + chosen.warnings
    absent = source.data.absent_chunks() if isinstance(source.data, Reader) else 0
    if absent is None:
        notes.append("The store cannot be listed, so absent chunks were not counted.")
    elif absent:
        doubts.append(
            f"{absent:,} chunk{'s are' if absent > 1 else ' is'} absent from {source.name} and "
            "read as its fill value: that is right for blank regions, but if the store is a copy, "
            "check that the copy is complete."
        )
    return Origin(
        name=source.name,
        variable=source.variable,
        sample_dim=samples.dim,
        sample_dim_reason=samples.reason,
        calendar=source.attrs.get("calendar"),
        feature_dims=samples.feature_dims,
        left_out=left_out,
        notes=notes,
        warnings=doubts,
        settings=passes.settings,
        library_size=library_size,
    )
