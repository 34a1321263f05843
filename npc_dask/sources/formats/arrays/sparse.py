"""Sparse matrices in compressed rows or columns, made dense only box by box."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Reader, Source
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.support.boxes import Box

_CHUNK_BYTES = 2**20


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

    def read(self, box: Box) -> np.ndarray:
        import scipy.sparse

        lines, across = box if self.by_rows else box[::-1]
        edges, stored = self._stored(lines)
        try:
            matrix = scipy.sparse.csr_array(
                (
                    self.data.read(stored).astype(self.dtype, copy=False),
                    self.indices.read(stored),
                    edges,
                ),
                shape=(lines.stop - lines.start, self.line_length),
            )
            # SciPy would write out of bounds for a bad index.
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise InputError(
                f"The sparse matrix in {self.name} is damaged ({error}): write it again."
            ) from None
        values = (matrix if across == slice(0, self.line_length) else matrix[:, across]).toarray()
        return values if self.by_rows else values.T

    def stamp(self, box: Box) -> str:
        lines = box[0 if self.by_rows else 1]
        _, stored = self._stored(lines)
        stamps = [part.stamp(stored) for part in (self.data, self.indices)]
        return ";".join([*stamps, self.indptr.stamp((slice(lines.start, lines.stop + 1),))])

    def check(self) -> None:
        self.data.check()

    def _stored(self, lines: slice) -> tuple[np.ndarray, Box]:
        edges = self.indptr.read((slice(lines.start, lines.stop + 1),)).astype(np.int64)
        return edges - edges[0], (slice(int(edges[0]), int(edges[-1])),)


def sparse_source(parts: list[Source], layout: str, shape: Any, name: str) -> Source:
    """A matrix from its data, indices and indptr arrays. `layout` begins with "csr" or "csc"."""
    data, indices, indptr = parts
    shape, by_rows = tuple(map(int, shape)), layout.startswith("csr")
    n_lines, line_length = shape if by_rows else shape[::-1]
    if indptr.shape != (n_lines + 1,) or data.shape != indices.shape:
        raise InputError(f"The parts of the sparse matrix in {name} do not fit: write it again.")
    dtype = np.dtype(np.float32) if data.dtype == np.float16 else data.dtype.newbyteorder("=")
    values, columns, edges = (cast(Reader, part.data) for part in parts)
    reader = SparseReader(name, values, columns, edges, by_rows, line_length, dtype)
    reader.in_memory = values.in_memory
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
        chunks=(lines, line_length) if by_rows else (line_length, lines),
    )


def scipy_source(matrix: Any, name: str) -> Source:
    if matrix.ndim != 2:
        raise InputError(f"{name} is sparse but not a matrix: give it two dimensions.")
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsc()
    parts = [array_source(part, name) for part in (matrix.data, matrix.indices, matrix.indptr)]
    return sparse_source(parts, matrix.format, matrix.shape, name)
