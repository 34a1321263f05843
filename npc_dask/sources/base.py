"""The one description that every input becomes: a labelled array that is read box by box."""

from __future__ import annotations

import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import NpcError
from npc_dask.sources.decoding import Encoding
from npc_dask.sources.geometry import Geometry
from npc_dask.support import retries
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    import dask.array as da
    from scipy.sparse import sparray


Marks = Callable[[Box | None], Sequence[str]]
"""For a box, or None for the whole: texts that change when its values do, as far as is known."""

UNKNOWN = "@"
"""How a mark ends where a change might not show, as from a server that gives no dates."""
NAME_ONLY = f"?{UNKNOWN}"
"""Follows a storage's name in a mark, where nothing else is known of it."""
LEVELS = "levels"
"""An attribute of a dimension that xarray stacked: the names of the coordinates that index it."""


class Storage(Protocol):
    """Where values lie in the end: a file (its `Location`), a Zarr or HDF5 array, `InMemory`."""

    def check(self) -> None:
        """Raise if this machine cannot see the data."""

    def absent_chunks(self) -> int | None:
        """How many chunks are not there, and read as the fill value; None if unknown."""

    def marks(self) -> Marks:
        """A record of the present state, taken without reading the data where that can be."""


class Reader(ABC):
    """Reads boxes of one array, from several threads at once.

    It is pickled to reach a cluster's workers, so it holds absolute paths, never open handles.
    It says what it rests on; checks, absent chunks and checkpoints' stamps follow from that.
    """

    workspace: float = 2.0
    """Memory that a read holds besides its result, per byte of the chunks that it touches."""

    overread: float = 1.0
    """Bytes decoded for each byte yielded, where chunks hold more than was selected."""

    dask_array: da.Array | None = None
    """The values as a graph, where they came as one. A pass then runs it in place of `read`."""

    is_sparse: bool = False
    """Whether `read_sparse` is much cheaper than `read`."""

    def __init_subclass__(cls) -> None:
        if by_hand := vars(cls).keys() & {"storages", "check", "absent_chunks", "stamp"}:
            raise TypeError(f"{cls.__name__} must write rests_on() in place of {min(by_hand)}().")

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """The values in the box, in any memory order. Callers never write to them.

        A damaged file raises an NpcError that names it; a fault that may pass, an OSError.
        """

    def read_sparse(self, box: Box) -> sparray:
        """The same of a matrix, as compressed rows or columns."""
        from scipy.sparse import csr_array

        return csr_array(self.read(box))

    @abstractmethod
    def rests_on(self) -> Iterable[Reader | Storage]:
        """Every reader and every storage that values come from."""

    def touches(self, box: Box) -> Iterable[tuple[Reader | Storage, Box | None]]:
        """Those of them that one box needs, each with its own box, or None for the whole of it.

        Narrowing this lets a checkpoint outlive the repair of data that it has not yet used.
        """
        return [(part, None) for part in self.rests_on()]

    @cached_property
    def in_memory(self) -> bool:
        """True when the reader holds the values itself, so that workers must be sent them."""
        return any(getattr(part, "in_memory", False) for part in self.rests_on())

    @cached_property
    def scatters_memory(self) -> bool:
        """True when it decodes in a library's own threads, each of which keeps what it frees."""
        return any(getattr(part, "scatters_memory", False) for part in self.rests_on())

    def storages(self) -> list[Storage]:
        """All that lies beneath, each once."""
        parts = list(self.rests_on())
        _must_be_declared(self, parts)
        nested = (part.storages() if isinstance(part, Reader) else [part] for part in parts)
        return list(dict.fromkeys(chain.from_iterable(nested)))

    def check(self) -> None:
        """Raise if this machine cannot see the data. Each worker calls it before the pass."""
        for storage in self.storages():
            storage.check()

    def absent_chunks(self) -> int | None:
        """How many chunks are not there, and read as the fill value; None if unknown."""
        counts = [storage.absent_chunks() for storage in self.storages()]
        return sum(filter(None, counts)) or (None if None in counts else 0)


def _must_be_declared(reader: Reader, parts: Sequence[Reader | Storage]) -> None:
    """A reader that forgot a part would lose its chunks unnoticed, so it does not run at all."""
    declared = {id(part) for part in parts}
    forgotten = [
        name
        for name, value in vars(reader).items()
        for held in (value if isinstance(value, list | tuple) else [value])
        if isinstance(held, Reader) and id(held) not in declared
    ]
    if forgotten or not parts:
        what = forgotten[0] if forgotten else "any storage"
        raise TypeError(f"{type(reader).__name__}.rests_on() does not name {what}.")


@dataclass(frozen=True, eq=False)
class InMemory:
    """An array that a reader holds itself, and that is stamped by its values."""

    values: Any
    in_memory = True

    def check(self) -> None:
        """It travels with its reader."""

    def absent_chunks(self) -> int:
        return 0

    def marks(self) -> Marks:
        whole = cache(lambda: [content_stamp(unmasked(self.values))])
        return lambda box: whole() if box is None else [content_stamp(unmasked(self.values[box]))]

    def __hash__(self) -> int:
        return id(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InMemory) and other.values is self.values


def with_retries(
    read: Callable[[Box], Any], box: Box, passing: type[Exception] = OSError
) -> np.ndarray:
    """Read a box, and try again after faults that may pass, such as a dropped connection."""
    for pause in retries.RETRY_PAUSES:
        try:
            return read(box)
        except (NpcError, MemoryError):
            raise
        except passing:
            time.sleep(pause)
    return read(box)


def dtype_with_nan(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float32) if dtype.kind in "biuf" else dtype


def unmasked(block: ArrayLike) -> np.ndarray:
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
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """What the file says of them, such as their units or their calendar."""


@dataclass(frozen=True)
class Request:
    """What the user said about which array to open."""

    variable: str | None = None
    sample_dim: str | int | tuple[str | int, ...] | None = None
    level: int | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    missing_value: tuple[float, ...] = ()
    """Codes for missing values that the file does not declare."""
    samples: object = None
    """The user's `samples`, for readers that can use a pattern. They are selected later."""
    memory: int | None = None
    """Bytes that a reader may hold while it opens a file."""
    scratch: str | None = None
    """A folder for readers that must spool."""
    ploidy: int | None = None
    """What allele counts are to go up to."""
    evens_ploidy: bool = False
    """Whether calls of any ploidy are counted on the scale of the highest."""


@dataclass(frozen=True, eq=False)
class Source:
    """A lazy array with its axes in stored order."""

    name: str
    """For messages and results: the path or the kind of object, never with credentials."""
    data: Reader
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
    ploidies: tuple[int, ...] = ()
    """What allele counts go up to, where that is known: one number, unless they are mixed."""
    notes: tuple[str, ...] = ()
    """Sentences for the summary, on what was skipped or assumed in reading."""
    warnings: tuple[str, ...] = ()
    """Sentences on why the data may have been misread, and what to do."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    """What else the file says of the array, such as its long name."""
    geometry: Geometry = field(default_factory=Geometry)

    @property
    def ploidy(self) -> int:
        return max(self.ploidies, default=2)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))
