#!/bin/bash
# One MPI rank a task. The job requeues itself until the run is done.
#
#     sbatch slurm/mpi.sbatch experiment.toml [more arguments of assim run]
#
# Activate the environment that has assim first. If srun does not match your MPI library by default,
# also export SLURM_MPI_TYPE=pmi2 (MPICH, Intel MPI) or pmix (Open MPI).
#SBATCH --job-name=assim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

exec srun --kill-on-bad-exit=1 assim run "$@" --backend mpi --requeue
