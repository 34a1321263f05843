# Worker processes on this machine. They listen on the loopback interface only.
#
#   npc-dask estimate data.zarr --cluster cluster_configs/local.yaml

kind: local

workers: 2     # processes; leave it out for one a core
threads: 1     # in each worker
memory: 2GB    # each worker's limit; the pass plans within 60% of it
timeout: 60    # seconds to wait for the first worker
