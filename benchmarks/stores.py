"""The benchmark's data sets. Each is written once, and kept in the data folder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import zarr

from npc_dask.support.outputs import whole_output

COMPONENTS = 5


def create_array(path, **how):
    with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"}):
        return zarr.create_array(path, **how)


def factors(rng, scores, width):
    """Unit noise plus a few pervasive components, samples × width."""
    loadings = rng.standard_normal((COMPONENTS, width), dtype=np.float32)
    return rng.standard_normal((len(scores), width), dtype=np.float32) + scores @ loadings


def pixels(dtype, level, spread):
    def draw(rng, scores, width):
        values = level + spread * factors(rng, scores, width)
        return values.clip(0, np.iinfo(dtype).max).astype(dtype)

    return draw


def four_populations(rng, scores, width):
    """Common and rare variants that have drifted apart, with 0.3% of the calls missing."""
    shared = rng.uniform(0.005, 0.5, width)
    own = rng.beta(50 * shared, 50 * (1 - shared), (4, width)).astype(np.float32)
    frequency = own[np.arange(len(scores)) % 4]
    calls = (rng.random((2, *frequency.shape), np.float32) < frequency).sum(axis=0, dtype=np.int8)
    calls.flat[rng.integers(0, calls.size, round(0.003 * calls.size))] = -1
    return calls


def cohort(n, d):
    return Store(f"{n:,} × {d:,}", (d, n), (10**7 // n, n), "int8", four_populations, 1, missing=-1)


def static(rng, scores, width):
    """Quick to draw, for stores where only the size matters."""
    return np.frombuffer(rng.bytes(len(scores) * width), np.uint8).reshape(-1, width) >> 2


@dataclass(frozen=True)
class Store:
    title: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    draw: Callable
    sample_axis: int = 0
    shards: tuple[int, ...] | None = None
    missing: int | None = None

    @property
    def n_samples(self):
        return self.shape[self.sample_axis]

    def blocks(self, seed=0):
        """Yield (index, values) for each unit of writing."""
        rng = np.random.default_rng(seed)
        strength = 0.2 * np.sqrt(np.arange(COMPONENTS, 0, -1))
        scores = (rng.standard_normal((self.n_samples, COMPONENTS)) * strength).astype(np.float32)
        # Small chunks are written many at a time.
        unit = self.shards or self.chunks
        unit = (*unit[:-1], self.shape[-1]) if np.prod(unit) < 10**6 else unit
        for corner in np.ndindex(*(-(-s // u) for s, u in zip(self.shape, unit, strict=True))):
            index = tuple(
                slice(c * u, min((c + 1) * u, s))
                for c, u, s in zip(corner, unit, self.shape, strict=True)
            )
            sizes = [part.stop - part.start for part in index]
            rows = sizes.pop(self.sample_axis)
            values = self.draw(rng, scores[index[self.sample_axis]], int(np.prod(sizes)))
            yield index, np.moveaxis(values.reshape(rows, *sizes), 0, self.sample_axis)

    def write(self, path):
        dims = [f"feature_{axis}" for axis in range(len(self.shape))]
        dims[self.sample_axis] = "sample"
        array = create_array(
            path,
            shape=self.shape,
            chunks=self.chunks,
            shards=self.shards,
            dtype=self.dtype,
            dimension_names=dims,
            attributes={} if self.missing is None else {"missing_value": self.missing},
        )
        for index, values in self.blocks():
            array[index] = values


IMAGE, TILE = (200, 1024, 2048), (200, 256, 256)
STORES = {
    "float32": Store("float32, 200 × 1M", (200, 1_000_000), (200, 25_000), "float32", factors),
    "uint8": Store("uint8, 200 × 2.1M", IMAGE, TILE, "uint8", pixels("uint8", 110, 20)),
    "uint16": Store(
        "uint16, whole range, 200 × 1M",
        (200, 1024, 1024),
        (200, 128, 256),
        "uint16",
        pixels("uint16", 32_000, 8000),
    ),
    "genotypes": replace(cohort(1000, 300_000), title="genotypes, 1,000 × 300,000"),
}


BIG = (200, 5120, 5120)
BUDGET_STORES = [
    Store("all samples in a chunk", BIG, (200, 256, 256), "uint8", static),
    Store("one image per chunk", BIG, (1, 5120, 5120), "uint8", static),
    Store("samples split across chunks", BIG, (10, 1024, 1024), "uint8", static),
    Store("shards", BIG, (1, 256, 256), "uint8", static, shards=(20, 1024, 1024)),
    Store("chunks of 50 kB", BIG, (50, 32, 32), "uint8", static),
    Store("a folder of compressed TIFFs", BIG, (1, 5120, 5120), "uint8", static),
]


def write_bed(store, folder):
    from bed_reader import to_bed

    folder.mkdir()
    calls = np.concatenate([values for _, values in store.blocks()])
    calls[calls < 0] = -127
    to_bed(folder / "x.bed", calls.T, {"chromosome": np.full(len(calls), "1")})


def write_tiffs(store, folder):
    import tifffile

    folder.mkdir()
    for index, values in store.blocks():
        tifffile.imwrite(folder / f"{index[0].start}.tif", values[0], compression="zstd")


def ensure(path: Path, write: Callable[[Path], None]) -> Path:
    """Write a data set unless an earlier run left it."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_output(path) as draft:
            write(draft)
    return path
