"""Data sets of named variables under the CF conventions: xarray, and the files it stands for."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Reader, Request, Source
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.formats.arrays.objects import ArrayReader, array_source
from npc_dask.sources.views.parts import Wrapper
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

# Attributes that name a variable's companions, which are no candidates for the data.
_COMPANIONS = ("bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables")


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


def choose_variable(
    variables: Mapping[str, Variable], request: Request, name: str, coords: Iterable[object] = ()
) -> str:
    """The variable that was asked for, or else the only one that can be the data."""
    companions = {word for variable in variables.values() for word in _companions(variable)}
    companions |= set(map(str, coords))
    candidates = [
        key
        for key, variable in variables.items()
        if len(variable.shape) >= 2 and key.rpartition("/")[2] not in companions
    ]
    if request.variable is not None:
        if request.variable.strip("/") in variables:
            return request.variable.strip("/")
        raise InputError(
            f"{name} has no variable {request.variable!r}: choose among "
            f"{listing(candidates or variables, 20)}."
        )
    numeric = [key for key in candidates if variables[key].dtype.kind in "biuf"]
    candidates = numeric or candidates
    # A mask or a grid of cell areas lacks one of the data's dimensions.
    candidates = [
        key
        for key in candidates
        if not any(_is_grid_of(variables[key], variables[other]) for other in candidates)
    ]
    if isinstance(request.sample_dim, str):
        along = [key for key in candidates if request.sample_dim in variables[key].dims]
        candidates = along or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{name} has several variables that could be the data: choose one of "
            f"{listing(candidates, 20)} with variable=."
        )
    if not candidates:
        found = f"only {listing(variables)}" if variables else "no arrays"
        raise InputError(f"{name} holds {found}: give an array of samples and features.")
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
    folder = chosen.rpartition("/")[0]
    sizes = dict(zip(variable.dims, variable.shape, strict=True))
    coords = {
        key.rpartition("/")[2]: Coord(other.dims, _Decoded(other))
        for key, other in variables.items()
        if key != chosen
        and key.rpartition("/")[0] in (folder, "")
        and 0 < len(other.dims) < len(variable.dims)
        and all(sizes.get(dim) == size for dim, size in zip(other.dims, other.shape, strict=True))
    }
    dtype, encoding = np.dtype(variable.dtype), _encoding(variable)
    if dtype.kind == "i" and str(variable.attrs.get("_Unsigned")).lower() == "true":
        dtype = np.dtype(f"u{dtype.itemsize}")
        data = _Unsigned(data) if isinstance(data, Reader) else data.astype(dtype)
        wrapped = tuple(value % 256**dtype.itemsize for value in encoding.missing)
        encoding = replace(encoding, missing=wrapped)
    return Source(
        name, data, variable.dims, variable.shape, dtype, chunks, encoding, coords, chosen or None
    )


def xarray_source(data: xr.DataArray | xr.Dataset, request: Request) -> Source:
    """A DataArray, or a Dataset's data variable, without loading it."""
    import xarray as xr

    name = f"an xarray {type(data).__name__}"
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
    if stored.get("_FillValue") == 0 and "compressors" in stored:
        doubt = (
            "xarray turned this store's fill value 0 into gaps: if 0 is a real value, such as "
            "black, pass the store's path or open it with mask_and_scale=False."
        )
        source = replace(source, warnings=(doubt,))
    return source


class _OnDisk(ArrayReader):
    """An xarray variable that loads only what is indexed."""

    in_memory = False
    workspace = 3.0


class _Unsigned(Wrapper):
    """Classic NetCDF has no unsigned integers, so it keeps them in signed ones."""

    def read(self, box: Box) -> np.ndarray:
        signed = self.inner.read(box)
        return signed.view(signed.dtype.str.replace("i", "u"))


@dataclass(frozen=True)
class _Decoded:
    """A coordinate's values, with times decoded where their calendar allows."""

    variable: Variable

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values, attrs = np.asarray(self.variable.values), dict(self.variable.attrs)
        if attrs.get("dtype") == "bool":
            return values.astype(bool)
        is_time = " since " in str(attrs.get("units"))
        if is_time or (values.dtype.kind in "iuf" and _encoding(self.variable) != Encoding()):
            import xarray as xr

            stored = xr.Dataset({"": (self.variable.dims, values, attrs)})
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    values = xr.decode_cf(stored, decode_timedelta=False)[""].to_numpy()
            except Exception:  # the stored numbers label the samples well enough
                return values
        return values


def _described(variable: xr.Variable) -> Variable:
    # Decoding moves the attributes that name companions into the encoding.
    moved = {key: variable.encoding[key] for key in _COMPANIONS if key in variable.encoding}
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    dims = tuple(map(str, variable.dims))
    return Variable(dims, variable.shape, dtype, moved | variable.attrs, variable)


def _companions(variable: Variable) -> list[str]:
    return [word for key in _COMPANIONS for word in str(variable.attrs.get(key) or "").split()]


def _is_grid_of(grid: Variable, data: Variable) -> bool:
    named = not all(dim.startswith("dim_") for dim in grid.dims)
    return named and set(grid.dims) < set(data.dims)


def _encoding(variable: Variable) -> Encoding:
    def numbers(key: str) -> list[float]:
        try:
            stated = np.ravel(variable.attrs.get(key, []))
            return (stated if stated.dtype.kind in "iu" else stated.astype(float)).tolist()
        except (TypeError, ValueError):
            raise InputError(
                f"The attribute {key} is {variable.attrs[key]!r}: make it a number."
            ) from None

    marks = {mark for mark in numbers("_FillValue") + numbers("missing_value") if mark == mark}
    scale, offset = [*numbers("scale_factor"), 1.0][0], [*numbers("add_offset"), 0.0][0]
    return Encoding(tuple(sorted(marks)), scale, offset)
