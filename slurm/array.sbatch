#!/bin/bash
# One run for each value of a key, into sweep-0.zarr, sweep-1.zarr, ... Each task requeues itself until
# its run is done.
#
#     sbatch --array=0-2 slurm/array.sbatch experiment.toml method.inflation 1.0 1.05 1.1
#
# Activate the environment that has assim first.
#SBATCH --job-name=assim
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

set -eu
experiment=$1 key=$2
shift 2
values=("$@")
exec assim run "$experiment" --set "$key=${values[SLURM_ARRAY_TASK_ID]}" \
    --output "sweep-$SLURM_ARRAY_TASK_ID.zarr" --workers "$SLURM_CPUS_PER_TASK" --requeue
