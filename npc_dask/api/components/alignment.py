"""Loadings laid over the features of new data, and an account of what matched."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.engine.jobs.known import Table
from npc_dask.engine.jobs.scoring import Overlay
from npc_dask.engine.planning.needs import check_room
from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.sources.views.absent_sites import NO_SITES, Sites, with_reference_calls
from npc_dask.sources.views.matching import Match, match_names, match_variants
from npc_dask.sources.views.parts import arrange, take
from npc_dask.stored.loadings_file import Recipe
from npc_dask.support.labels import plain_labels, positions_of

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

LEAST_OVERLAP, AMPLE_OVERLAP = 0.1, 0.5
_SITE_LABELS = ("chromosome", "position", "ref", "alt")
# Bytes for each feature of either side while they are matched, by sites and by names.
SITE_BYTES, NAME_BYTES = 65, 70


@dataclass
class Alignment:
    source: Source
    """The new data, with only the features that the loadings know, on axes in their order."""
    overlay: Overlay
    report: str
    counts: dict[str, int]
    library_size: float | None
    """What the shared features are to add up to in each sample."""
    mending: np.ndarray | None = None
    """Takes sums over the shared features to scores, where not all are shared."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Known:
    """The loadings, and the means to read them."""

    array: xr.DataArray
    recipe: Recipe
    budget: int
    client: Client | None


class _Labels(Mapping[str, np.ndarray]):
    """Those that matching goes by. Each is loaded when it is first needed, if there is room."""

    def __init__(
        self,
        loaders: Mapping[str, Callable[[], np.ndarray]],
        dim: str,
        check: Callable[[str], None],
    ) -> None:
        names = {name: name for name in _SITE_LABELS} | {"name": dim}
        self.unread = {name: loaders[key] for name, key in names.items() if key in loaders}
        self.check, self.loaded = check, dict[str, np.ndarray]()
        self.kept: np.ndarray | slice = slice(None)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.loaded:
            self.check(name)
            values = self.unread[name]()[self.kept]
            self.loaded[name] = values if name == "position" else _texts(values)
        return self.loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self.unread

    def __iter__(self) -> Iterator[str]:
        return iter(self.unread)

    def __len__(self) -> int:
        return len(self.unread)


def align(source: Source, known: Known, fills_absent: bool) -> Alignment:
    """`source` has its samples first. `fills_absent` reads sites that it lacks as the reference."""
    if is_matchable(source, known.array):
        return _matched(source, known, fills_absent)
    if fills_absent:
        raise InputError(NO_SITES)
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


def _matched(source: Source, known: Known, fills_absent: bool) -> Alignment:
    array, recipe, total = known.array, known.recipe, source.shape[1] + known.array.shape[1]
    table = Table(array, known.budget, known.client)

    def check(name: str) -> None:
        need = table.budget_for(total * (SITE_BYTES + NAME_BYTES * (name == "name")))
        what = f"Matching {source.shape[1]:,} features with {array.shape[1]:,}"
        check_room(what, need, known.budget, "give files that list fewer")

    check("position")
    means = np.concatenate([slab[-2].copy() for _, slab in table])
    is_used = ~np.isnan(means)
    loaders = {name: partial(np.asarray, coord.values) for name, coord in source.coords.items()}
    ours = _Labels(loaders, source.dims[1], check)
    loaders = {str(name): partial(table.labels, coord) for name, coord in array.coords.items()}
    theirs = _Labels(loaders, str(array.dims[1]), check)
    are_variants = source.genotypes or recipe.genotypes or "name" not in ours.keys() & theirs
    warnings: list[str] = []
    if are_variants:
        if "name" in theirs and array[array.dims[1]].dtype.kind not in "OSUT":
            del theirs.unread["name"]  # a mere index
        theirs.kept = is_used
        sites = Sites(source, ours, theirs, match_variants(ours, theirs), means[is_used])
        source, match, warnings = with_reference_calls(sites, fills_absent)
        del sites
    elif fills_absent:
        raise InputError(NO_SITES)
    else:  # those that were left out still count towards a library's size
        match = match_names(ours["name"], theirs["name"])
    held = sum(labels.nbytes for labels in ours.loaded.values())
    theirs.loaded.clear()
    order = np.argsort(match.new)
    columns = np.arange(len(means))[theirs.kept][match.known[order]]
    counts = {"features": int(is_used.sum()), "matched": int(is_used[columns].sum())}
    counts |= {"swapped": int(match.swapped.sum()), **match.counts} if match.counts else {}
    report = _report(counts, match, "variants" if are_variants else "features")
    overlay = Overlay(table, columns, match.swapped[order], held + 3 * columns.nbytes)
    aligned = Alignment(source, overlay, report, counts, recipe.library_size, warnings=warnings)
    if counts["matched"] < counts["features"]:
        aligned.mending = _mending(table, columns, aligned)
    if not np.array_equal(match.new[order], np.arange(source.shape[1])):
        aligned.source = take(source, {source.dims[1]: match.new[order].astype(np.intp)})
    if recipe.library_size is not None and len(columns) < len(means):
        aligned.library_size = _shared_library(means, columns, recipe)
    if are_variants and not match.counts:
        cure = (
            "make sure that both count the same allele"
            if "ref" in theirs
            else "compute the loadings again with this release, from a file that names its alleles"
        )
        aligned.warnings.append(
            "The alleles could not be checked, and where the new data counts the other one, the "
            f"scores are wrong: {cure}."
        )
    return aligned


