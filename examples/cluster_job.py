"""A job on a Dask cluster that fails half way, and is resumed from its checkpoint.

    python examples/cluster_job.py

For a real cluster, replace LocalCluster with any other, and put the store where workers see it.
"""

import tempfile
from pathlib import Path

from distributed import Client, LocalCluster

import npc_dask


def main(folder):
    store, checkpoint = folder / "field.zarr", folder / "checkpoint"
    npc_dask.simulate(60, 640_000, 4, chunks=(60, 20_000), output=store)

    # One chunk is unreadable for a while, as on a file system that is having a bad day.
    chunk = store / "simulated" / "0.20"
    content = chunk.read_bytes()
    chunk.write_bytes(content[:100])

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        try:
            npc_dask.estimate(store, checkpoint=checkpoint)
        except npc_dask.NpcError as error:
            print(f"The first run stopped. {error}")
        print(f"The checkpoint holds {len(list(checkpoint.iterdir()))} of 8 parts.\n")

        chunk.write_bytes(content)
        cluster.scale(1)  # a rerun may have any number of workers
        print(npc_dask.estimate(store, checkpoint=checkpoint))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
