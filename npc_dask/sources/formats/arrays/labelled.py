"""Data sets of named variables under the CF conventions: xarray, and the files it stands for."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.decoding import (
    ANY_VALUE,
    RANGE_NAMES,
    Encoding,
    declared_encoding,
    gaps_in,
    meant_dtype,
    netcdf_fill,
    unpack,
)
from npc_dask.sources.formats.arrays.objects import ArrayReader, array_source
from npc_dask.sources.views.axes import kind_of
from npc_dask.sources.views.parts import Wrapper
from npc_dask.sources.views.samples import named_dims
from npc_dask.support.boxes import Box, cut, piece_shape, whole_box

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

# Attributes that name a variable's companions, which are no candidates for the data.
_COMPANIONS = ("bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables")
_MEANING = ("units", "standard_name", "axis", "calendar", "positive", "_CoordinateAxisType")
_MOVED_BY_DECODING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_MOST_FLAGS = 4


class VariableError(InputError):
    """It is not settled which variable to read."""

    def __init__(self, message: str, choices: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.choices = list(choices)


@dataclass(frozen=True)
class Variable:
    """A variable as stored: `np.asarray(values)` loads it, undecoded."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    values: Any
    fills: tuple[float, ...] = ()
    """What the format reads where nothing was written, which it does not call a gap."""


def choose_variable(
    variables: Mapping[str, Variable], request: Request, name: str, coords: Iterable[object] = ()
) -> str:
    """The variable that was asked for, or else the only one that can be the data."""
    companions = {word for variable in variables.values() for word in _companions(variable)}
    companions |= set(map(str, coords))
    own = [key for key in variables if key.rpartition("/")[2] not in companions]
    candidates = [key for key in own if len(variables[key].shape) >= 2]
    if request.variable is not None:
        asked = request.variable.strip("/")
        if asked in variables:
            return asked
        inside = [key for key in candidates if key.startswith(f"{asked}/")]
        if not inside:
            raise VariableError(
                f"{name} has no variable {request.variable!r}: choose among "
                f"{listing(candidates or variables, 20)}.",
                candidates or variables,
            )
        candidates = inside
    # Weights along one dimension have a file of their own too.
    vectors = [key for key in own if variables[key].dims not in ((), (key.rpartition("/")[2],))]
    candidates = candidates or vectors * (len(vectors) == 1)
    numeric = [key for key in candidates if variables[key].dtype.kind in "biuf"]
    candidates = numeric or candidates
    # A mask or a grid of cell areas lacks one of the data's dimensions.
    candidates = [
        key
        for key in candidates
        if not any(_is_grid_of(variables[key], variables[other]) for other in candidates)
    ]
    places = [key for key in candidates if _is_place(key, variables[key])]
    candidates = [key for key in candidates if key not in places] or candidates
    named = {dim for dim in named_dims(request.sample_dim) if isinstance(dim, str)}
    candidates = [key for key in candidates if named <= {*variables[key].dims}] or candidates
    if len(candidates) > 1:
        raise VariableError(
            f"{name} has several variables that could be the data: choose one of "
            f"{listing(candidates, 20)} with variable=.",
            candidates,
        )
    if not candidates:
        found = f"only {listing(variables)}" if variables else "no arrays"
        message = f"{name} holds {found}: give an array of samples and features."
        raise VariableError(message, vectors) if vectors else InputError(message)
    return candidates[0]


def labelled_source(
    variables: Mapping[str, Variable],
    chosen: str,
    data: Reader | da.Array,
    chunks: tuple[int | Sequence[int], ...] | None,
    name: str,
) -> Source:
    """The chosen variable, with its packing, its marks for gaps, and the labels around it."""
    variable = variables[chosen]
    sizes = dict(zip(variable.dims, variable.shape, strict=True))
    named = _companions(variable)
    # Of several grids of latitudes, the variable's own comes first. The nearest group's name wins.
    keys = sorted(variables, key=lambda key: (key.rpartition("/")[2] not in named, key.count("/")))
    coords = {}
    for key in keys:
        other, (folder, _, short) = variables[key], key.rpartition("/")
        is_visible = key != chosen and (not folder or chosen.startswith(f"{folder}/"))
        fits = all(sizes.get(dim) == n for dim, n in zip(other.dims, other.shape, strict=True))
        is_smaller = 0 < len(other.dims) < len(variable.dims) or other.dims == (short,)
        if is_visible and fits and is_smaller:
            coords[short] = Coord(other.dims, _Decoded(other), _meaning(other))
    stored = np.dtype(variable.dtype)
    try:
        dtype = meant_dtype(variable.attrs, stored)
        encoding = declared_encoding(variable.attrs, stored)
    except InputError as error:
        raise InputError(f"{name} cannot be decoded. {error}") from None
    if dtype != stored:
        data = _Viewed(data, dtype) if isinstance(data, Reader) else data.astype(dtype)
    doubts = []
    if {"flag_values", "flag_masks"} & variable.attrs.keys() and not encoding.units:
        doubts.append(
            f"{chosen or name!r} has flag_values or flag_masks, and they were read as amounts: "
            "if they stand for gaps, list them in missing_value=."
        )
    return Source(
        name,
        data,
        variable.dims,
        variable.shape,
        dtype,
        chunks,
        replace(encoding, suspects=variable.fills),
        coords,
        chosen or None,
        warnings=tuple(doubts),
    )


