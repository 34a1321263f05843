"""Data sets of named variables under the CF conventions: xarray, and the files it stands for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from npc_dask.errors import InputError, listing, quietly
from npc_dask.sources.base import LEVELS, Coord, Reader, Request, Source, axis_names, with_retries
from npc_dask.sources.decoding import (
    ANY_VALUE,
    RANGE_NAMES,
    Encoding,
    declared_encoding,
    meant_dtype,
    missing_in,
    netcdf_fill,
    unpack,
    with_range_settled,
)
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.formats.arrays.objects import ArrayReader, array_source
from npc_dask.sources.geometry import Geometry
from npc_dask.sources.map_projections import MapProjection
from npc_dask.sources.views.axes import kind_of
from npc_dask.sources.views.parts import View
from npc_dask.sources.views.samples import named_dims
from npc_dask.support.boxes import Box, cut, piece_shape, whole_box
from npc_dask.support.calendars import MIDDLE, dates_after
from npc_dask.support.labels import text_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

# Attributes that name a variable's companions, which are no candidates for the data.
_COMPANIONS = ("bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables")
_MEANING = (
    "units",
    "long_name",
    "standard_name",
    "axis",
    "calendar",
    "positive",
    "_CoordinateAxisType",
)
_MOVED_BY_DECODING = {"scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"}
_MOST_FLAGS = 4
_GLIMPSE = 2**17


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
    """What the format reads where nothing was written, without calling it missing."""

    @classmethod
    def of(cls, array: Source, attrs: Mapping[str, object] | None = None) -> Variable:
        values = Lazy(partial(array.data.read, whole_box(array.shape)))
        return cls(array.dims, array.shape, array.dtype, attrs or {}, values)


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


def with_matched_labels(variables: Mapping[str, Variable], chosen: str) -> dict[str, Variable]:
    """Put each unnamed vector on the one axis of the data that has its length."""
    data = variables[chosen]
    matched = {}
    for name, variable in variables.items():
        if name == chosen or variable.dims != axis_names(len(variable.shape)):
            matched[name] = variable
        elif len(variable.shape) == 1 and data.shape.count(variable.shape[0]) == 1:
            dim = data.dims[data.shape.index(variable.shape[0])]
            matched[name] = replace(variable, dims=(dim,))
    return {name: one for name, one in matched.items() if name == chosen or not one.dtype.names}


def labelled_source(
    variables: Mapping[str, Variable],
    chosen: str,
    data: Reader,
    chunks: tuple[int | Sequence[int], ...] | None,
    name: str,
) -> Source:
    """The chosen variable, with its packing, its missing values, and the labels around it."""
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
    notes = []
    for key in keys:
        short = key.rpartition("/")[2]
        if short in coords and (middles := _middles(variables, key)):
            coords[short + MIDDLE] = replace(coords[short], values=_Decoded(middles))
            notes.append(
                f"By its bounds, {short!r} stamps each period at its end, so seasons and spans of "
                "time go by the periods' middles."
            )
    stored = np.dtype(variable.dtype)
    try:
        dtype = meant_dtype(variable.attrs, stored)
        encoding = declared_encoding(variable.attrs, stored)
    except InputError as error:
        raise InputError(f"{name} cannot be decoded. {error}") from None
    cautions = []
    if {"flag_values", "flag_masks"} & variable.attrs.keys() and not encoding.units:
        cautions.append(
            f"{chosen or name!r} has flag_values or flag_masks, and they were read as amounts: "
            "if they stand for missing values, list them in missing_value=."
        )
    source = Source(
        name,
        data,
        variable.dims,
        variable.shape,
        dtype,
        chunks,
        replace(encoding, suspects=variable.fills),
        coords,
        chosen or None,
        notes=tuple(notes),
        warnings=tuple(cautions),
        attrs=_meaning(variable),
        geometry=Geometry(projection=_projection(variables, chosen)),
    )
    return _settled(source if dtype == stored else _Viewed(data, dtype).shown_in(source))


def _settled(source: Source) -> Source:
    """Where a valid range can be read in two ways, values from the start, middle and end decide."""
    if source.encoding.other_valid is None or 0 in source.shape:
        return source
    piece = piece_shape(source.shape, _GLIMPSE)
    room = np.subtract(source.shape, piece)
    corners = dict.fromkeys(tuple((room * half // 2).tolist()) for half in range(3))
    boxes = (tuple(slice(at, at + n) for at, n in zip(one, piece, strict=True)) for one in corners)
    sample = np.concatenate([with_retries(source.data.read, box).ravel() for box in boxes])
    encoding, is_other = with_range_settled(source.encoding, sample)
    note = (
        "The valid range could be of the stored or of the unpacked values: by the values, it was "
        f"taken to be of the {'unpacked' if is_other else 'stored'} ones."
    )
    return replace(source, encoding=encoding, notes=(*source.notes, note))


def _middles(variables: Mapping[str, Variable], key: str) -> Variable | None:
    """Of times that stand at the end of their bounds, as January's mean may on 1 February."""
    time, (folder, slash, short) = variables[key], key.rpartition("/")
    bounds = variables.get(folder + slash + str(time.attrs.get("bounds", f"{short}_bnds")))
    if bounds is None or len(time.dims) != 1 or bounds.shape != (*time.shape, 2):
        return None
    if kind_of(short, Coord(time.dims, (), _meaning(time))) != "time":
        return None
    stamps, (starts, ends) = np.asarray(time.values), np.asarray(bounds.values).T
    with suppress(TypeError):  # xarray may have decoded only one of the two
        if ((stamps >= ends) & (ends > starts)).sum() > len(stamps) / 2:
            middles = starts + (ends - starts) / 2
            return replace(time, dtype=middles.dtype, values=middles)
    return None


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
    coords = dict(source.coords)
    for dim in coords.keys() & set(source.dims):
        if getattr(data.indexes.get(dim), "nlevels", 1) > 1:
            coords[dim] = replace(coords[dim], attrs={LEVELS: list(data.indexes[dim].names)})
    source = _as_xarray_left_it(replace(source, coords=coords), variable)
    if stored.get("_FillValue") == 0 and "compressors" in stored:
        caution = (
            "xarray turned this store's fill value 0 into NaN: if 0 is a real value, such as "
            "black, pass the store's path or open it with mask_and_scale=False."
        )
        source = replace(source, warnings=(*source.warnings, caution))
    return source


