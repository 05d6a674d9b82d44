#!/bin/bash
# One dask worker a task, started by assim through srun and joined by TLS. The job requeues itself
# until the run is done.
#
#     sbatch slurm/dask.sbatch experiment.toml [more arguments of assim run]
#
# Activate the environment that has assim first.
#SBATCH --job-name=assim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

exec assim run "$@" --backend dask --requeue
