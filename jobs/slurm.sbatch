#!/usr/bin/env bash
#SBATCH --job-name=swc
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A run or a sweep on one node, with a worker on each CPU:
#
#     sbatch jobs/slurm.sbatch +experiment=rc_network run_dir=outputs/rc
#
# PYTHON names the interpreter that has swc-pipeline. A requeued job resumes by itself; after a time-out,
# submit again with the same run_dir. For workers on many nodes, use cluster=slurm instead.
set -euo pipefail

keys=("cluster.workers=${SLURM_CPUS_PER_TASK:-1}" "run_dir=outputs/slurm-${SLURM_JOB_ID:?Submit this with sbatch}")
if [ $# -eq 0 ]; then set -- +experiment=rc_network; fi
# Later keys win. With exec, SLURM's SIGTERM reaches the driver, and the job's exit status is the run's.
exec "${PYTHON:-python3}" -m pipeline run "${keys[@]}" "$@"