def _as_xarray_left_it(source: Source, variable: xr.Variable) -> Source:
    """xarray unpacks values, but applies neither a valid range nor NetCDF's default fill."""
    attrs, history = variable.attrs, variable.encoding
    if "dtype" not in history or np.dtype(history["dtype"]).kind not in "iuf":
        is_raw = source.dtype.kind != "f" or attrs.keys() & _MOVED_BY_DECODING
        if is_raw or not attrs.keys() & set(RANGE_NAMES) or _only_flags_outside(source, variable):
            return source
        # Arithmetic keeps attributes, which then describe other values.
        note = (
            "The valid range in the array's attributes was not applied, since the values may have "
            "changed since: give the file's path, or mask them with where()."
        )
        return replace(
            source, encoding=replace(source.encoding, valid=ANY_VALUE), notes=(*source.notes, note)
        )
    dtype = np.dtype(history["dtype"])
    moved = {key: history[key] for key in _MOVED_BY_DECODING if history.get(key) is not None}
    is_netcdf = "source" in history and "compressors" not in history
    default = netcdf_fill(dtype) if is_netcdf else {}
    in_file = declared_encoding({**default, **attrs, **moved}, dtype)
    if not moved.keys() & {"scale_factor", "add_offset"}:
        # The marks that xarray took are NaN already, or are only meant for writing.
        unseen = [*source.encoding.missing, *(set(default.values()) & set(in_file.missing))]
        return replace(source, encoding=replace(in_file, missing=()).with_missing(unseen))

    def unpacked(low: float, high: float) -> tuple[float, float]:
        # The default fill lies at an end of the type, and so can be told after rounding too.
        for mark in set(default.values()) & set(in_file.missing):
            inside = mark * 0.999 if dtype.itemsize > 2 else mark - np.sign(float(mark))
            low, high = (max(low, inside), high) if mark < 0 else (low, min(high, inside))
        if dtype.kind in "iu":
            low, high = np.ceil(low) - 0.5, np.floor(high) + 0.5
        low, high = sorted(float(end) * in_file.scale + in_file.offset for end in (low, high))
        return low, high

    other = in_file.other_valid and unpacked(*in_file.other_valid)
    encoding = Encoding(valid=unpacked(*in_file.valid), other_valid=other, units=in_file.units)
    return _settled(replace(source, encoding=encoding))


