"""Loadings laid over the features of new data, and an account of what matched."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.engine.running.projecting.scoring import EXTRA_ROWS, spread
from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.sources.views.matching import Match, match_names, match_variants
from npc_dask.sources.views.parts import arrange
from npc_dask.support.labels import plain_labels, positions_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

LEAST_OVERLAP, AMPLE_OVERLAP = 0.1, 0.5
_SITE_LABELS = ("chromosome", "position", "ref", "alt")


@dataclass
class Alignment:
    """The loadings, laid over the features of the new data."""

    table: da.Array
    report: str
    counts: dict[str, int]
    mending: np.ndarray | None = None
    """Takes sums over the shared features to scores, where not all are shared."""
    library_share: float = 1.0
    held: int = 0
    doubts: list[str] = field(default_factory=list)


def align(source: Source, known: xr.DataArray, recipe: dict[str, Any]) -> tuple[Source, Alignment]:
    """`source` is a Dask array with its samples first. Its other axes may be put in order."""
    if is_matchable(source, known):
        return source, _matched(source, known, recipe)
    return _overlaid(source, known)


def is_matchable(source: Source, known: xr.DataArray) -> bool:
    """Whether both list features that are known by name or site, so that either may lack some."""
    if not len(source.shape) == known.ndim == 2:
        return False
    if all({"chromosome", "position"} <= set(one.coords) for one in (source, known)):
        return True
    ours, theirs = source.dims[1], known.dims[1]
    is_named = ours in source.coords and theirs in known.coords
    return is_named and known[theirs].dtype.kind in "OSUT"


def _matched(source: Source, known: xr.DataArray, recipe: dict[str, Any]) -> Alignment:
    is_used, columns = _used_columns(known)
    ours = _labels({name: coord.values for name, coord in source.coords.items()}, source.dims[1])
    theirs = _labels(known.coords, known.dims[1])
    are_variants = source.genotypes or recipe.get("genotypes") or "name" not in ours.keys() & theirs
    if are_variants:
        if "name" in theirs and known[known.dims[1]].dtype.kind not in "OSUT":
            del theirs["name"]  # a mere index
        match = match_variants(ours, {name: labels[is_used] for name, labels in theirs.items()})
        within = match.known
    else:  # those that were left out still count towards a library's size
        match = match_names(ours["name"], theirs["name"])
        within = np.where(is_used, np.cumsum(is_used) - 1, -1)[match.known]
    table = np.full((len(columns) + 1, len(within)), np.nan)
    table[:-1, within >= 0] = columns[:, within[within >= 0]]
    table[-1] = np.where(match.swapped, -1, 1)
    counts = {"features": columns.shape[1], "matched": int(np.count_nonzero(within >= 0))}
    counts |= {"swapped": int(match.swapped.sum()), **match.counts} if match.counts else {}
    report = _report(counts, match, "variants" if are_variants else "features")
    aligned = Alignment(spread(table, match.new, source.data.chunks[1]), report, counts)  # type: ignore[union-attr]
    aligned.held = table.nbytes
    if counts["matched"] < counts["features"]:
        aligned.mending = _mending(columns[:-2], table[:-EXTRA_ROWS, within >= 0], aligned)
    if recipe["library_size"] is not None and len(match.known) < len(is_used):
        aligned.library_share = _library_share(columns[-2], is_used, match.known, recipe)
    if are_variants and not match.counts:
        cure = (
            "make sure that both count the same allele"
            if "ref" in theirs
            else "compute the loadings again with this release, from a file that names its alleles"
        )
        aligned.doubts.append(
            "The alleles could not be checked, and where the new data counts the other one, the "
            f"scores are wrong: {cure}."
        )
    return aligned


def _used_columns(known: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Which features the loadings use, and for those the loadings, the means and the scales."""
    import dask

    blocks = _table_of(known)[:-1].to_delayed().ravel()
    parts = dask.compute(*map(dask.delayed(_used_part), blocks))
    is_used, columns = (np.concatenate(one, axis=-1) for one in zip(*parts, strict=True))
    if np.isnan(columns).any():
        raise InputError("The loadings have lost some of their values: compute or copy them again.")
    return is_used, columns


