"""Deconvolve on SLURM workers that dask-jobqueue submits. Needs the extra `hpc`, and files that all nodes share."""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import daskdeconv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("source")
parser.add_argument("target")
parser.add_argument("--interface", required=True, help="the cluster's private network, such as ib0")
parser.add_argument("--jobs", type=int, default=10, help="the most jobs at a time")
parser.add_argument("--minutes", type=int, default=120, help="the time limit of each job")
parser.add_argument("--queue")
arguments = parser.parse_args()

cluster = SLURMCluster(
    queue=arguments.queue,
    cores=4,
    processes=1,
    memory="4GiB",
    walltime=str(arguments.minutes),
    interface=arguments.interface,
    scheduler_options={"dashboard_address": "127.0.0.1:0"},
    worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
)
with cluster, Client(cluster):
    # Unlike cluster.scale, this replaces a job that reaches its time limit or is preempted.
    cluster.adapt(minimum_jobs=1, maximum_jobs=arguments.jobs)
    # The run starts with the first job that leaves the queue, and takes in the others as they come.
    result = daskdeconv.run(arguments.source, arguments.target)
    print(f"{int((result['status'] == 0).sum()):,} pixels solved")