def xarray_source(data: xr.DataArray | xr.Dataset, request: Request, name: str = "") -> Source:
    """A DataArray, or a Dataset's data variable, without loading it."""
    import xarray as xr

    name = name or f"an xarray {type(data).__name__}"
    if isinstance(data, xr.Dataset):
        variables = {str(key): _described(one) for key, one in data.variables.items()}
        chosen = choose_variable(variables, request, name, data.coords)
    else:
        chosen = "" if data.name is None else str(data.name)
        if request.variable not in (None, chosen):
            raise InputError(f"{name} is a single array: leave out variable=.")
        variables = {str(key): _described(one.variable) for key, one in data.coords.items()}
        variables[chosen] = _described(data.variable)
    # In a file a slash parts groups; here it is only a character.
    variables = {k if k == chosen else k.replace("/", "_"): one for k, one in variables.items()}
    variable = variables[chosen].values
    stored = variable.encoding
    if variable.chunks is None and ("source" in stored or "preferred_chunks" in stored):
        reader = _OnDisk(variable)
        preferred = stored.get("preferred_chunks")
        chunks = tuple(preferred.get(dim, 1) for dim in variable.dims) if preferred else None
        source = labelled_source(variables, chosen, reader, chunks, name)
    else:
        plain = array_source(variable.data, name)
        variables[chosen] = replace(variables[chosen], shape=plain.shape, dtype=plain.dtype)
        source = labelled_source(variables, chosen, plain.data, plain.chunks, name)
    source = _as_xarray_left_it(source, variable)
    if stored.get("_FillValue") == 0 and "compressors" in stored:
        doubt = (
            "xarray turned this store's fill value 0 into gaps: if 0 is a real value, such as "
            "black, pass the store's path or open it with mask_and_scale=False."
        )
        source = replace(source, warnings=(*source.warnings, doubt))
    return source


def _as_xarray_left_it(source: Source, variable: xr.Variable) -> Source:
    """xarray unpacks values, but applies neither a valid range nor NetCDF's default fill."""
    attrs, history = variable.attrs, variable.encoding
    if "dtype" not in history or np.dtype(history["dtype"]).kind not in "iuf":
        is_raw = source.dtype.kind != "f" or attrs.keys() & _MOVED_BY_DECODING
        if is_raw or source.encoding.valid == ANY_VALUE or _only_flags_outside(source, variable):
            return source
        # Arithmetic keeps attributes, which then describe other values.
        note = (
            "The valid range in the array's attributes was not applied, since the values may have "
            "changed since: give the file's path, or mask them with where()."
        )
        return replace(source, encoding=replace(source.encoding, valid=ANY_VALUE), notes=(note,))
    dtype = np.dtype(history["dtype"])
    moved = {key: history[key] for key in _MOVED_BY_DECODING if history.get(key) is not None}
    is_netcdf = "source" in history and "compressors" not in history
    default = netcdf_fill(dtype) if is_netcdf else {}
    in_file = declared_encoding({**default, **attrs, **moved}, dtype)
    if not moved.keys() & {"scale_factor", "add_offset"}:
        # The marks that xarray took are gaps already, or are only meant for writing.
        unseen = [*source.encoding.missing, *(set(default.values()) & set(in_file.missing))]
        return replace(source, encoding=replace(in_file, missing=()).with_gaps(unseen))
    low, high = in_file.valid
    # The default fill lies at an end of the type, and so can be told after rounding too.
    for mark in set(default.values()) & set(in_file.missing):
        inside = mark * 0.999 if dtype.itemsize > 2 else mark - np.sign(float(mark))
        low, high = (max(low, inside), high) if mark < 0 else (low, min(high, inside))
    if dtype.kind in "iu":
        low, high = np.ceil(low) - 0.5, np.floor(high) + 0.5
    low, high = sorted(float(end) * in_file.scale + in_file.offset for end in (low, high))
    return replace(source, encoding=Encoding(valid=(low, high), units=in_file.units))


