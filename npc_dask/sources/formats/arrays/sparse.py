"""Sparse matrices in compressed rows or columns, made dense only box by box."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, Source
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array, sparray

_CHUNK_BYTES = 2**20
_MOST_HELD = 2**28
_TURNING = threading.Lock()


@dataclass
class SparseReader(Reader):
    """In terms of lines: the rows of a CSR matrix, or the columns of a CSC one.

    Unlike `load_npz` it holds only the box; unlike anndata's `sparse_dataset` it checks indices.
    """

    name: str
    data: Reader
    indices: Reader
    indptr: Reader
    by_rows: bool
    line_length: int
    dtype: np.dtype
    n_lines: int
    count: int
    turns: bool = False
    """True if the matrix is small enough to be held, for boxes that run across its lines."""

    is_sparse = True

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_turned"}

    def read(self, box: Box) -> np.ndarray:
        return self.read_sparse(box).toarray()

    def read_sparse(self, box: Box) -> sparray:
        lines, across = box if self.by_rows else box[::-1]
        if across == slice(0, self.line_length):
            values = self._lines(lines)
        elif self.turns:
            with _TURNING:
                matrix = self._turned
            values = matrix[lines, across]
        else:
            values = self._lines(lines)[:, across]
        return values if self.by_rows else values.T

    def rests_on(self) -> Iterable[Reader]:
        return [self.data, self.indices, self.indptr]

    def touches(self, box: Box) -> Iterable[tuple[Reader, Box]]:
        lines = box[0 if self.by_rows else 1]
        _, stored = self._stored(lines)
        edges = (slice(lines.start, lines.stop + 1),)
        return [(self.data, stored), (self.indices, stored), (self.indptr, edges)]

    @cached_property
    def _turned(self) -> csc_array:
        return self._lines(slice(0, self.n_lines)).tocsc()

    def _lines(self, lines: slice) -> csr_array:
        import scipy.sparse

        edges, stored = self._stored(lines)
        try:
            (span,) = stored
            if (np.diff(edges) < 0).any() or not 0 <= span.start <= span.stop <= self.count:
                raise ValueError("its rows or columns begin out of order")
            values = self.data.read(stored).astype(self.dtype, copy=False)
            # SciPy widens the indices to the type of the edges.
            edges = edges.astype(np.int32) if len(values) < 2**31 else edges
            shape = (lines.stop - lines.start, self.line_length)
            matrix = scipy.sparse.csr_array((values, self.indices.read(stored), edges), shape=shape)
            # SciPy would write out of bounds for a bad index.
            matrix.check_format(full_check=True)
        except NpcError:
            raise
        except ValueError as error:
            raise InputError(
                f"The sparse matrix in {self.name} is damaged, or chunks of it are absent "
                f"({error}): write it again."
            ) from None
        return matrix

    def _stored(self, lines: slice) -> tuple[np.ndarray, Box]:
        edges = self.indptr.read((slice(lines.start, lines.stop + 1),)).astype(np.int64)
        return edges - edges[0], (slice(int(edges[0]), int(edges[-1])),)


def sparse_source(
    parts: list[Source], layout: str, shape: Iterable[int], name: str, memory: int | None = 0
) -> Source:
    """A matrix from its data, indices and indptr arrays. `layout` begins with "csr" or "csc".

    If it takes a small part of `memory`, the user's budget if any, it is held and read any way.
    """
    data, indices, indptr = parts
    shape, by_rows = tuple(map(int, shape)), layout.startswith("csr")
    n_lines, line_length = shape if by_rows else shape[::-1]
    if indptr.shape != (n_lines + 1,) or data.shape != indices.shape:
        raise InputError(f"The parts of the sparse matrix in {name} do not fit: write it again.")
    dtype = np.dtype(np.float32) if data.dtype == np.float16 else data.dtype.newbyteorder("=")
    values, columns, edges = (part.data for part in parts)
    count = data.shape[0]
    peak = 2 * count * (dtype.itemsize + indices.dtype.itemsize)
    turns = peak < (_MOST_HELD if memory is None else min(_MOST_HELD, memory / 4))
    reader = SparseReader(
        name, values, columns, edges, by_rows, line_length, dtype, n_lines, count, turns
    )
    # Lines vary in density, and their values and indices are held in up to three copies.
    density = min(1.0, 2 * data.shape[0] / max(1, n_lines * line_length))
    reader.workspace = 1 + 3 * density * (1 + 8 / dtype.itemsize)
    lines = max(1, min(n_lines, _CHUNK_BYTES // max(1, line_length * dtype.itemsize)))
    return Source(
        name=name,
        data=reader,
        dims=("dim_0", "dim_1"),
        shape=shape,
        dtype=dtype,
        chunks=None if turns else (lines, line_length) if by_rows else (line_length, lines),
    )


def must_fit(size: int, memory: int | None, name: object, cure: str) -> None:
    """For what only a library can load, and only whole. It holds a few copies meanwhile."""
    if memory is not None and 3 * size > memory:
        raise InputError(
            f"{name} can only be loaded whole, which takes about {3 * size / 1e6:,.0f} MB: allow "
            f"that with memory=, or {cure}."
        )


def scipy_source(matrix: sparray, name: str) -> Source:
    if matrix.ndim != 2:
        raise InputError(f"{name} is sparse but not a matrix: give it two dimensions.")
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsc()
    parts = [array_source(part, name) for part in (matrix.data, matrix.indices, matrix.indptr)]
    return sparse_source(parts, matrix.format, matrix.shape, name)
