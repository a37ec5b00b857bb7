#!/bin/bash
# One run. Arguments go to `mpiproxskip run`:
#   sbatch --nodes=10 --ntasks=10 slurm/run.sbatch --data ijcnn1 --l2 1e-4
#SBATCH --job-name=proxskip
#SBATCH --ntasks=4
#SBATCH --time=00:30:00
set -eo pipefail
source slurm/site.sh

ranks mpiproxskip run --out "runs/job-$SLURM_JOB_ID" --topology hosts:ring "$@"
