"""VCF Zarr, as bio2zarr writes it and sgkit holds it: variants × samples × ploidy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, PathError
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.calls import (
    HAPLOID,
    allele_counts,
    genotype_source,
    summed_dosages,
)
from npc_dask.sources.formats.genotypes.sites import site_coords, texts
from npc_dask.support.boxes import Box

CALLS = "call_genotype"
_DOSAGES = ("call_DS", "call_HDS", "call_dosage", "call_alternate_allele_count")
_AXES = {"variants", "samples"}


class CollapsedReader(Reader):
    """Makes one number of each call's entries along the last axis."""

    def __init__(self, source: Source, collapse: Callable[[np.ndarray], np.ndarray]) -> None:
        assert isinstance(source.data, Reader)
        self.calls, self.collapse, self.depth = source.data, collapse, source.shape[2]
        self.workspace = self.depth * source.dtype.itemsize * (1 + self.calls.workspace)

    def read(self, box: Box) -> np.ndarray:
        return self.collapse(self.calls.read((*box, slice(0, self.depth))))

    def rests_on(self) -> Iterable[Reader]:
        return [self.calls]

    def touches(self, box: Box) -> Iterable[tuple[Reader, Box]]:
        return [(self.calls, (*box, slice(0, self.depth)))]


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

    if hasattr(node, "keys"):
        variable = request.variable or (CALLS if CALLS in node else None)
        source = zarr_source(node, replace(request, variable=variable), location)
        return vcf_zarr_source(source, zarr_variables(node), node.attrs)
    source = zarr_source(node, request, location)
    name = location.name if location else node.basename
    if not name.startswith("call_"):  # copied out of its store, or opened by the user
        name = CALLS if source.dims[-1] == "ploidy" and source.dtype.kind == "i" else None
    source = replace(source, variable=name)
    with suppress(InputError, PathError):
        if location is not None and hasattr(store := open_node(location.parent), "keys"):
            return vcf_zarr_source(source, zarr_variables(store), store.attrs)  # type: ignore[arg-type]
    return vcf_zarr_source(source, {}, {})


def vcf_zarr_source(source: Source, variables: Mapping[str, Any], attrs: Mapping) -> Source:
    """Give one array of a VCF Zarr data set its labels, and turn calls into allele counts.

    Each of `variables` has `dims`, and `values` that NumPy can load.
    """
    coords = {**source.coords, **_coords(variables, attrs)}
    coords.pop("sample_id", None)
    coords = {name: coord for name, coord in coords.items() if set(coord.dims) <= {*source.dims}}
    source = replace(source, coords=coords)
    are_dosages = source.variable in _DOSAGES
    if source.variable == CALLS or (are_dosages and len(source.dims) == 3):
        return _collapsed(source, are_dosages)
    if not is_call_variable(source):
        return source
    # −1 is missing and −2 is padding. Only floats such as likelihoods are below 0 in earnest.
    encoding = source.encoding.with_gaps([-1, -2] * (are_dosages or source.dtype.kind == "i"))
    return replace(source, encoding=encoding, sample_dim="samples", genotypes=are_dosages)


def _collapsed(source: Source, are_dosages: bool) -> Source:
    if len(source.dims) != 3 or set(source.dims[:2]) != _AXES:
        raise InputError(
            f"{source.variable} in {source.name} has the dimensions {source.dims}: VCF Zarr needs "
            "variants, samples and ploidy."
        )
    collapse, dtype = (summed_dosages, np.float32) if are_dosages else (allele_counts, np.int8)
    data: Any
    if isinstance(source.data, Reader):
        data = CollapsedReader(source, collapse)
    else:
        whole_calls = source.data.rechunk({2: -1})
        data = whole_calls.map_blocks(collapse, drop_axis=2, meta=np.empty((0, 0), dtype))
    return genotype_source(
        are_dosages=are_dosages,
        name=source.name,
        data=data,
        dims=source.dims[:2],
        shape=source.shape[:2],
        chunks=source.chunks and source.chunks[:2],
        coords={name: one for name, one in source.coords.items() if set(one.dims) <= _AXES},
        variable=source.variable,
        notes=source.notes + (HAPLOID,) * (source.shape[2] == 1 and not are_dosages),
        warnings=source.warnings,
    )


def _coords(variables: Mapping[str, Any], attrs: Mapping) -> dict[str, Coord]:
    def load(name: str) -> np.ndarray:
        return np.asarray(variables[name].values)

    def chromosomes() -> np.ndarray:
        # Older sgkit keeps the names of the contigs in an attribute.
        names = load("contig_id") if "contig_id" in variables else attrs["contigs"]
        return _words(names)[load("variant_contig").astype(np.intp)]

    def alts() -> np.ndarray:
        others = _words(load("variant_allele")[:, 1:]).tolist()
        return texts([",".join(filter(None, alleles)) or "." for alleles in others])

    loaders: dict[str, Callable[[], np.ndarray]] = {}
    if "variant_contig" in variables and ("contig_id" in variables or "contigs" in attrs):
        loaders["chromosome"] = chromosomes
    if "variant_position" in variables:
        loaders["position"] = partial(load, "variant_position")
    if "variant_id" in variables:
        loaders["variants"] = lambda: _words(load("variant_id"))
    if "variant_allele" in variables:
        loaders |= {"ref": lambda: _words(load("variant_allele")[:, 0]), "alt": alts}
    coords = site_coords(loaders)
    if "sample_id" in variables:
        coords["samples"] = Coord(("samples",), Lazy(partial(load, "sample_id")))
    return coords


def _words(values: Any) -> np.ndarray:
    """Text from any of the types that stores hold it in. xarray reads empty padding as NaN."""
    array = np.asarray(values)
    words = [
        word.decode() if isinstance(word, bytes) else str(word) if word == word else ""
        for word in array.ravel().tolist()
    ]
    return texts(words).reshape(array.shape)
