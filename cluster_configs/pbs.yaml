# Workers as PBS jobs, through dask-jobqueue: pip install dask-jobqueue.
# Run the command on a login node. The nodes must see the data and this Python environment.
#
#   npc-dask estimate data.zarr --cluster cluster_configs/pbs.yaml --checkpoint job.checkpoint

kind: pbs

jobs: 4              # how many jobs to keep in the queue; the pass starts with the first that runs
cores: 8             # for each job, not for each worker
memory: 32GB         # for each job, shared out among its workers
processes: 2         # workers in each job; leave it out for one a core
walltime: "02:00:00"
timeout: 1800        # seconds to wait in the queue without any worker

# queue: workq
# account: my-project
# resource_spec: select=1:ncpus=8:mem=32GB   # by default, made from cores and memory
# directives: ["-l place=scatter"]           # further #PBS lines
#
# interface, host, local_directory, log_directory, python, modules and env are as in slurm.yaml.