def _only_flags_outside(source: Source, variable: xr.Variable) -> bool:
    """Whether values in memory that lie outside their valid range are a few codes, if any."""
    if source.encoding.valid == ANY_VALUE:
        return True
    if variable.chunks is not None or not isinstance(variable.data, np.ndarray):
        return False
    codes: set[float] = set()
    for box in cut(whole_box(source.shape), piece_shape(source.shape, 2**20)):
        values = variable.data[box]
        outside = missing_in(values, Encoding(valid=source.encoding.valid))
        codes.update(np.unique(values[outside])[: _MOST_FLAGS + 1].tolist())
        if len(codes) > _MOST_FLAGS:
            return False
    return True


class _OnDisk(ArrayReader):
    """An xarray variable that loads only what is indexed."""

    in_memory = False
    workspace = 3.0


class _Viewed(View):
    """The same bytes as integers of the other signedness."""

    def __init__(self, inner: Reader, dtype: np.dtype) -> None:
        super().__init__(inner)
        self.dtype = dtype

    def read(self, box: Box) -> np.ndarray:
        values = self.inner.read(box)
        return values.view(values.dtype.str.replace(values.dtype.kind, self.dtype.kind))

    def of_dask(self, array: da.Array) -> da.Array:
        return array.astype(self.dtype)


@dataclass(frozen=True)
class _Decoded:
    """A coordinate's values, with times decoded where their calendar allows."""

    variable: Variable

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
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
            if encoding.other_valid:
                encoding, _ = with_range_settled(encoding, values)
            missing = missing_in(values, encoding)
            if (encoding.scale, encoding.offset) != (1, 0) or (
                missing is not None and missing.any()
            ):
                values = unpack(values, encoding)
        if (units := str(attrs.get("units")).lower()).startswith(("months since", "month since")):
            with quietly(), suppress(ValueError, OverflowError):
                return dates_after(values, units, str(attrs.get("calendar", "standard")))
        if " since " in units:
            import xarray as xr

            timing = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
            with quietly(), suppress(Exception):
                stored = xr.Dataset({"": (self.variable.dims, values, timing)})
                values = xr.decode_cf(stored, decode_timedelta=False)[""].to_numpy()
        return values


def _described(variable: xr.Variable) -> Variable:
    # Decoding moves the attributes that name companions into the encoding.
    moved = {
        key: variable.encoding[key]
        for key in (*_COMPANIONS, "grid_mapping")
        if key in variable.encoding
    }
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    if dtype.kind == "M":
        moved["axis"] = "T"
    elif variable.dtype == object and variable.ndim == 1 and variable.size and not variable.chunks:
        calendar = getattr(variable[0].to_numpy().item(), "calendar", None)
        moved |= {"axis": "T", "calendar": calendar} if calendar else {}
    dims = tuple(map(str, variable.dims))
    return Variable(dims, variable.shape, dtype, moved | variable.attrs, variable)


def _meaning(variable: Variable) -> dict[str, str]:
    return {key: str(variable.attrs[key]) for key in _MEANING if key in variable.attrs}


def _projection(variables: Mapping[str, Variable], chosen: str) -> MapProjection | None:
    """The grid mapping that the variable names. Of several, as in "crs: x y", the first."""
    name = re.split("[: ]", text_of(variables[chosen].attrs.get("grid_mapping")).strip())[0]
    # Arithmetic drops the name, and rioxarray then goes by that of its coordinate.
    name = name.rpartition("/")[2] or "spatial_ref"
    nearest = (f"{chosen.rpartition('/')[0]}/{name}", name)
    mapping = next((variables[key].attrs for key in nearest if key in variables), {})
    # A GeoTransform would not fit a selection, and the coordinates say the same.
    said = {
        key: np.asarray(value).tolist()
        for key, value in mapping.items()
        if np.asarray(value).dtype.kind in "iufU"
        and not re.match("_|GeoTransform|coordinates", key)
    }
    return MapProjection(None, said, name) if said else None


def _is_place(key: str, variable: Variable) -> bool:
    coord = Coord(variable.dims, None, _meaning(variable))
    return kind_of(key.rpartition("/")[2], coord) in ("latitude", "longitude")


def _companions(variable: Variable) -> list[str]:
    return [word for key in _COMPANIONS for word in str(variable.attrs.get(key) or "").split()]


def _is_grid_of(grid: Variable, data: Variable) -> bool:
    if all(dim.startswith("dim_") for dim in grid.dims):
        return len(data.shape) > 2 and grid.shape == data.shape[1:]
    return set(grid.dims) < set(data.dims)
