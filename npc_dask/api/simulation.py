"""Data from the model of Jung, Lee & Ahn (2018), drawn lazily at any size."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from npc_dask.errors import InputError, listing, whole_number
from npc_dask.stored.datasets import open_dataset, write_dataset
from npc_dask.support.outputs import PathLike

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import DTypeLike

ChunkSizes = int | str | Sequence[int] | None
Chunks = ChunkSizes | Sequence[ChunkSizes] | Mapping[str, ChunkSizes]

Distribution = Literal["normal", "t3"]
DISTRIBUTIONS = get_args(Distribution)
FEATURE_DIMS = {1: ("feature",), 2: ("y", "x"), 3: ("z", "y", "x")}
CHUNK_BYTES = 64 * 2**20


def simulate(
    n_samples: int = 100,
    n_features: int | Sequence[int] = 10_000,
    n_components: int = 3,
    *,
    s: float = 0.2,
    g: float = 1.0,
    beta: float = 0.0,
    distribution: Distribution = "normal",
    seed: int = 0,
    dtype: DTypeLike = "float32",
    chunks: Chunks = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> xr.DataArray:
    """Draw data with a known number of real components, from the model of Jung, Lee & Ahn (2018).

    Parameters
    ----------
    n_samples : int, default 100
        n, the length of the first dimension.
    n_features : int or tuple of int, default 10000
        d, or a shape such as (1024, 1024) for images.
    n_components : int, default 3
        m, the true count. Each component is spread over all the features.
    s, g : float
        The strength and the eigengap: component i has variance s²(1 + g(m − i))·d.
    beta : float, default 0
        Below 0.5. The noise has mean variance 1, and its eigenvalues fall as i^−beta.
    distribution : {"normal", "t3"}, default "normal"
        Of the scores and the noise.
    seed : int, default 0
        It decides the values, whatever the chunks are.
    dtype : dtype, default "float32"
        A type of floats.
    chunks : int, tuple or mapping, optional
        As Dask takes them, or by dimension.
    output : path, optional
        A Zarr store to write. The array is then read lazily from there.
    overwrite : bool, default False
        Replace that store if it exists.

    Returns
    -------
    xarray.DataArray
        Lazy, samples × features. The true count is ``attrs["n_components"]``, and the true scores
        are the coordinates ``true_score_1``, ``true_score_2``, …

    Examples
    --------
    >>> npc_dask.simulate(500, (1024, 1024), n_components=5).dims
    ('sample', 'y', 'x')
    """
    import dask.array as da
    import xarray as xr
    from dask.base import tokenize

    sizes = n_features if isinstance(n_features, tuple | list) and n_features else [n_features]
    model = Model(
        shape=(
            whole_number("n_samples", n_samples, 1),
            *(whole_number("n_features", n, 1) for n in sizes),
        ),
        n_components=whole_number("n_components", n_components),
        s=s,
        g=g,
        beta=beta,
        distribution=distribution,
        seed=whole_number("seed", seed),
        dtype=_float_type(dtype),
    )
    names = FEATURE_DIMS.get(len(sizes)) or [f"feature_{axis}" for axis in range(len(sizes))]
    dims = ("sample", *names)
    blocks = _chunks(model, dims, chunks, regular=output is not None)
    values = da.from_array(
        model,
        chunks=blocks,
        name=f"simulate-{tokenize(repr(model), blocks)}",
        getitem=Model.block,
        meta=np.empty((0,) * model.ndim, model.dtype),
    )
    scores = model.scores * math.sqrt(model.n_features)
    array = xr.DataArray(
        values,
        dims=dims,
        name="simulated",
        coords={
            "sample": np.arange(n_samples),
            **{f"true_score_{i}": ("sample", column) for i, column in enumerate(scores.T, 1)},
        },
        attrs={"n_components": model.n_components, "distribution": distribution}
        | {"s": float(s), "g": float(g), "beta": float(beta), "seed": model.seed},
    )
    if output is None:
        return array
    write_dataset(array.to_dataset(), output, overwrite=overwrite)
    return open_dataset(output, chunks={})[array.name]


@dataclass(frozen=True)
class Model:
    """Any block of the array, on demand.

    The features are cut into fixed tiles, and each sample has its own random stream in each
    tile, so no value depends on the block that asks for it. Within a tile, cosines with random
    signs stand in for the paper's random rotation, which the Gram matrix cannot tell apart.
    """

    shape: tuple[int, ...]
    n_components: int
    s: float
    g: float
    beta: float
    distribution: str
    seed: int
    dtype: np.dtype

    def __post_init__(self) -> None:
        if self.n_components >= min(self.shape[0], self.n_features):
            raise InputError(
                f"n_components is {self.n_components:,}: give fewer than the {self.shape[0]:,} "
                f"samples and the {self.n_features:,} features."
            )
        if not (isinstance(self.s, Real) and 0 < self.s < math.inf):
            raise InputError(f"s is {self.s!r}: give a signal strength above 0, such as 0.2.")
        if not (isinstance(self.g, Real) and 0 <= self.g < math.inf):
            raise InputError(f"g is {self.g!r}: give an eigengap of 0 or more, such as 1.")
        if not (isinstance(self.beta, Real) and 0 <= self.beta < 0.5):
            raise InputError(f"beta is {self.beta!r}: give a decay of at least 0 and below 0.5.")
        if self.distribution not in DISTRIBUTIONS:
            raise InputError(
                f"There is no distribution {self.distribution!r}: choose among "
                f"{listing(DISTRIBUTIONS)}."
            )

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def n_features(self) -> int:
        return math.prod(self.shape[1:])

    @cached_property
    def width(self) -> int:
        """Of a tile; the last one also takes the remainder. Narrower where samples are many."""
        fitting = min(max(2**22 // self.shape[0], 2**11, 2 * self.n_components), 2**14)
        return max(1 << (fitting.bit_length() - 1), self.n_components)

    @cached_property
    def scores(self) -> np.ndarray:
        """σ_i z_ij, as samples × components."""
        m = self.n_components
        strengths = self.s * np.sqrt(1 + self.g * np.arange(m - 1, -1, -1))
        draws = self._draw(np.random.default_rng([self.seed, 0]), self.shape[0] * m)
        return draws.reshape(self.shape[0], m) * strengths

    def block(self, index: tuple[slice, ...]) -> np.ndarray:
        """The values of one Dask chunk."""
        samples, *ranges = (range(n)[part] for n, part in zip(self.shape, index, strict=True))
        axes = np.ix_(*(np.arange(part.start, part.stop) for part in ranges))
        features = np.ravel_multi_index(axes, self.shape[1:]).ravel()
        values = np.empty((len(samples), len(features)), self.dtype)
        n_tiles, done, cosines = max(self.n_features // self.width, 1), 0, np.empty((0, 0))
        while done < len(features):
            tile = min(int(features[done]) // self.width, n_tiles - 1)
            start = tile * self.width
            stop = self.n_features if tile == n_tiles - 1 else start + self.width
            if cosines.shape[1] != stop - start:
                cosines = self._cosines(stop - start)
            end = int(np.searchsorted(features, stop))
            wanted = features[done:end] - start
            self._fill(values[:, done:end], samples, wanted, tile, n_tiles, cosines)
            done = end
        return values.reshape(len(samples), *map(len, ranges))

    def _fill(
        self,
        out: np.ndarray,
        samples: range,
        wanted: np.ndarray,
        tile: int,
        n_tiles: int,
        cosines: np.ndarray,
    ) -> None:
        """Draw one tile for these samples, a row at a time so that it stays in the cache."""
        from scipy.fft import dct

        width, stream = cosines.shape[1], np.random.SFC64([self.seed, 1, tile])
        rng, state = np.random.Generator(stream), stream.state
        starts = stream.random_raw((self.shape[0], 4))
        loadings = cosines * (rng.integers(2, size=width, dtype=np.int8) * 2 - 1)
        # White normal noise looks the same after any rotation.
        white = self.beta == 0 and self.distribution == "normal"
        spread = None if white else self._noise_spread(tile, n_tiles, width)
        whole = wanted[-1] - wanted[0] + 1 == len(wanted)
        part = slice(wanted[0], wanted[-1] + 1) if whole else wanted
        scores = self.scores.astype(np.float32)
        for row, sample in zip(out, samples, strict=True):
            state["state"]["state"] = starts[sample]
            stream.state = state
            noise = self._draw(rng, width)
            if spread is not None:
                noise = dct(noise * spread, type=4, norm="ortho")
            noise += np.einsum("i,ip->p", scores[sample], loadings)
            row[:] = noise[part]

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.distribution == "t3":
            return rng.standard_t(3, count) / math.sqrt(3)
        # Box–Muller uses the vector units, and is over twice as fast as standard_normal.
        pairs = rng.random((2, (count + 1) // 2), dtype=np.float32)
        radius, angle = np.sqrt(-2 * np.log(1 - pairs[0])), pairs[1] * math.tau
        np.multiply(radius, np.cos(angle), out=pairs[0])
        np.multiply(radius, np.sin(angle), out=pairs[1])
        return pairs.reshape(-1)[:count]

    def _cosines(self, width: int) -> np.ndarray:
        """One row per component: orthogonal, and of mean square 1."""
        waves = np.random.default_rng([self.seed, 2]).choice(width, self.n_components, False)
        angles = np.outer(waves + 0.5, np.arange(width) + 0.5) * (np.pi / width)
        return (math.sqrt(2) * np.cos(angles)).astype(np.float32)

    def _noise_spread(self, tile: int, n_tiles: int, width: int) -> np.ndarray:
        """√λ_i for this tile. The λ are dealt to the tiles in turn, so all are about as noisy."""
        place = np.arange(width)
        order = np.where(
            place < self.width, place * n_tiles + tile, place + self.width * (n_tiles - 1)
        )
        return np.sqrt((self.n_components + 1.0 + order) ** -self.beta / self._mean_decay)

    @cached_property
    def _mean_decay(self) -> float:
        """The mean of i^−beta over the noise: the first terms summed, the rest integrated."""
        first, count, power = self.n_components + 1, self.n_features, 1 - self.beta
        summed = min(count, 10_000)
        head = (np.arange(first, first + summed, dtype=float) ** -self.beta).sum()
        tail = ((first + count - 0.5) ** power - (first + summed - 0.5) ** power) / power
        return float(head + tail) / count


def _chunks(
    model: Model, dims: tuple[str, ...], chunks: Chunks, *, regular: bool
) -> tuple[tuple[int, ...], ...]:
    """By default all samples for a run of whole tiles, which is what the pass reads best."""
    from dask.array.core import normalize_chunks

    tile_bytes = model.shape[0] * model.width * model.dtype.itemsize
    room = max(CHUNK_BYTES // tile_bytes, 1) * model.width
    default: list[int] = []
    for size in model.shape[:0:-1]:
        default.insert(0, min(size, room))
        room = max(room // size, 1)
    sizes = dict(zip(dims, [model.shape[0], *default], strict=True))
    if chunks is None or isinstance(chunks, Mapping):
        if unknown := set(chunks or ()) - set(dims):
            raise InputError(f"chunks names {listing(unknown)}: choose among {listing(dims)}.")
        chunks = tuple((sizes | dict(chunks or {})).values())
    try:
        blocks = normalize_chunks(chunks, model.shape, dtype=model.dtype)
        if len(blocks) != len(dims) or min(map(min, blocks)) < 1:
            raise ValueError(blocks)
    except (ValueError, TypeError, ZeroDivisionError, AssertionError) as error:
        raise InputError(
            f"chunks is {chunks!r}: give a size of 1 or more for each of {listing(dims)}."
        ) from error
    if regular and any(len({*axis[:-1], max(axis)}) > 1 for axis in blocks):
        raise InputError("A store needs chunks of one size: give one number for each dimension.")
    return blocks


def _float_type(dtype: DTypeLike) -> np.dtype:
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype is {dtype!r}: choose 'float32' or 'float64'.")
