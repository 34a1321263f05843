"""Several files as one array: joined along samples, or along variants for genotypes."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, takewhile
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Reader, Request, Source, axis_names
from npc_dask.sources.decoding import Encoding, unpack
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.views.axes import coords_of_kind, is_spatial, same_place
from npc_dask.sources.views.lazy import as_dask, with_dask_array
from npc_dask.sources.views.parts import View, with_axis
from npc_dask.sources.views.ploidy import at_ploidy
from npc_dask.sources.views.samples import GUESSED, choose_sample_dims, named_dims
from npc_dask.sources.views.units import in_units_of
from npc_dask.support.boxes import Box, shape_of
from npc_dask.support.labels import label_texts, plain_labels, same_labels

if TYPE_CHECKING:
    import dask.array as da
    from scipy.sparse import sparray

_SLAB_BYTES = 2**22
"""What is worth opening a NetCDF file for."""
_CALENDARS = {
    "gregorian": "standard",
    "proleptic_gregorian": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}


class JoinedReader(Reader):
    def __init__(
        self, parts: Sequence[Reader], lengths: Sequence[int], axis: int, dtype: np.dtype
    ) -> None:
        self.parts = parts
        self.edges = [0, *accumulate(lengths)]
        self.axis = axis
        self.dtype = dtype
        self.is_sparse = all(part.is_sparse for part in parts)
        self.workspace = 1 + max(part.workspace for part in parts)
        self.overread = max(part.overread for part in parts)

    def read(self, box: Box) -> np.ndarray:
        values = None
        for part, inner, outer in self._pieces(box):
            piece = part.read(inner)
            if piece.shape == shape_of(box):
                return piece.astype(self.dtype, copy=False)
            if values is None:
                values = np.empty_like(piece, self.dtype, shape=shape_of(box))
            values[(slice(None),) * self.axis + (outer,)] = piece
        return np.empty(shape_of(box), self.dtype) if values is None else values

    def read_sparse(self, box: Box) -> sparray:
        from scipy.sparse import hstack, vstack

        pieces = [part.read_sparse(inner) for part, inner, _ in self._pieces(box)]
        return (hstack if self.axis else vstack)(pieces, format=pieces[0].format)

    def rests_on(self) -> Iterable[Reader]:
        return self.parts

    def touches(self, box: Box) -> Iterable[tuple[Reader, Box]]:
        return [(part, inner) for part, inner, _ in self._pieces(box)]

    def _pieces(self, box: Box) -> Iterator[tuple[Reader, Box, slice]]:
        """Each part in the box, with its own box and its place in the result."""
        start, stop = box[self.axis].start, box[self.axis].stop
        for index in range(bisect_right(self.edges, start) - 1, bisect_right(self.edges, stop - 1)):
            edge = self.edges[index]
            low, high = max(start, edge), min(stop, self.edges[index + 1])
            if low < high:
                inner = (*box[: self.axis], slice(low - edge, high - edge), *box[self.axis + 1 :])
                yield self.parts[index], inner, slice(low - start, high - start)


def unpacked(source: Source) -> Source:
    """With its values decoded, for files that are packed each in its own way."""
    plain = replace(source, dtype=np.dtype(float), encoding=Encoding(units=source.encoding.units))
    return _Unpacked(source.data, source.encoding).shown_in(plain)


class _Unpacked(View):
    def __init__(self, packed: Reader, encoding: Encoding) -> None:
        super().__init__(packed)
        self.encoding = encoding
        self.workspace += 1

    def read(self, box: Box) -> np.ndarray:
        return unpack(self.inner.read(box), self.encoding)

    def of_dask(self, array: da.Array) -> da.Array:
        return array.map_blocks(unpack, self.encoding, meta=np.empty((0,) * array.ndim))


def short_names(files: Sequence[object]) -> np.ndarray:
    """File names, with as much of their folders as differs between them."""
    paths = [str(file).split("/") for file in files]
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return np.array(["/".join(parts[shared:]) for parts in paths])


def slab_chunks(shape: Sequence[int], itemsize: int, target: int) -> tuple[int, ...]:
    """Chunks of about `target` bytes that are contiguous in C order."""
    rows = (target // max(1, itemsize * math.prod(shape[axis + 1 :])) for axis in range(len(shape)))
    return tuple(max(1, min(length, count)) for length, count in zip(shape, rows, strict=True))


def concatenate(sources: Sequence[Source], request: Request, name: str) -> Source:
    """Join the sources of several files, once everything else about them agrees."""
    if any(source.data.dask_array is not None for source in sources):
        raise InputError(
            f"The files of {name} open as Dask arrays, which are not joined here: give one file, "
            "or join them first, as xarray.concat does."
        )
    if sources[0].genotypes:
        sources = [source for source in sources if 0 not in source.shape] or sources[:1]
        if request.evens_ploidy:
            highest = max(source.ploidy for source in sources)
            sources = [at_ploidy(source, highest) for source in sources]
    elif "file" in named_dims(request.sample_dim) and "file" not in sources[0].dims:
        sources = list(map(_as_one_file, sources, short_names([one.name for one in sources])))
    first = sources[0]
    dim, is_guess = ("variants", False) if first.genotypes else _joining_dim(sources, request)
    axis = first.dims.index(dim)
    for source in sources[1:]:
        _must_agree(source, first, dim)
    overlaps = () if first.genotypes else _overlaps(sources, dim, is_guess)
    joined = end_to_end([in_units_of(first, source) for source in sources], axis)
    coords = {}
    if overlaps:  # a clock that starts again, as in an ensemble or in several runs
        names = short_names([source.name for source in sources])
        coords["file"] = Coord((dim,), np.repeat(names, [one.shape[axis] for one in sources]))
    overlaps += _calendar_warnings(sources, dim)
    for key, coord in first.coords.items():
        if dim not in coord.dims:
            coords[key] = coord
        elif all(key in s.coords and s.coords[key].dims == coord.dims for s in sources):
            pieces = [source.coords[key] for source in sources]
            coords[key] = replace(coord, values=Lazy(partial(_joined, pieces, dim)))
    is_one_series = not (first.genotypes or {dim, "file"} & coords.keys())
    return replace(
        joined,
        name=name,
        coords=coords,
        ploidies=tuple(sorted({copies for source in sources for copies in source.ploidies})),
        notes=(
            f"Joined {len(sources):,} files along {dim!r}.",
            *["The samples count as one series across the files."] * is_one_series,
            *dict.fromkeys(note for source in sources for note in source.notes),
        ),
        warnings=(*overlaps, *dict.fromkeys(text for s in sources for text in s.warnings)),
    )


def end_to_end(sources: Sequence[Source], axis: int) -> Source:
    """The first source, with the values of all. Its coordinates are left to the caller."""
    chunks, first = _chunks(sources, axis), sources[0]
    if len({(one.dtype, replace(one.encoding, units=None)) for one in sources}) > 1:
        sources = list(map(unpacked, sources))
    lengths = [source.shape[axis] for source in sources]
    shape = (*first.shape[:axis], sum(lengths), *first.shape[axis + 1 :])
    reader = JoinedReader([source.data for source in sources], lengths, axis, sources[0].dtype)
    joined = replace(sources[0], data=reader, shape=shape, chunks=chunks)
    if all(source.data.dask_array is None for source in sources):
        return joined
    import dask.array as da

    return with_dask_array(
        joined, da.concatenate([as_dask(s).data.dask_array for s in sources], axis)
    )


def _as_one_file(source: Source, label: str) -> Source:
    chunks = source.chunks or slab_chunks(source.shape, source.dtype.itemsize, _SLAB_BYTES)
    coords = {**source.coords, "file": Coord(("file",), np.array([label]))}
    return with_axis(replace(source, chunks=chunks, coords=coords), 0, "file")


def _joining_dim(sources: Sequence[Source], request: Request) -> tuple[str, bool]:
    """The sample dimension along which the files differ, and whether that is a mere guess."""
    first, last = sources[0], sources[-1]
    dims, reason = choose_sample_dims(first, request.sample_dim)

    def differs(dim: str) -> bool:
        if dim in first.coords and dim in last.coords:
            return not same_labels(*(plain_labels(of.coords[dim].values) for of in (first, last)))
        return len({s.sizes.get(dim) for s in sources}) > 1

    dim = "file" if "file" in dims else next(filter(differs, dims), dims[0])
    return dim, reason == GUESSED


def _overlaps(sources: Sequence[Source], dim: str, is_guess: bool) -> tuple[str, ...]:
    """Labels that recur mean duplicate samples, or that the files were not split along `dim`."""
    first = sources[0]
    unsure = InputError(
        f"It is not clear along which of {listing(first.dims)} to join {first.name} and the other "
        'files: name the dimension of the samples with sample_dim=, or give sample_dim="file" if '
        "each file is one sample."
    )
    if is_guess and (dim in axis_names(len(first.dims)) or is_spatial(first, dim)):
        raise unsure
    owners: dict[str, Source] = {}
    for source in sources:
        labels = plain_labels(source.coords[dim].values) if dim in source.coords else np.empty(0)
        for label, text in zip(labels.astype(str), label_texts(labels), strict=True):
            if (owner := owners.setdefault(label, source)) is source:
                continue
            if is_guess:
                raise unsure
            return (
                f"{owner.name} and {source.name} both have the sample {text!r}: if the files "
                "overlap, keep each sample in one of them.",
            )
    return ()


def _calendar_warnings(sources: Sequence[Source], dim: str) -> tuple[str, ...]:
    stated = (s.coords[dim].attrs.get("calendar") for s in sources if dim in s.coords)
    names = {_CALENDARS.get(name.lower(), name.lower()) for name in stated if name}
    text = f"The files have different calendars, {listing(sorted(names))}: convert them to one."
    return (text,) * (len(names) > 1)


def _joined(coords: list[Coord], dim: str) -> np.ndarray:
    arrays = [np.asarray(coord.values) for coord in coords]
    kinds = {array.dtype.kind for array in arrays}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        arrays = [array.astype(object).astype(str) for array in arrays]
    return np.concatenate(arrays, axis=coords[0].dims.index(dim))


def _chunks(sources: Sequence[Source], axis: int) -> tuple[int | Sequence[int], ...] | None:
    if sources[0].genotypes and all(source.chunks is None for source in sources):
        return None
    # Tiny reads from every file in turn would spend their time opening the files.
    grids = [s.chunks or slab_chunks(s.shape, s.dtype.itemsize, _SLAB_BYTES) for s in sources]
    along: list[int] = []
    for source, grid in zip(sources, grids, strict=True):
        chunk = grid[axis]
        if isinstance(chunk, Sequence):
            along += chunk
        else:
            whole, rest = divmod(source.shape[axis], chunk)
            along += [chunk] * whole + [rest] * bool(rest)
    widest = [max(int(np.max(chunk)) for chunk in chunks) for chunks in zip(*grids, strict=True)]
    return (*widest[:axis], tuple(along), *widest[axis + 1 :])


def _must_agree(source: Source, first: Source, dim: str) -> None:
    def frame(of: Source) -> tuple[object, ...]:
        others = [n for d, n in of.sizes.items() if d != dim]
        return of.variable, of.genotypes, of.dims, others

    if source.genotypes and first.genotypes and "samples" in source.coords.keys() & first.coords:
        _must_share_samples(source, first)
    if frame(source) != frame(first):
        raise InputError(
            f"{source.name} holds {_layout(source)}, but {first.name} holds {_layout(first)}: "
            f"files can be joined only if they differ along {dim!r} alone."
        )
    if source.genotypes:
        return
    # A curvilinear grid has its places in coordinates of two dimensions.
    places = [key for kind in ("latitude", "longitude") for key in coords_of_kind(first, kind)]
    for key in dict.fromkeys([*source.dims, *places]):
        if key in source.coords and key in first.coords and dim not in first.coords[key].dims:
            ours, theirs = (np.ravel(of.coords[key].values) for of in (source, first))
            shape = (-1,) if key in source.dims else (1, -1)
            if not same_labels(*(plain_labels(one).reshape(shape) for one in (ours, theirs))):
                raise InputError(
                    f"The {key!r} coordinate of {source.name} differs from that of {first.name}: "
                    "put the files on one grid, in one order."
                )
    if not same_place(source, first):
        raise InputError(
            f"{source.name} lies elsewhere in space than {first.name}, since their affines "
            "differ: register the files to one grid."
        )


def _layout(source: Source) -> str:
    sizes = ", ".join(f"{dim}: {n:,}" for dim, n in source.sizes.items())
    return f"{source.variable or 'an array'} ({sizes})"


def _must_share_samples(source: Source, first: Source) -> None:
    ours, theirs = (plain_labels(of.coords["samples"].values).tolist() for of in (source, first))
    if ours == theirs:
        return
    if odd := sorted(set(ours) ^ set(theirs)):
        raise InputError(
            f"{source.name} has other samples than {first.name} (only one of them has "
            f"{listing(odd, 3)}): keep the same samples in every file."
        )
    raise InputError(
        f"{source.name} has the samples of {first.name} in another order: sort them alike, as "
        "plink2 --indiv-sort does, or add the Gram matrices of the files, which matches labels."
    )
