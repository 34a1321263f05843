"""One timed run in a process of its own: ``contenders.py NAME JSON-ARGUMENTS``.

Each contender imports what it needs and returns the function to time. That returns the largest
eigenvalues of the centred X Xᵀ/d, or None if it computes no spectrum.
"""

import json
import math
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from threadpoolctl import threadpool_limits

THREADS = 2
TOP = 5


def top_of(matrix):
    return np.linalg.eigvalsh(matrix)[::-1][:TOP]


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
    return lambda: top_of(compute_gram(path, **{"threads": THREADS, **options}).matrix)


def generated(n, d, **options):
    from npc_dask import estimate, simulate

    def run():
        result = estimate(simulate(n, d, TOP), threads=THREADS, **options)
        assert result.estimates["robust"] == TOP
        return result.eigenvalues[:TOP]

    estimate(simulate(10, 100, 1))
    return run


def dispatch(path):
    """A pass of one tiny task a chunk. In place of a spectrum it gives the scheduler's time."""
    from npc_dask.engine.planning import route, schedule

    route.TILE_BYTES = schedule.FEATURES_PER_TASK = schedule.PRODUCTS_PER_TASK = 1
    timed = ours(path, workers=2)
    from distributed import Client

    client = Client.current()

    def run():
        # The scheduler's event loop is a thread of this process, so its own clock counts it alone.
        before = client.run_on_scheduler(time.thread_time)
        timed()
        return np.array([client.run_on_scheduler(time.thread_time) - before])

    return run


def lazy_centred(path):
    """What a careful user of Dask would write: float64, samples together, gaps filled."""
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
        return da.nan_to_num(x - da.nanmean(x, axis=0))
    return x - x.mean(axis=0)


def plain_dask(path, blas_threads=None):
    import dask.array  # noqa: F401

    def run():
        x = lazy_centred(path)
        with threadpool_limits(blas_threads):
            return top_of((x @ x.T).compute(num_workers=THREADS) / x.shape[1])

    return run


def dask_svd(path):
    import dask.array as da

    def run():
        x = lazy_centred(path)
        return da.linalg.svd(x)[1].compute(num_workers=THREADS)[:TOP] ** 2 / x.shape[1]

    return run


def scikit_learn(path):
    from sklearn.decomposition import PCA

    def run():
        stored = zarr.open_array(path, mode="r")
        x = np.moveaxis(stored[...], stored.metadata.dimension_names.index("sample"), 0)
        x = x.reshape(len(x), -1).astype(np.float32, copy=False)
        if "missing_value" in stored.attrs:
            gaps = x == stored.attrs["missing_value"]
            x = np.where(gaps, x.mean(axis=0, where=~gaps), x)
        return PCA(svd_solver="full", copy=False).fit(x).singular_values_[:TOP] ** 2 / x.shape[1]

    return run


def plink2(path):
    def run():
        with tempfile.TemporaryDirectory() as folder:
            command = ["plink2", "--bfile", path.removesuffix(".bed"), "--threads", str(THREADS)]
            command += ["--make-rel", "cov", "meanimpute", "bin", "--out", f"{folder}/x"]
            subprocess.run(command, check=True, capture_output=True)
            matrix = np.fromfile(f"{folder}/x.rel.bin")
        return top_of(matrix.reshape(math.isqrt(len(matrix)), -1))

    return run


def reading(path, pipeline="zarrs.ZarrsCodecPipeline"):
    with zarr.config.set({"codec_pipeline.path": pipeline}):
        array = zarr.open_array(path, mode="r")

    def run():
        with ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(lambda at: array.blocks[at].size, np.ndindex(*array.cdata_shape)))

    return run


def syrk(n, d, dtype):
    """As many products of one panel, which stays in the cache, as the data has panels."""
    panel = np.ones((n, 2048), dtype)

    def multiply(_):
        product = np.empty((n, n), dtype)
        for _ in range(round(d / panel.shape[1] / THREADS)):
            np.matmul(panel, panel.T, out=product)

    def run():
        with threadpool_limits(1), ThreadPoolExecutor(THREADS) as pool:
            list(pool.map(multiply, range(THREADS)))

    return run


def statistics(path, eigh_alone=False):
    import npc_dask

    npc_dask.estimate(npc_dask.simulate(10, 100, 1))
    if eigh_alone:
        matrix = npc_dask.load_gram(path).matrix
        return lambda: np.linalg.eigh(matrix)[0][::-1][:TOP]
    return lambda: npc_dask.estimate(path).eigenvalues[:TOP]


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


if __name__ == "__main__":
    timed = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    before, began = resident("VmRSS"), time.perf_counter()
    top = timed()
    seconds, peak = time.perf_counter() - began, resident("VmHWM")
    spectrum = None if top is None else top.tolist()
    print(json.dumps({"seconds": seconds, "peak": peak, "above": peak - before, "top": spectrum}))
