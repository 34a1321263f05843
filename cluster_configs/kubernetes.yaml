# Workers as pods, through the Dask operator: pip install dask-kubernetes.
# The operator must be installed in the cluster, and kubectl must reach it. Pods do not see this
# machine's files, so give a URL. Build the image from the same version as you run:
#
#   docker build -f cluster_configs/Dockerfile -t registry.example.org/npc-dask:0.3.0 .
#   npc-dask estimate s3://bucket/data.zarr --cluster cluster_configs/kubernetes.yaml

kind: kubernetes

image: registry.example.org/npc-dask:0.3.0
workers: 8
threads: 4       # cores for each pod, the scheduler's too
memory: 8GB      # for each pod
timeout: 600     # seconds to wait for the first worker

# namespace: research
# name: my-job                   # by default, a new name each time
# env: {AWS_REGION: eu-west-1}   # whoever can read the pods can read these: put no secret here
