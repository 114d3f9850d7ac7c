#!/bin/bash
# A scheduler, its workers and the run, all in one SLURM job. A job that is requeued resumes by itself.
# Usage: sbatch slurm.sbatch INTERFACE SOURCE TARGET [OPTION...]
# INTERFACE is the cluster's private network, such as ib0. Submit from a folder that all nodes share.
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

file="$PWD/scheduler-$SLURM_JOB_ID.json"
log="dask-$SLURM_JOB_ID.log"  # apart from the run's messages, since dask logs tracebacks even as it closes in order
network=(--scheduler-file "$file" --interface "$1" --dashboard-address 127.0.0.1:0 --no-dashboard)
shift
rm -f "$file"  # a requeued job has the same number, and must not find its old scheduler's address

# Only the first attempt may start afresh, or each requeue would delete the work so far.
arguments=()
for word in "$@"; do
    if [[ $word != --overwrite || ${SLURM_RESTART_COUNT:-0} == 0 ]]; then
        arguments+=("$word")
    fi
done

is_running() { kill -0 "$1" 2>/dev/null; }

stop_cluster() {
    # The scheduler tells its workers to leave. Stopping srun first would kill them, which reads as a failure.
    kill "$scheduler" 2>/dev/null || true
    for _ in {1..100}; do
        is_running "$workers" || break
        sleep 0.2
    done
    kill "$workers" 2>/dev/null || true  # any that had not joined yet
    wait
    rm -f "$file"
}

dask scheduler "${network[@]}" --port 0 2>>"$log" &
scheduler=$!
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --output="$log" --open-mode=append \
    dask worker "${network[@]}" --nthreads "$SLURM_CPUS_PER_TASK" &
workers=$!
trap stop_cluster EXIT
daskdeconv run "${arguments[@]}" --scheduler-file "$file" &
run=$!

# A run waits for workers without end, and none can come once srun has ended.
while is_running "$run"; do
    if ! is_running "$workers"; then
        echo "srun has ended, so no worker is left. See above, and $log." >&2
        kill "$run" 2>/dev/null || true
        break
    fi
    sleep 0.5
done
wait "$run"
