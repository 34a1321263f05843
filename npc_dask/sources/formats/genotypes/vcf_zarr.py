"""VCF Zarr, as bio2zarr writes it and sgkit holds it: variants × samples × ploidy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.calls import MISSING_CALL, genotype_source, look_up
from npc_dask.support.boxes import Box

CALLS = "call_genotype"
_NO_CALL, _PADDING = -1, -2


class DosageReader(Reader):
    def __init__(self, calls: Reader, ploidy: int, itemsize: int) -> None:
        self.calls = calls
        self.ploidy = ploidy
        self.in_memory = calls.in_memory
        self.workspace = ploidy * itemsize * (1 + calls.workspace)

    def read(self, box: Box) -> np.ndarray:
        return dosages(self.calls.read((*box, slice(0, self.ploidy))))

    def stamp(self, box: Box) -> str:
        return self.calls.stamp((*box, slice(0, self.ploidy)))

    def check(self) -> None:
        self.calls.check()

    def absent_chunks(self) -> int | None:
        return self.calls.absent_chunks()


def dosages(calls: np.ndarray) -> np.ndarray:
    """How many alleles of each call are not the reference. A half-missing call is missing."""
    if calls.dtype == np.int8 and calls.shape[-1] == 2:
        return look_up(_diploid_dosages(), np.ascontiguousarray(calls).view(np.uint16)[..., 0])
    return _count_alleles(calls)


def is_vcf_zarr(node: Any) -> bool:
    return CALLS in node if hasattr(node, "keys") else node.basename == CALLS


def vcf_zarr_store_source(node: Any, request: Request, location: Location | None) -> Source:
    """A whole store, or its array of calls alone."""
    from npc_dask.sources.formats.zarr.zarr_store import zarr_source, zarr_variables

    if not hasattr(node, "keys"):
        return vcf_zarr_source(zarr_source(node, request, location), {}, {})
    source = zarr_source(node, replace(request, variable=request.variable or CALLS), location)
    return vcf_zarr_source(source, zarr_variables(node), node.attrs)


def vcf_zarr_source(source: Source, variables: Mapping[str, Any], attrs: Mapping) -> Source:
    """Give one array of a VCF Zarr data set its labels, and turn calls into dosages.

    Each of `variables` has `dims`, and `values` that NumPy can load.
    """
    coords = _coords(variables, attrs)
    if source.variable not in (CALLS, None):
        along = {name: coord for name, coord in coords.items() if coord.dims[0] in source.dims}
        return replace(source, coords={**source.coords, **along})
    if source.dims not in (("variants", "samples", "ploidy"), ("samples", "variants", "ploidy")):
        raise InputError(
            f"{CALLS} in {source.name} has the dimensions {source.dims}: VCF Zarr needs variants, "
            "samples and ploidy."
        )
    data: Any
    if isinstance(source.data, Reader):
        data = DosageReader(source.data, source.shape[2], source.dtype.itemsize)
    else:
        whole_calls = source.data.rechunk({2: -1})
        data = whole_calls.map_blocks(dosages, drop_axis=2, meta=np.empty((0, 0), np.int8))
    return genotype_source(
        name=source.name,
        data=data,
        dims=source.dims[:2],
        shape=source.shape[:2],
        chunks=source.chunks and source.chunks[:2],
        coords=coords,
        variable=CALLS,
        warnings=source.warnings,
    )


def _count_alleles(calls: np.ndarray) -> np.ndarray:
    counts = np.zeros(calls.shape[:-1], np.int8)
    gaps = calls[..., 0] == _PADDING
    for allele in np.moveaxis(calls, -1, 0):
        counts += allele > 0
        gaps |= (allele == _NO_CALL) | np.isnan(allele)
    counts[gaps] = MISSING_CALL
    return counts


@cache
def _diploid_dosages() -> np.ndarray:
    return _count_alleles(np.arange(2**16, dtype=np.uint16).view(np.int8).reshape(-1, 2))


def _coords(variables: Mapping[str, Any], attrs: Mapping) -> dict[str, Coord]:
    renamed = {"sample_id": "samples", "variant_id": "variants", "variant_position": "position"}
    coords = {}
    # The renamed come last, so that sample_id wins over a mere index of samples.
    for name in sorted(variables, key=renamed.__contains__):
        dims = tuple(variables[name].dims)
        if dims == ("samples",) or (dims == ("variants",) and name in (*renamed, "variants")):
            coords[renamed.get(name, name)] = Coord(dims, _loaded_late(variables[name]))
    # Older sgkit keeps the names of the contigs in an attribute.
    contigs = _loaded_late(variables["contig_id"]) if "contig_id" in variables else None
    contigs = attrs.get("contigs") if contigs is None else contigs
    if contigs is not None and "variant_contig" in variables:
        indices = _loaded_late(variables["variant_contig"])

        def chromosomes() -> np.ndarray:
            return np.array(np.asarray(contigs).tolist(), str)[np.asarray(indices, np.intp)]

        coords["chromosome"] = Coord(("variants",), Lazy(chromosomes))
    return coords


def _loaded_late(variable: Any) -> Lazy:
    return Lazy(lambda: variable.values)
