"""The benchmark's data sets. Each is written once, and kept in the data folder."""

from collections.abc import Callable
from dataclasses import dataclass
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


def genotypes(gap_share):
    def draw(rng, scores, width):
        drift = 0.05 * scores @ rng.standard_normal((COMPONENTS, width), dtype=np.float32)
        frequency = rng.uniform(0.05, 0.5, width).astype(np.float32) + drift
        alleles = rng.random((2, *frequency.shape), dtype=np.float32) < frequency
        calls = alleles.sum(axis=0, dtype=np.int8)
        calls[rng.random(calls.shape, dtype=np.float32) < gap_share] = -1
        return calls

    return draw


def static(rng, scores, width):
    """Quick to draw, for stores where only the size matters."""
    return np.frombuffer(rng.bytes(len(scores) * width), np.uint8).reshape(-1, width) >> 2


def field_with_land(rng, scores, width):
    values = factors(rng, scores, width)
    values[:, np.arange(width) % 1000 < 300] = np.nan
    return values


def field_with_gaps(rng, scores, width):
    values = factors(rng, scores, width)
    values[rng.random(values.shape, dtype=np.float32) < 0.001] = np.nan
    return values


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


BYTES = pixels("uint8", 110, 20)
STORES = {
    "float32": Store("float32, 200 × 2M", (200, 2_000_000), (200, 25_000), "float32", factors),
    "uint8": Store("uint8, 200 × 4.2M", (200, 2048, 2048), (200, 256, 256), "uint8", BYTES),
    "genotypes": Store(
        "genotypes, 500k × 1000", (500_000, 1000), (10_000, 1000), "int8", genotypes(0), 1
    ),
    "uint16": Store(
        "uint16, 200 × 2.1M",
        (200, 1024, 2048),
        (200, 256, 256),
        "uint16",
        pixels("uint16", 2000, 300),
    ),
    "gaps": Store(
        "genotypes, 1% gaps",
        (500_000, 1000),
        (10_000, 1000),
        "int8",
        genotypes(0.01),
        1,
        missing=-1,
    ),
    "images": Store("uint8, one image a chunk", (200, 2048, 2048), (1, 2048, 2048), "uint8", BYTES),
    "land": Store("float32, 30% land", (200, 2_000_000), (200, 25_000), "float32", field_with_land),
    "holes": Store(
        "float32, 0.1% gaps", (200, 2_000_000), (200, 25_000), "float32", field_with_gaps
    ),
}


BIG = (200, 5120, 5120)
BUDGET_STORES = [
    Store("all samples in a chunk", BIG, (200, 256, 256), "uint8", static),
    Store("one image a chunk", BIG, (1, 5120, 5120), "uint8", static),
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
