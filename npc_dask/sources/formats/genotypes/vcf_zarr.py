"""VCF Zarr, as bio2zarr writes it and sgkit holds it: variants × samples × ploidy."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import InputError, NpcError, PathError
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.calls import (
    NO_ALLELE,
    PADDING,
    allele_counts,
    as_genotypes,
    copies_in,
    dtype_of,
    summed_dosages,
)
from npc_dask.sources.formats.genotypes.glimpse import Glimpse, dosage_note
from npc_dask.sources.formats.genotypes.sites import site_coords
from npc_dask.sources.views.chromosomes import END
from npc_dask.sources.views.parts import View, arrange, take
from npc_dask.support.boxes import Box, whole_box
from npc_dask.support.labels import text_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

CALLS = "call_genotype"
_IMPUTED = ("call_DS", "call_HDS", "call_dosage")
_DOSAGES = (*_IMPUTED, "call_alternate_allele_count")
_DEPTH = "call_DP"
_AXES = {"variants", "samples"}
_GLIMPSE = {"variants": 256, "samples": 2048}
_GLIMPSE_AT = (0, 0.5, 0.98, 1)
"""As shares of the variants. The third is where a whole genome has its sex chromosomes."""
_OWN_AXES = {"sample": "samples", "variant": "variants", "contig": "contigs"}
_MOST_SLICES, _WIDEST = 256, 16

Collapse = Callable[[np.ndarray], np.ndarray]
Beside = Callable[[str], Source]
"""Opens another variable of the same data set."""


class _Collapsed(View):
    """Makes one number of each call's entries along the last axis."""

    def __init__(self, source: Source, collapse: Collapse, dtype: np.dtype) -> None:
        super().__init__(source.data)
        self.collapse, self.dtype, self.depth = collapse, dtype, source.shape[2]
        self.workspace = self.depth * source.dtype.itemsize * (1 + self.inner.workspace)

    def inner_box(self, box: Box) -> Box:
        return (*box, slice(0, self.depth))

    def read(self, box: Box) -> np.ndarray:
        return self.collapse(self.inner.read(self.inner_box(box)))

    def of_dask(self, array: da.Array) -> da.Array:
        meta = np.empty((0, 0), self.dtype)
        return array.rechunk({2: -1}).map_blocks(self.collapse, drop_axis=2, meta=meta)


def is_vcf_zarr(node: Any) -> bool:
    if hasattr(node, "keys"):
        return CALLS in node or "variant_contig" in node
    dims = node.attrs.get("_ARRAY_DIMENSIONS") or getattr(node.metadata, "dimension_names", None)
    return node.basename == CALLS or set(dims or ()) >= _AXES


def is_call_variable(source: Source) -> bool:
    return (source.variable or "").startswith("call_") and set(source.dims) >= _AXES


def vcf_zarr_store_source(node: Any, request: Request, location: Location | None) -> Source:
    """A whole store, or one of its arrays of calls, which finds its labels beside it."""
    from npc_dask.sources.formats.zarr.zarr_reader import open_node
    from npc_dask.sources.formats.zarr.zarr_store import zarr_source, zarr_variables

    def beside(store: Any, at: Location | None, name: str | None) -> Source:
        return zarr_source(store, replace(request, variable=name), at)

    if hasattr(node, "keys"):
        opener = partial(beside, node, location)
        source = opener(request.variable or default_variable(node))
        return vcf_zarr_source(source, request, zarr_variables(node), node.attrs, opener)
    source = zarr_source(node, request, location)
    name = location.name if location else node.basename
    if not name.startswith("call_"):  # copied out of its store, or opened by the user
        name = CALLS if source.dims[-1] == "ploidy" and source.dtype.kind == "i" else None
    source, variables, attrs = replace(source, variable=name), {}, {}
    opener = partial(beside, node, location)
    with suppress(InputError, PathError):
        if location is not None and hasattr(store := open_node(location.parent), "keys"):
            variables, attrs = zarr_variables(store), dict(store.attrs)  # type: ignore[arg-type]
            opener = partial(beside, store, location.parent)
    return vcf_zarr_source(source, request, variables, attrs, opener)


def default_variable(names: Container[str]) -> str | None:
    return next((name for name in (CALLS, *_DOSAGES) if name in names), None)


