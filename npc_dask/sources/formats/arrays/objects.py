"""Arrays that the caller already holds: NumPy, Dask, pandas, and whatever slices like them."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import (
    Coord,
    InMemory,
    Reader,
    Request,
    Source,
    Storage,
    axis_names,
    dtype_with_nan,
    unmasked,
)
from npc_dask.sources.views.lazy import DaskReader
from npc_dask.support.boxes import Box
from npc_dask.support.labels import numbered_groups

if TYPE_CHECKING:
    import dask.array as da
    import pandas as pd


class ArrayReader(Reader):
    """Slices an array in memory. Masked values become NaN."""

    in_memory = True

    def __init__(self, values: Any) -> None:
        self.values = values
        if type(values) is np.ndarray:
            self.workspace = 0.0

    def read(self, box: Box) -> np.ndarray:
        part = self.values[box]
        return part.toarray() if hasattr(part, "toarray") else unmasked(part)

    def rests_on(self) -> Iterable[Reader | Storage]:
        return [InMemory(self.values)]

    def touches(self, box: Box) -> Iterable[tuple[Reader | Storage, Box]]:
        return [(InMemory(self.values), box)]


def array_source(array: Any, name: str) -> Source:
    """A NumPy, Dask or SciPy sparse array, a nested list, or anything with shape and slices."""
    dask_array = sys.modules.get("dask.array")
    if dask_array is not None and isinstance(array, dask_array.Array):
        return _dask_source(array, name)
    if hasattr(array, "tocsc"):
        array = array.tocsc()
    elif isinstance(array, np.matrix) or not hasattr(array, "dtype"):
        try:
            array = np.asarray(array)
        except ValueError:
            raise InputError(f"The rows of {name} differ in length: give an array.") from None
    dtype = np.dtype(array.dtype)
    if isinstance(array, np.ma.MaskedArray):
        dtype = dtype_with_nan(dtype)
    chunks = getattr(array, "chunks", None)  # an HDF5 data set has them
    return Source(name, ArrayReader(array), axis_names(array.ndim), array.shape, dtype, chunks)


def frame_source(frame: pd.DataFrame, request: Request) -> Source:
    """A DataFrame's numeric columns. Its other columns annotate the rows."""
    import pandas as pd

    is_numeric = np.array([pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes], bool)
    annotations = {}
    for position in np.flatnonzero(~is_numeric):
        column = frame.iloc[:, position]
        if _holds_numbers(column):
            is_numeric[position] = True
        else:
            annotations[str(column.name)] = Coord(("rows",), column_values(column))
    if not is_numeric.any():
        raise InputError("The DataFrame has no numeric columns: give numbers, not text.")
    numbers = frame if is_numeric.all() else frame.iloc[:, is_numeric]
    dtypes = set(numbers.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
        values = numbers.to_numpy(dtype=np.result_type(*dtypes))
    else:
        values = numbers.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    warnings = []
    if request.sample_dim is None and len(values) > 2 * values.shape[1]:
        warnings.append(
            f"The DataFrame looks transposed, with {len(values):,} rows taken as samples and only "
            f'{values.shape[1]:,} columns: pass sample_dim="columns" if those are the samples, or '
            'sample_dim="rows" to confirm.'
        )
    labels = {
        "rows": Coord(("rows",), frame.index.to_numpy()),
        "columns": Coord(("columns",), numbers.columns.to_numpy()),
    }
    skipped = f"Columns that are not numbers are kept as labels: {listing(annotations)}."
    return replace(
        array_source(values, "a DataFrame"),
        dims=("rows", "columns"),
        coords=annotations | labels,
        sample_dim="rows",
        sample_dim_reason="as usual in pandas",
        notes=(skipped,) if annotations else (),
        warnings=tuple(warnings),
    )


def column_values(column: pd.Series | pd.Index) -> np.ndarray:
    """pandas' own types as NumPy's, with NaN for missing numbers and None for missing text."""
    if column.dtype == "category" and column.dtype.categories.dtype.kind in "iuf":
        return numbered_groups(column.array.codes, column.array.categories.to_numpy())
    if not column.isna().any():
        return np.asarray(column)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(object).to_numpy(na_value=None)


def _holds_numbers(column: pd.Series) -> bool:
    """Tell numbers kept as objects from labels, and refuse numbers spoilt by a stray word."""
    import pandas as pd

    if not pd.api.types.is_string_dtype(column.dtype):
        return False
    present = column.dropna()
    words = pd.to_numeric(present, errors="coerce").isna().to_numpy()
    if len(present) and not words.any():
        return True
    if words.sum() < len(present) / 2:
        row = int(np.argmax(words))
        raise InputError(
            f"Row {str(present.index[row])!r} of the numeric column {str(column.name)!r} holds "
            f"{present.iloc[row]!r}: replace it with a number or NaN, or drop the column."
        )
    return False


def _dask_source(array: da.Array, name: str) -> Source:
    from dask.array.utils import meta_from_array

    if any(math.isnan(size) for size in array.shape):
        array = array.copy().compute_chunk_sizes()  # it changes the array that it is called on
    meta = meta_from_array(array)
    if isinstance(meta, np.ma.MaskedArray):
        dtype = dtype_with_nan(array.dtype)
        array = array.map_blocks(_unmasked_as, dtype, meta=np.empty((0,) * array.ndim, dtype))
    elif hasattr(meta, "toarray"):
        array = array.map_blocks(type(meta).toarray, meta=np.empty((0, 0), array.dtype))
    return Source(
        name, DaskReader(array), axis_names(array.ndim), array.shape, array.dtype, array.chunks
    )


def _unmasked_as(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return unmasked(block).astype(dtype, copy=False)
