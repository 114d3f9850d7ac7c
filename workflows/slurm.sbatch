#!/bin/bash
# A scheduler, its workers and the run, all in one SLURM job. A job that is requeued resumes by itself.
# Usage: sbatch slurm.sbatch INTERFACE SOURCE TARGET [OPTION...]
# INTERFACE is the cluster's private network, such as ib0. Submit from a folder that all nodes share.
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

file="$PWD/scheduler-$SLURM_JOB_ID.json"
network=(--scheduler-file "$file" --interface "$1" --dashboard-address 127.0.0.1:0 --no-dashboard)
shift
rm -f "$file"  # a requeued job has the same number, and must not find its old scheduler's address

dask scheduler "${network[@]}" --port 0 &
scheduler=$!
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" dask worker "${network[@]}" --nthreads "$SLURM_CPUS_PER_TASK" &
workers=$!
trap 'kill "$workers" "$scheduler" 2>/dev/null || true; wait; rm -f "$file"' EXIT

daskdeconv run "$@" --scheduler-file "$file"
