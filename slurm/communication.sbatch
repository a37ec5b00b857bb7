#!/bin/bash
# What communication costs on this cluster: rounds, time to a target, scaling, and a model.
# Arguments go to benchmarks/time_to_target.py; QUICK=1 only shows that everything runs:
#   sbatch --nodes=8 slurm/communication.sbatch --data ijcnn1
#SBATCH --job-name=proxskip-communication
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -eo pipefail
source slurm/site.sh

out=${OUT:-results/communication-$SLURM_JOB_ID}
ranks python benchmarks/exchange.py --out "$out" ${QUICK:+--quick}
ranks python benchmarks/time_to_target.py --out "$out" ${QUICK:+--quick} "$@"
ranks python benchmarks/scaling.py --out "$out" ${QUICK:+--quick}
python benchmarks/projection.py --out "$out"