def vcf_zarr_source(
    source: Source, request: Request, variables: Mapping[str, Any], attrs: Mapping, beside: Beside
) -> Source:
    """Give one array of a VCF Zarr data set its labels, and turn calls into allele counts.

    Each of `variables` has `dims`, and `values` that NumPy can load.
    """
    coords = {**source.coords, **_coords(variables, attrs)}
    coords.pop("sample_id", None)
    coords = {name: coord for name, coord in coords.items() if set(coord.dims) <= {*source.dims}}
    source = replace(source, coords=coords)
    has_calls = len(getattr(variables.get(CALLS), "dims", ())) == 3
    if source.variable == CALLS and len(source.dims) != 2:
        return _of_calls(source, request, variables, attrs, beside)
    if source.variable in _DOSAGES and set(source.dims) >= _AXES:
        return _of_dosages(source, _glimpse(beside(CALLS), None) if has_calls else None)
    if not is_call_variable(source):
        return source
    if source.variable == CALLS:
        note = (
            f"{CALLS} was summed over ploidy, and sums below 0 were read as missing. That is right "
            "only for whole calls of two alleles: otherwise give the calls themselves."
        )
        encoding = replace(source.encoding, valid=(0, math.inf))
        source = replace(source, encoding=encoding, genotypes=True, notes=(*source.notes, note))
    elif source.dtype.kind == "i":  # Only floats such as likelihoods are below 0 in earnest.
        source = replace(source, encoding=source.encoding.with_missing([NO_ALLELE, PADDING]))
    return replace(source, sample_dim="samples")


def _of_calls(
    source: Source, request: Request, variables: Mapping[str, Any], attrs: Mapping, beside: Beside
) -> Source:
    _check_dims(source)
    depths = beside(_DEPTH) if _DEPTH in variables else None
    glimpse, notes, warnings = _glimpse(source, depths), source.notes, source.warnings
    if not request.variable and (dosages := default_variable(variables.keys() - {CALLS})):
        if glimpse.counts.size and not glimpse.ploidies:  # the header alone declared calls
            return vcf_zarr_source(beside(dosages), request, variables, attrs, beside)
        notes += (dosage_note(dosages),) * (dosages in _IMPUTED)
    if glimpse.has_calls_without_reads:
        warnings += (
            f"{source.name} has calls of 0/0 without reads (DP=0), so a component may be coverage: "
            f"in xarray, make them missing with {CALLS}.where({_DEPTH} != 0, -1).",
        )
    collapse, is_whole = allele_counts, not (request.evens_ploidy and glimpse.has_fractions)
    if request.evens_ploidy:
        collapse = partial(allele_counts, ploidy=glimpse.ploidy, whole=is_whole)
    source = _collapsed(replace(source, notes=notes, warnings=warnings), collapse, not is_whole)
    return glimpse.described(source, request.evens_ploidy)


def _of_dosages(source: Source, glimpse: Glimpse | None) -> Source:
    if len(source.dims) > 2:
        _check_dims(source)
        source = _collapsed(source, summed_dosages, True)
    else:
        encoding = source.encoding.with_missing([NO_ALLELE, PADDING])
        source = replace(source, encoding=encoding, sample_dim="samples", genotypes=True)
    if glimpse and len(glimpse.mixed):
        warning = (
            f"The samples of {source.name} have mixed ploidy, so a component of their dosages may "
            'be ploidy or sex: give mask="autosomes", or read the calls with '
            f"ploidy={glimpse.ploidy}."
        )
        return replace(source, warnings=(*source.warnings, warning))
    # Some tools give haploid calls dosages up to 2.
    return replace(source, ploidies=(glimpse.ploidy,)) if glimpse and glimpse.ploidy > 1 else source


def _check_dims(source: Source) -> None:
    if len(source.dims) != 3 or set(source.dims[:2]) != _AXES:
        raise InputError(
            f"{source.variable} in {source.name} has the dimensions {source.dims}: VCF Zarr needs "
            "variants, samples and ploidy."
        )


def _collapsed(source: Source, collapse: Collapse, are_dosages: bool) -> Source:
    view = _Collapsed(source, collapse, dtype_of(are_dosages))
    collapsed = replace(
        source,
        dtype=view.dtype,
        dims=source.dims[:2],
        shape=source.shape[:2],
        chunks=source.chunks and source.chunks[:2],
        coords={name: one for name, one in source.coords.items() if set(one.dims) <= _AXES},
    )
    return view.shown_in(as_genotypes(collapsed))


