"""A dense float64 computation of what the pass should give, and stores to test it on."""

import collections
import warnings

import numpy as np
import zarr
from zarr.storage import LocalStore


def prepared(
    x,
    center=True,
    scale=False,
    missing="mean",
    mask=None,
    weights=None,
    transform=None,
    normalize=None,
    min_std=None,
    max_missing=None,
    min_maf=None,
):
    """The matrix X, and which of the flattened features it keeps."""
    shape = x.shape[1:]
    x = np.array(x, dtype=np.float64).reshape(len(x), -1)
    if normalize:
        totals = np.nansum(x, axis=1, keepdims=True)
        x = x / totals * np.median(totals)
    if transform:
        x = np.log1p(x)
    gaps = np.isnan(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Measured from each feature's lowest value, so that an offset rounds nothing here.
        lowest = np.nanmin(x, axis=0)
        x = x - lowest
        mean = np.nanmean(x, axis=0)
        varies = np.nanmax(x, axis=0) > np.nanmin(x, axis=0)
    x, mean = np.where(gaps, 0, x - mean), mean + lowest
    std = np.where(varies, x.std(axis=0, ddof=1), 0)
    keep = ~gaps.any(axis=0) if missing == "drop" else ~gaps.all(axis=0)
    weights = np.broadcast_to(1.0 if weights is None else weights, shape).reshape(-1)
    keep &= weights > 0
    if mask is not None:
        keep &= np.broadcast_to(mask, shape).reshape(-1)
    if max_missing is not None:
        keep &= gaps.mean(axis=0) <= max_missing
    if min_std is not None:
        keep &= std > min_std
    if min_maf is not None:
        keep &= np.minimum(mean, 2 - mean).round(10) / 2 >= min_maf
    divisor = np.ones_like(std)
    if scale:
        divisor = np.sqrt(2 * (mean / 2) * (1 - mean / 2)) if scale == "binomial" else std
        keep &= divisor > 0
    x = x[:, keep] + (0 if center else mean[keep])
    return x / divisor[keep] * np.sqrt(weights[keep]), keep


def assert_is_gram_of(gram, x, tolerance=1e-10, **options):
    matrix, keep = prepared(x, **options)
    expected = matrix @ matrix.T / keep.sum()
    assert gram.n_features == keep.sum()
    assert_close(gram.matrix, expected, tolerance)


def assert_close(found, expected, tolerance=1e-10):
    found, expected = np.asarray(found), np.asarray(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def spiked(n=30, shape=(2000,), components=2, seed=0):
    rng = np.random.default_rng(seed)
    d = int(np.prod(shape))
    scores = rng.standard_normal((n, components)) * np.arange(components, 0, -1)
    values = scores @ rng.standard_normal((components, d)) + rng.standard_normal((n, d))
    return values.reshape(n, *shape)


def write_zarr(path, x, chunks, **how):
    zarr.create_array(path, shape=x.shape, dtype=x.dtype, chunks=chunks, **how)[...] = x
    return str(path)


class CountingStore(LocalStore):
    """Counts the reads of each chunk, and calls `on_read` before each."""

    def __init__(self, root, on_read=None, read_only=True):
        super().__init__(root, read_only=read_only)
        self.reads, self.on_read = collections.Counter(), on_read

    async def get(self, key, prototype=None, byte_range=None):
        if key.startswith("c/"):
            if self.on_read:
                self.on_read(self, key)
            self.reads[key] += 1
        return await super().get(key, prototype, byte_range)
