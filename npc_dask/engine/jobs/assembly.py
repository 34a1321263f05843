"""From the sums of a pass to a Gram matrix and the record of how it was made."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from npc_dask.engine.jobs.choosing import chosen
from npc_dask.engine.kernels.choice import NOT_CHOSEN
from npc_dask.engine.kernels.gram.gram_kernel import GramKernel, TenthsKernel
from npc_dask.engine.kernels.patterns import copied_share
from npc_dask.engine.kernels.totals import TotalsKernel
from npc_dask.engine.planning.preparation import LEFT_OUT
from npc_dask.engine.planning.route import Route
from npc_dask.engine.running.passes import Choice, Passes
from npc_dask.engine.running.resources import return_freed_memory
from npc_dask.errors import InputError, listing
from npc_dask.records.covariance import OVERFLOW
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.origin import Origin
from npc_dask.records.provenance import RESERVED_NAMES, Provenance, depth_of
from npc_dask.sources.views.hints import value_warnings
from npc_dask.sources.views.samples import Samples
from npc_dask.sources.views.versions import version_warnings
from npc_dask.support.labels import label_texts
from npc_dask.support.matrices import orthonormal


def surveyed(passes: Passes) -> Passes:
    """The passes that follow those for library sizes and the choice of features, if any."""
    passes = evened_out(passes) if passes.settings.normalize else passes
    preparation = passes.preparation
    if preparation.removes_depth:
        depth = depth_of(preparation.totals, preparation.library_size)
        removed = orthonormal(np.column_stack([np.asarray(preparation.removed), *depth.values()]))
        passes = passes.prepared_by(replace(preparation, removed=removed))
    # The solvers for many samples find the most variable features in their own first pass.
    needs_pass = passes.settings.ld_prune is not None if passes.blocks else passes.settings.chooses
    return chosen(passes) if needs_pass else passes


def gram_route(passes: Passes) -> Route:
    return passes.route(GramKernel(passes.preparation).footprint)


def gram_of(passes: Passes) -> GramRecord:
    sums = passes.run(GramKernel(passes.preparation))
    provenance = provenance_of(passes, sums.counts, sums.n_missing, sums.glimpse, sums.marks)
    if not np.isfinite(sums.matrix.diagonal()).all():
        raise InputError(OVERFLOW)
    sums.matrix /= provenance.n_features
    gram = GramRecord(
        **vars(provenance), matrix=sums.matrix, highest_variance=sums.highest_variance
    )
    return gram if passes.samples.order is None else gram.take(passes.samples.order)


def provenance_of(
    passes: Passes,
    counts: Counter[str],
    n_missing: np.ndarray,
    glimpse: np.ndarray | None,
    marks: np.ndarray | None = None,
) -> Provenance:
    """With the samples in stored order, from what a pass has counted of features and samples."""
    preparation, left_out = passes.preparation, _left_out(counts, passes.choice)
    _check_counts(counts, n_missing, left_out, passes)
    depth = depth_of(preparation.totals, preparation.library_size)
    origin = _origin(passes, glimpse, left_out)
    if n_missing.min() > counts["features"] / 3:
        origin = replace(origin, warnings=origin.warnings + version_warnings(passes.samples.source))
    return Provenance(
        samples=passes.samples.labels,
        annotations=depth | annotations_of(passes.samples),
        n_features=counts["features"],
        n_constant=counts["constant"],
        origin=replace(origin, copied_share=copied_share(marks, preparation)),
        gaps=n_missing * (preparation.missing != "drop"),
        totals=preparation.totals,
        removed=preparation.removed,
        filling=preparation.filling,
        mask=preparation.mask,
        weights=preparation.weights,
    )


def annotations_of(samples: Samples) -> dict[str, np.ndarray]:
    found = samples.annotations()
    return {name + "_" * (name in RESERVED_NAMES): values for name, values in found.items()}


def evened_out(passes: Passes, size: float | None = None) -> Passes:
    """Passes that scale every sample to this library size, or else to the median."""
    totals = passes.run(TotalsKernel(passes.preparation, passes.blocks)).totals
    if not totals.all():
        raise InputError(
            f"Sample {listing(label_texts(passes.preparation.labels[totals == 0]))} has no counts, "
            "so it cannot be normalised: leave it out with samples=."
        )
    size = float(np.median(totals)) if size is None else size
    return passes.prepared_by(replace(passes.preparation, totals=totals / size, library_size=size))


def filled_by(passes: Passes, filling: np.ndarray | None) -> Passes:
    """`filling` has the samples in the order that they were asked for, as a result has."""
    return_freed_memory()  # what the last round's statistics took
    if filling is None:
        return passes
    if passes.samples.order is not None:
        filling = filling[np.argsort(passes.samples.order)]
    return passes.prepared_by(replace(passes.preparation, filling=filling))


def check_room_for_prefixes(passes: Passes) -> None:
    passes.route(TenthsKernel(passes.preparation).footprint)


def prefixes_of(passes: Passes) -> list[tuple[np.ndarray, int]]:
    """Uncentred X Xᵀ and the number of features, for the first tenth, two tenths, and so on."""
    return passes.run(TenthsKernel(passes.preparation)).prefixes(passes.preparation.n)


def _left_out(counts: Counter[str], choice: Choice | None) -> dict[str, int]:
    if choice:  # it tells why each feature is outside the mask that it made
        counts = Counter({**counts, "masked": 0}) + Counter(choice.counts)
    reasons = LEFT_OUT | NOT_CHOSEN
    return {text: counts[name] for name, text in reasons.items() if counts[name]}


def _check_counts(
    counts: Counter[str], n_missing: np.ndarray, left_out: dict[str, int], passes: Passes
) -> None:
    d, labels = counts["features"], passes.preparation.labels
    dropped = counts["gappy"] if passes.preparation.missing == "drop" else 0
    if d + dropped and (empty := n_missing >= d + dropped).any():
        raise InputError(
            f"Sample {listing(label_texts(labels[empty]), 30)} is missing everywhere: leave it "
            f"out, by naming the other {np.count_nonzero(~empty):,} with samples=, as a list or a "
            "file of labels."
        )
    if not d:
        reasons = ", ".join(f"{count:,} {text}" for text, count in left_out.items())
        equal = list(left_out) == [LEFT_OUT["unscalable"]]
        cause = "All samples are equal, so no feature is left" if equal else "No feature is left"
        raise InputError(f"{cause} ({reasons}): check the variable, and loosen any filter.")


def _origin(passes: Passes, glimpse: np.ndarray | None, left_out: dict[str, int]) -> Origin:
    samples, source = passes.samples, passes.samples.source
    notes, warnings = list(source.notes), list(source.warnings)
    if passes.saving:
        warnings += dict.fromkeys(passes.saving.warnings)
    if glimpse is not None:
        warnings += value_warnings(glimpse, source)
    if passes.choice:
        notes, warnings = notes + passes.choice.notes, warnings + passes.choice.warnings
    absent = source.data.absent_chunks()
    if absent is None:
        notes.append("The store cannot be listed, so absent chunks were not counted.")
    elif absent:
        warnings.append(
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
        warnings=warnings,
        settings=passes.settings,
        library_size=passes.preparation.library_size,
    )