def _used_part(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_used = ~np.isnan(block).all(axis=0)
    return is_used, block[:, is_used]


def _labels(coords: Mapping[Any, Any], dim: Any) -> dict[str, np.ndarray]:
    names = {"name": dim} | {name: name for name in _SITE_LABELS}
    found = {name: np.asarray(coords[key]) for name, key in names.items() if key in coords}
    return {name: one if name == "position" else _texts(one) for name, one in found.items()}


def _texts(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "OT":
        return values.astype(object)
    return plain_labels(values).astype(str) if values.dtype.kind != "U" else values


def _report(counts: dict[str, int], match: Match, noun: str) -> str:
    total, matched = counts["features"], counts["matched"]
    phrases = {
        "swapped": "had their alleles swapped, and were mended",
        "flipped": "were on the other strand",
        "ambiguous": "of type A/T or C/G were left out, since the strands differ",
        "other_alleles": "were left out for having other alleles",
    }
    parts = [
        f"{matched:,} of the loadings' {total:,} {noun} ({matched / total:.1%}) match by {match.by}"
    ]
    parts += [f"{counts[name]:,} {text}" for name, text in phrases.items() if counts.get(name)]
    return "; ".join(parts) + "."


def _mending(whole: np.ndarray, shared: np.ndarray, aligned: Alignment) -> np.ndarray:
    """A least-squares fit to the shared features. Taking the others as average would shrink."""
    share, products = shared.shape[1] / whole.shape[1], shared @ shared.T
    carried = np.linalg.eigvalsh(products).min(initial=1)
    if share < LEAST_OVERLAP or carried < LEAST_OVERLAP / 2:
        lacks = (
            "" if share < LEAST_OVERLAP else f", since they carry {carried:.0%} of one component"
        )
        raise InputError(
            f"Only {aligned.report} That is too little to place samples by{lacks}: check that both "
            "use the same names or genome build, or compute the loadings from the shared features "
            "alone, with mask=."
        )
    if share < AMPLE_OVERLAP:
        aligned.doubts.append(
            f"Only {share:.0%} of the loadings' features are in the new data, so the scores are "
            "noisier: for the best, compute the loadings from the shared ones alone, with mask=."
        )
    return np.linalg.solve(products, whole @ whole.T)


def _library_share(
    means: np.ndarray, is_used: np.ndarray, shared: np.ndarray, recipe: dict[str, Any]
) -> float:
    """The share of a library that the shared features held. Those left out split the rest."""
    levels = np.expm1(means) if recipe["transform"] == "log1p" else means
    rest = max(recipe["library_size"] - levels.sum(), 0) / max(int((~is_used).sum()), 1)
    every = np.full(len(is_used), rest)
    every[is_used] = levels
    return float(every[shared].sum() / every.sum())


def _overlaid(source: Source, known: xr.DataArray) -> tuple[Source, Alignment]:
    """For grids and bare arrays, which must have the same features, in any order of labels."""
    dims = [str(dim) for dim in known.dims[1:]]
    if set(dims) == set(source.dims[1:]):
        source = arrange(source, [source.dims[0], *dims])
    if source.shape[1:] != known.shape[1:]:
        raise InputError(
            f"The features of {source.name} have the shape {source.shape[1:]}, and the loadings "
            f"{known.shape[1:]}: give the same features, or name the samples' axis with sample_dim."
        )
    by = "position"
    for new, old in zip(source.dims[1:], dims, strict=True):
        if new in source.coords and old in known.coords:
            labels, old_labels = plain_labels(source.coords[new].values), plain_labels(known[old])
            by = "label"
            if not np.array_equal(labels, old_labels):
                known = known.isel(
                    {old: positions_of(labels, old_labels, "feature of the loadings")}
                )
    count = int(np.prod(known.shape[1:]))
    report = f"All {count:,} features match by {by}."
    aligned = Alignment(_table_of(known), report, {"features": count, "matched": count})
    if source.genotypes or "alt" in known.coords:
        aligned.doubts.append(
            "The variants and their alleles could not be checked, since one side does not name "
            "them: make sure that both have one order and count the same allele."
        )
    return source, aligned


def _table_of(known: xr.DataArray) -> da.Array:
    import dask.array as da

    rows = len(known) + EXTRA_ROWS
    loadings = da.asarray(known.data)
    if known.chunks is None and len(known):
        loadings = loadings.rechunk(
            (-1, *["auto"] * (known.ndim - 1)), block_size_limit=2**22 * len(known) // rows
        )
    mean, scale = (
        da.asarray(known[name].data).rechunk(loadings.chunks[1:]) for name in ("mean", "scale")
    )
    signs = da.ones(mean.shape, chunks=mean.chunks)
    return da.concatenate([loadings, da.stack([mean, scale, signs])]).rechunk({0: -1})