def _glimpse(calls: Source, depths: Source | None) -> Glimpse:
    """An empty one if a chunk cannot be read, which the pass will say if it needs that chunk."""
    n_variants = calls.sizes["variants"]
    width = min(n_variants, _GLIMPSE["variants"])
    starts = [round(share * (n_variants - width)) for share in _GLIMPSE_AT]
    at = np.unique(np.add.outer(starts, np.arange(width)))
    samples = range(min(calls.sizes["samples"], _GLIMPSE["samples"]))

    def read(source: Source) -> np.ndarray:
        part = take(source, {"variants": at, "samples": samples})
        part = arrange(part, [*_GLIMPSE, *(dim for dim in part.dims if dim not in _AXES)])
        return part.data.read(whole_box(part.shape))

    with suppress(NpcError, OSError):
        if len(at) and samples:
            alleles = read(calls)
            is_unread = depths is not None and set(depths.dims) == _AXES and read(depths) == 0
            unread = np.broadcast_to(is_unread, alleles.shape[:2])
            return Glimpse(at, allele_counts(alleles), copies_in(alleles), unread)
    nothing = np.empty((0, 0), np.int8)
    return Glimpse(at[:0], nothing, nothing, nothing > 0)


def _coords(variables: Mapping[str, Any], attrs: Mapping) -> dict[str, Coord]:
    def load(name: str) -> np.ndarray:
        return _unspread(name, variables[name])

    def chromosomes() -> np.ndarray:
        # Older sgkit keeps the names of the contigs in an attribute.
        names = load("contig_id") if "contig_id" in variables else attrs["contigs"]
        return _words(names)[np.nan_to_num(load("variant_contig")).astype(np.intp)]

    def alts() -> np.ndarray:
        others = _words(load("variant_allele")[:, 1:]).tolist()
        return _words([",".join(filter(None, alleles)) or "." for alleles in others])

    loaders: dict[str, Callable[[], np.ndarray]] = {}
    if "variant_contig" in variables and ("contig_id" in variables or "contigs" in attrs):
        loaders["chromosome"] = chromosomes
    if "variant_position" in variables:
        loaders["position"] = lambda: np.nan_to_num(load("variant_position")).astype(np.int64)
    if "variant_id" in variables:
        loaders["variants"] = lambda: _words(load("variant_id"))
    if "variant_allele" in variables:
        loaders |= {"ref": lambda: _words(load("variant_allele")[:, 0]), "alt": alts}
    coords = site_coords(loaders)
    if "variant_length" in variables and "position" in loaders:  # of a gVCF's blocks too
        ends = Lazy(lambda: loaders["position"]() + load("variant_length") - 1)
        coords[END] = Coord(("variants",), ends)
    for name, variable in variables.items():
        if set(variable.dims) == _AXES and (own := _OWN_AXES.get(name.partition("_")[0])):
            coords[name] = Coord((own,), Lazy(partial(load, name)))
    if "sample_id" in variables:
        coords["samples"] = Coord(("samples",), Lazy(partial(load, "sample_id")))
    return coords


def _unspread(name: str, variable: xr.Variable) -> np.ndarray:
    """`Dataset.where` spreads every variable over its condition, with NaN where that is false."""
    own = _OWN_AXES.get(name.partition("_")[0])
    spread = [dim for dim in variable.dims if dim in _AXES and dim != own]
    if not spread or not hasattr(variable, "isel"):
        return np.asarray(variable.values)
    values = variable.isel(dict.fromkeys(spread, 0)).compute()
    for share in np.random.default_rng(0).random((_MOST_SLICES, len(spread))):
        if not values.isnull().any():
            break
        places = (share * [variable.sizes[dim] for dim in spread]).astype(int)
        values = values.fillna(variable.isel(dict(zip(spread, places, strict=True))).compute())
    return values.values


def _words(values: ArrayLike) -> np.ndarray:
    """Text from any of the types that stores hold it in. xarray reads empty padding as NaN."""
    array = np.asarray(values, object)
    words = list(map(text_of, array.flat))
    is_narrow = max(map(len, words), default=0) <= _WIDEST
    return np.array(words, str if is_narrow else object).reshape(array.shape)
