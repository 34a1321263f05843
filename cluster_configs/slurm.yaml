# Workers as SLURM jobs, through dask-jobqueue: pip install dask-jobqueue.
# Run the command on a login node. The nodes must see the data and this Python environment.
#
#   npc-dask estimate data.zarr --cluster cluster_configs/slurm.yaml --checkpoint job.checkpoint

kind: slurm

jobs: 4              # how many jobs to keep in the queue; the pass starts with the first that runs
cores: 8             # for each job, not for each worker
memory: 32GB         # for each job, shared out among its workers
processes: 2         # workers in each job; leave it out for one a core
walltime: "02:00:00"
timeout: 1800        # seconds to wait in the queue without any worker

# queue: normal                # the partition
# account: my-project
# interface: ib0               # the network that links the login node and the nodes
# host: 10.0.0.5               # or else the login node's address, as the nodes see it
# local_directory: $TMPDIR     # a node's own disk, for scratch files
# log_directory: worker-logs
# python: /path/to/env/bin/python   # by default, the one that runs npc-dask
# modules: [python/3.12]       # for "module load"
# env: {AWS_PROFILE: research}
# directives: ["--qos=long"]   # further #SBATCH lines
