"""One timed run in a process of its own: ``contenders.py NAME JSON-ARGUMENTS``.

Each contender imports what it needs and returns the function to time. That returns the
prepared X Xᵀ, whose largest eigenvalues are reported, or None.
"""

import json
import re
import sys
import time
from pathlib import Path

import numpy as np
import zarr
from threadpoolctl import threadpool_limits

THREADS = 2
TOP = 5


def ours(path, lazy=False, workers=0, kernel=2, **options):
    import scipy.sparse  # noqa: F401
    import zarrs  # noqa: F401

    from npc_dask import compute_gram
    from npc_dask.engine.kernels import products

    products.LEVEL = min(products.LEVEL, kernel)
    if lazy:
        import dask.array as da

        path = da.from_zarr(path)
    if workers:
        from distributed import Client

        loopback = {"host": "127.0.0.1", "dashboard_address": None}
        client = Client(n_workers=workers, threads_per_worker=1, **loopback)
        client.run(exec, "import npc_dask.api.functions")
        client.run(exec, "import npc_dask.sources.formats.zarr.zarr_reader, zarrs")
        client.run_on_scheduler(exec, "import npc_dask.api.functions")
    compute_gram(np.eye(10))

    def run():
        gram = compute_gram(path, **{"threads": THREADS, **options})
        return gram.matrix * gram.n_features

    return run


def generated(n, d, **options):
    from npc_dask import estimate, simulate

    def run():
        result = estimate(simulate(n, d, TOP), threads=THREADS, **options)
        assert result.estimates["robust"] == TOP

    estimate(simulate(10, 100, 1))
    return run


def dispatch(path):
    """A pass of one tiny task a chunk. In place of a matrix it gives the scheduler's time."""
    from npc_dask.engine.planning import route, schedule

    route.TILE_BYTES = schedule.FEATURES_PER_TASK = schedule.PRODUCTS_PER_TASK = 1
    timed = ours(path, workers=2)
    from distributed import Client

    client = Client.current()

    def run():
        # The scheduler's event loop is a thread of this process, so its own clock counts it alone.
        before = client.run_on_scheduler(time.thread_time)
        timed()
        return np.array([[client.run_on_scheduler(time.thread_time) - before]])

    return run


def lazy_prepared(path, scale):
    """What a careful user of Dask would write: float64, samples together, missing values filled."""
    import dask.array as da

    stored = zarr.open_array(path, mode="r")
    x = da.moveaxis(da.from_zarr(stored), stored.metadata.dimension_names.index("sample"), 0)
    if x.numblocks[0] > 1:
        x = x.rechunk({0: -1, 1: 32})
    # Block by block, since the order of the features does not matter and reshape would rechunk.
    if x.ndim > 2:
        blocks = [x.blocks[place] for place in np.ndindex(*x.numblocks)]
        x = da.concatenate([block.reshape(len(x), -1) for block in blocks], axis=1)
    x = x.astype(np.float64)
    if "missing_value" in stored.attrs:
        x = da.where(x == stored.attrs["missing_value"], np.nan, x)
        mean = da.nanmean(x, axis=0)
        x = da.nan_to_num(x - mean)
    else:
        mean = x.mean(axis=0)
        x = x - mean
    if not scale:
        return x
    variance = mean * (1 - mean / 2) if scale == "binomial" else x.var(axis=0, ddof=1)
    return x / da.sqrt(da.where(variance > 0, variance, 1))


def plain_dask(path, blas_threads=None, scale=False):
    import dask.array  # noqa: F401

    def run():
        x = lazy_prepared(path, scale)
        with threadpool_limits(blas_threads):
            return (x @ x.T).compute(num_workers=THREADS)

    return run


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


if __name__ == "__main__":
    timed = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    before, began = resident("VmRSS"), time.perf_counter()
    matrix = timed()
    seconds, peak = time.perf_counter() - began, resident("VmHWM")
    spectrum = None if matrix is None else np.linalg.eigvalsh(matrix)[-TOP:].tolist()
    print(json.dumps({"seconds": seconds, "peak": peak, "above": peak - before, "top": spectrum}))
