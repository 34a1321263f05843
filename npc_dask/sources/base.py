"""The one description that every input becomes: a labelled array that is read box by box."""

from __future__ import annotations

import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import NpcError
from npc_dask.sources.decoding import Encoding
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    import dask.array as da

RETRY_PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0, 4.0)


class Reader(ABC):
    """Reads boxes of one array, from several threads at once.

    It is pickled to reach a cluster's workers, so it holds absolute paths, never open handles.
    """

    workspace: float = 2.0
    """Memory that a read holds besides its result, per byte of the chunks that it touches."""

    overread: float = 1.0
    """Bytes decoded for each byte yielded, where chunks hold more than was selected."""

    scatters_memory: bool = False
    """True when it decodes in a library's own threads, each of which keeps what it frees."""

    in_memory: bool = False
    """True when the reader holds the values itself, so that workers must be sent them."""

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """The values in the box, in any memory order. Callers never write to them.

        A damaged file raises an NpcError that names it; a fault that may pass, an OSError.
        """

    @abstractmethod
    def stamp(self, box: Box) -> str:
        """Text that changes when the box's values do, for checkpoints: see `file_stamp`."""

    def check(self) -> None:  # noqa: B027 - readers without files have nothing to check
        """Raise if this machine cannot see the data. Each worker calls it before the pass."""

    def absent_chunks(self) -> int | None:
        """How many chunks were never written and read as the fill value; None if unknown."""
        return 0


def with_retries(
    read: Callable[[Box], Any], box: Box, passing: type[Exception] = OSError
) -> np.ndarray:
    """Read a box, and try again after faults that may pass, such as a dropped connection."""
    for pause in RETRY_PAUSES:
        try:
            return read(box)
        except (NpcError, MemoryError):
            raise
        except passing:
            time.sleep(pause)
    return read(box)


def dtype_with_nan(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float32) if dtype.kind in "biuf" else dtype


def unmasked(block: Any) -> np.ndarray:
    """A plain array, with NaN for masked values."""
    if isinstance(block, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(block.astype(dtype_with_nan(block.dtype)), np.nan))
    return np.asarray(block)


def axis_names(ndim: int) -> tuple[str, ...]:
    """xarray's names for dimensions that have none."""
    return tuple(f"dim_{axis}" for axis in range(ndim))


def content_stamp(values: np.ndarray) -> str:
    """The stamp of values that no file stands for."""
    return str(zlib.crc32(np.ascontiguousarray(values).view(np.uint8).data))


@dataclass(frozen=True)
class Coord:
    """Labels along one or more dimensions, loaded only when asked for with `np.asarray`."""

    dims: tuple[str, ...]
    values: Any


@dataclass(frozen=True)
class Request:
    """What the user said about which array to open."""

    variable: str | None = None
    sample_dim: str | int | tuple[str | int, ...] | None = None
    level: int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    missing_value: tuple[float, ...] = ()
    """Codes for gaps that the file does not declare."""
    samples: Any = None
    """The user's `samples`, for readers that can use a pattern. They are selected later."""
    memory: int | None = None
    """Bytes that a reader may hold while it opens a file."""
    scratch: str | None = None
    """A folder for readers that must spool."""


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy array with its axes in stored order."""

    name: str
    """For messages and results: the path or the kind of object, never with credentials."""
    data: Reader | da.Array
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    """Of what `data` yields."""
    chunks: tuple[int | Sequence[int], ...] | None = None
    """For each axis, the length (or every length) of the units that are decoded whole.

    None where any box can be read for the price of its own bytes.
    """
    encoding: Encoding = field(default_factory=Encoding)
    coords: Mapping[str, Coord] = field(default_factory=dict)
    """The one named after the sample dimension labels the samples; others along it annotate."""
    variable: str | None = None
    sample_dim: str | None = None
    """The dimension that the format takes for samples, if it says."""
    sample_dim_reason: str = "as the format says"
    genotypes: bool = False
    """True for counts of alleles. A coordinate named "chromosome" serves mask="autosomes"."""
    notes: tuple[str, ...] = ()
    """Sentences for the summary, on what was skipped or assumed in reading."""
    warnings: tuple[str, ...] = ()
    """Sentences on why the data may have been misread, and what to do."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """What else the file says of the array, such as its units or an image's affine."""