def _only_flags_outside(source: Source, variable: xr.Variable) -> bool:
    """Whether values in memory that lie outside their valid range are a few codes, if any."""
    if variable.chunks is not None or not isinstance(variable.data, np.ndarray):
        return False
    codes: set[float] = set()
    for box in cut(whole_box(source.shape), piece_shape(source.shape, 2**20)):
        values = variable.data[box]
        outside = gaps_in(values, Encoding(valid=source.encoding.valid))
        codes.update(np.unique(values[outside])[: _MOST_FLAGS + 1].tolist())
        if len(codes) > _MOST_FLAGS:
            return False
    return True


class _OnDisk(ArrayReader):
    """An xarray variable that loads only what is indexed."""

    in_memory = False
    workspace = 3.0


class _Viewed(Wrapper):
    """The same bytes as integers of the other signedness."""

    def __init__(self, inner: Reader, dtype: np.dtype) -> None:
        super().__init__(inner)
        self.kind = dtype.kind

    def read(self, box: Box) -> np.ndarray:
        values = self.inner.read(box)
        return values.view(values.dtype.str.replace(values.dtype.kind, self.kind))


@dataclass(frozen=True)
class _Decoded:
    """A coordinate's values, with times decoded where their calendar allows."""

    variable: Variable

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values, attrs = np.asarray(self.variable.values), dict(self.variable.attrs)
        values = (
            values.astype(values.dtype.newbyteorder("=")) if values.dtype.kind in "iuf" else values
        )
        if attrs.get("dtype") == "bool":
            return values.astype(bool)
        if values.dtype.kind not in "iuf":
            return values
        with suppress(InputError):  # the stored numbers label the samples well enough
            # The ranges that files state for coordinates are often those of another convention.
            is_place = values.ndim == 1 or _is_place("", self.variable)
            stated = {k: one for k, one in attrs.items() if not (is_place and k in RANGE_NAMES)}
            encoding = declared_encoding(stated, values.dtype)
            values = values.view(meant_dtype(attrs, values.dtype))
            gaps = gaps_in(values, encoding)
            if (encoding.scale, encoding.offset) != (1, 0) or (gaps is not None and gaps.any()):
                values = unpack(values, encoding)
        if " since " in str(attrs.get("units")):
            import xarray as xr

            timing = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
            with warnings.catch_warnings(), suppress(Exception):
                warnings.simplefilter("ignore")
                stored = xr.Dataset({"": (self.variable.dims, values, timing)})
                values = xr.decode_cf(stored, decode_timedelta=False)[""].to_numpy()
        return values


def _described(variable: xr.Variable) -> Variable:
    # Decoding moves the attributes that name companions into the encoding.
    moved = {key: variable.encoding[key] for key in _COMPANIONS if key in variable.encoding}
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    if dtype.kind == "M":
        moved["axis"] = "T"
    elif dtype.kind == "O" and variable.ndim == 1 and variable.size and variable.chunks is None:
        calendar = getattr(variable[0].to_numpy().item(), "calendar", None)
        moved |= {"axis": "T", "calendar": calendar} if calendar else {}
    dims = tuple(map(str, variable.dims))
    return Variable(dims, variable.shape, dtype, moved | variable.attrs, variable)


def _meaning(variable: Variable) -> dict[str, str]:
    return {key: str(variable.attrs[key]) for key in _MEANING if key in variable.attrs}


def _is_place(key: str, variable: Variable) -> bool:
    coord = Coord(variable.dims, None, _meaning(variable))
    return kind_of(key.rpartition("/")[2], coord) in ("latitude", "longitude")


def _companions(variable: Variable) -> list[str]:
    return [word for key in _COMPANIONS for word in str(variable.attrs.get(key) or "").split()]


def _is_grid_of(grid: Variable, data: Variable) -> bool:
    if all(dim.startswith("dim_") for dim in grid.dims):
        return len(data.shape) > 2 and grid.shape == data.shape[1:]
    return set(grid.dims) < set(data.dims)