def _texts(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "OT":
        return values.astype(object, copy=False)
    return plain_labels(values).astype(str) if values.dtype.kind != "U" else values


def _report(counts: dict[str, int], match: Match, noun: str) -> str:
    total, matched = counts["features"], counts["matched"]
    phrases = {
        "swapped": "had their alleles swapped, and were mended",
        "flipped": "were on the other strand",
        "ambiguous": "of type A/T or C/G were left out, since the strands differ",
        "in_blocks": "lay in blocks of reference calls",
        "absent": "were absent, and read as the reference",
        "other_alleles": "were left out for having other alleles",
    }
    parts = [
        f"{matched:,} of the loadings' {total:,} {noun} ({matched / total:.1%}) match by {match.by}"
    ]
    parts += [f"{counts[name]:,} {text}" for name, text in phrases.items() if counts.get(name)]
    return "; ".join(parts) + "."


def _mending(table: Table, columns: np.ndarray, aligned: Alignment) -> np.ndarray:
    """A least-squares fit to the shared features. Taking the others as average would shrink."""
    is_shared, (whole, products) = (
        np.zeros(table.shape, bool),
        np.zeros((2, *[table.n_rows - 2] * 2)),
    )
    is_shared[columns] = True
    for part, slab in table:
        loadings = np.nan_to_num(slab[:-2])
        whole += loadings @ loadings.T
        products += (loadings * is_shared[part]) @ loadings.T
    share = aligned.counts["matched"] / aligned.counts["features"]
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
        aligned.warnings.append(
            f"Only {share:.0%} of the loadings' features are in the new data, so the scores are "
            "noisier: for the best, compute the loadings from the shared ones alone, with mask=."
        )
    return np.linalg.solve(products, whole)


def _shared_library(means: np.ndarray, shared: np.ndarray, recipe: Recipe) -> float:
    """The part of a library that the shared features held. Those left out split the rest."""
    assert recipe.library_size is not None
    levels = np.expm1(means) if recipe.transform == "log1p" else means
    is_left_out = np.isnan(levels)
    rest = max(recipe.library_size - np.nansum(levels), 0) / max(int(is_left_out.sum()), 1)
    every = np.where(is_left_out, rest, levels)
    return float(recipe.library_size * every[shared].sum() / every.sum())


def on_one_grid(
    source: Source, known: xr.DataArray, labels_of: Callable[[xr.DataArray], np.ndarray]
) -> tuple[Source, xr.DataArray]:
    """The new data with the loadings' axes, and the loadings in the order of its labels."""
    dims = [str(dim) for dim in known.dims[1:]]
    if set(dims) == set(source.dims[1:]):
        source = arrange(source, [source.dims[0], *dims])
    if source.shape[1:] != known.shape[1:]:
        raise InputError(
            f"The features of {source.name} have the shape {source.shape[1:]}, and the loadings "
            f"{known.shape[1:]}: give the same features, or name the samples' axis with sample_dim."
        )
    for new, old in zip(source.dims[1:], dims, strict=True):
        if new in source.coords and old in known.coords:
            labels = plain_labels(source.coords[new].values)
            old_labels = plain_labels(labels_of(known[old]))
            if not np.array_equal(labels, old_labels):
                known = known.isel(
                    {old: positions_of(labels, old_labels, "feature of the loadings")}
                )
    return source, known


def _overlaid(source: Source, loadings: Known) -> Alignment:
    """For grids and bare arrays, which must have the same features, in any order of labels."""
    known, table = loadings.array, partial(Table, budget=loadings.budget, client=loadings.client)
    source, known = on_one_grid(source, known, table(known).labels)
    pairs = zip(source.dims[1:], known.dims[1:], strict=True)
    is_labelled = any(new in source.coords and old in known.coords for new, old in pairs)
    count = int(np.prod(known.shape[1:]))
    report = f"All {count:,} features match by {'label' if is_labelled else 'position'}."
    counts, swapped = {"features": count, "matched": count}, np.broadcast_to(False, known.shape[1:])
    overlay = Overlay(table(known), None, swapped)
    aligned = Alignment(source, overlay, report, counts, loadings.recipe.library_size)
    if source.genotypes or "alt" in known.coords:
        aligned.warnings.append(
            "The variants and their alleles could not be checked, since one side does not name "
            "them: make sure that both have one order and count the same allele."
        )
    return aligned
